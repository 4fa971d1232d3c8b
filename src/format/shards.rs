//! Stores a dictionary as a run of shard frames with parity, because losing it would lose all its blocks.
//!
//! Shard `i` belongs to parity group `i % groups`, and the shards of each group XOR to zero. They are more
//! than 4 KiB apart, so one damaged range of that size destroys at most one shard in each group.

use super::MAX_DAMAGE_LEN;
use super::frame::{self, FrameHeader, FrameKind};
use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::base::MAX_DICTIONARY_LEN;
use crate::error::{Error, Result};

/// The length of the three `u32` fields that precede a shard's data.
const FIELDS_LEN: usize = 12;
const MIN_SHARD: usize = 512;
const MAX_SHARD: usize = 1 << 16;

/// One shard frame's payload.
pub struct Shard<'a> {
    /// The dictionary's number.
    pub number: u32,
    /// The dictionary's length.
    len: usize,
    pub index: usize,
    data: &'a [u8],
}

impl<'a> Shard<'a> {
    pub fn read(payload: &'a [u8]) -> Result<Shard<'a>> {
        let mut cursor = Cursor::new(payload);
        let [number, len, index] =
            [cursor.array()?, cursor.array()?, cursor.array()?].map(u32::from_le_bytes);
        let shard = Shard { number, len: len as usize, index: index as usize, data: cursor.rest() };
        let sizes_in_range =
            shard.len <= MAX_DICTIONARY_LEN && (MIN_SHARD..=MAX_SHARD).contains(&shard.data.len());
        if number == 0 || !sizes_in_range || shard.index >= shard.count() {
            return Err(Error::damaged("a dictionary shard's header is out of range"));
        }
        Ok(shard)
    }

    /// Returns the number of shards in this shard's dictionary, including the parity shards.
    pub fn count(&self) -> usize {
        self.len.div_ceil(self.data.len()) + groups(self.data.len())
    }
}

/// Returns the number of parity groups, which is also the number of parity shards.
fn groups(shard_len: usize) -> usize {
    MAX_DAMAGE_LEN.div_ceil(shard_len) + 1
}

fn xor(into: &mut [u8], data: &[u8]) {
    into.iter_mut().zip(data).for_each(|(into, byte)| *into ^= byte);
}

/// Splits the stored dictionary with this number into the payloads of its shard frames.
pub fn split(number: u32, stored: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    // Small shards cost more frame headers, and large ones cost more parity. The sum is lowest near the
    // square root of the dictionary's length.
    let min_size = (stored.len() * 12).isqrt().next_power_of_two().clamp(MIN_SHARD, MAX_SHARD);
    // Enlarge the shards slightly, so that the last one is not mostly padding.
    let size = stored.len().div_ceil((stored.len() / min_size).max(1)).clamp(min_size, MAX_SHARD);
    let data = stored.len().div_ceil(size);
    let groups = groups(size);
    (0..data + groups).map(move |index| {
        let mut payload = [number, stored.len() as u32, index as u32].map(u32::to_le_bytes).concat();
        payload.resize(FIELDS_LEN + size, 0);
        let (first, count) = if index < data { (index, 1) } else { (index % groups, data) };
        stored
            .chunks(size)
            .skip(first)
            .step_by(groups)
            .take(count)
            .for_each(|shard| xor(&mut payload[FIELDS_LEN..], shard));
        payload
    })
}

/// Reassembles dictionary `number` in place from a run of shard frames that was read from `offset`.
///
/// This is the fast path for undamaged data, and does not use the parity. If any frame is damaged or out of
/// order, the run is returned unchanged as the error, and the caller can try an [`Assembler`].
pub fn join_intact(mut run: Vec<u8>, offset: u64, number: u32) -> Result<Vec<u8>, Vec<u8>> {
    let Ok(first) = FrameHeader::read(&run, offset) else { return Err(run) };
    let frame_len = frame::HEADER_LEN + first.len;
    let mut len = None;
    for (index, bytes) in run.chunks(frame_len).enumerate() {
        let shard = frame::payload(bytes, offset + (index * frame_len) as u64, FrameKind::Shard)
            .and_then(Shard::read);
        let is_next = |shard: Shard| {
            (shard.number, shard.index, shard.count() * frame_len) == (number, index, run.len())
                && *len.get_or_insert(shard.len) == shard.len
        };
        if !shard.is_ok_and(is_next) {
            return Err(run);
        }
    }
    let size = first.len - FIELDS_LEN;
    for index in 0..run.len() / frame_len {
        run.copy_within((index + 1) * frame_len - size..(index + 1) * frame_len, index * size);
    }
    run.truncate(len.unwrap_or(0));
    Ok(run)
}

/// Collects the intact shards of one dictionary in any order, and rebuilds missing ones from the parity.
pub struct Assembler {
    pub number: u32,
    len: usize,
    size: usize,
    present: Vec<bool>,
    bytes: Vec<u8>,
}

impl Assembler {
    /// Creates an empty assembler for the dictionary that `shard` belongs to. It does not add that shard.
    pub fn new(shard: &Shard) -> Assembler {
        let size = shard.data.len();
        let count = shard.count();
        Assembler {
            number: shard.number,
            len: shard.len,
            size,
            present: vec![false; count],
            bytes: vec![0; count * size],
        }
    }

    pub fn add(&mut self, shard: &Shard) -> Result<()> {
        if (shard.number, shard.len, shard.data.len()) != (self.number, self.len, self.size)
            || self.present[shard.index]
        {
            return Err(Error::damaged("a dictionary's shards are inconsistent or repeated"));
        }
        self.present[shard.index] = true;
        self.bytes[shard.index * self.size..][..self.size].copy_from_slice(shard.data);
        Ok(())
    }

    /// Returns whether every shard has been added.
    pub fn is_whole(&self) -> bool {
        self.present.iter().all(|&present| present)
    }

    /// Returns the stored dictionary, after rebuilding any missing shards from their parity groups.
    pub fn finish(mut self) -> Result<Vec<u8>> {
        let size = self.size;
        let groups = groups(self.size);
        let beyond_repair = || Error::damaged("a dictionary has lost more than its parity can restore");
        // Fail early: a single crafted shard can claim to belong to a 64 MiB dictionary, and XORing all of
        // its missing shards would be slow.
        if self.present.iter().filter(|&&present| !present).nth(groups).is_some() {
            return Err(beyond_repair());
        }
        for group in 0..groups {
            let members = (group..self.present.len()).step_by(groups);
            let mut sum = vec![0; size];
            members.clone().for_each(|index| xor(&mut sum, &self.bytes[index * size..]));
            match members.filter(|&index| !self.present[index]).collect::<Vec<_>>()[..] {
                [] if sum.iter().all(|&byte| byte == 0) => {}
                [] => return Err(Error::damaged("a dictionary does not match its parity")),
                [lost] => self.bytes[lost * size..][..size].copy_from_slice(&sum),
                _ => return Err(beyond_repair()),
            }
        }
        self.bytes.truncate(self.len);
        Ok(self.bytes)
    }
}
