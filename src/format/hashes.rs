//! The hashes of files' contents, and the index's hash pages, through which an append finds duplicates.
//!
//! A hash page is a sorted list of rows, each a 30-bit *key* and the number of an entry.

use crate::codec::bits::cpu::kernel;
use crate::codec::bits::list::{self, Form, VALUE_LIMIT};
use crate::codec::bits::packed::{BitWriter, peek};
use crate::codec::bits::varint::Cursor;
use crate::error::{Error, Result};

/// The number of bytes of a file's hash that the index stores.
pub const HASH_LEN: usize = 16;
/// A file's *start key* is computed from this many bytes at its start.
pub const START_LEN: usize = 4096;
/// Only files of at least this length have a start key.
pub const MIN_WITH_START: u64 = 64 << 10;
/// The most low bits of a key that are stored beside the entry number.
const MAX_SHIFT: u32 = 15;

/// The hashes of a file's contents that the index stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub hash: [u8; HASH_LEN],
    /// The start key, or 0 if the file is shorter than 64 KiB.
    pub start: u32,
}

/// Returns the key of a hash: the low 30 bits of its first four bytes.
pub fn key(hash: &[u8]) -> u32 {
    u32::from_le_bytes(*hash.first_chunk().expect("a hash is longer than a key")) % VALUE_LIMIT
}

/// Returns the start key of a file that starts with `head`, which must have at least [`START_LEN`] bytes.
pub fn start_key(head: &[u8]) -> u32 {
    key(blake3::hash(&head[..START_LEN]).as_bytes())
}

/// Returns the key under which a file of this length is listed if it has no hash.
pub fn length_key(len: u64) -> u32 {
    key(blake3::hash(&len.to_le_bytes()).as_bytes())
}

/// Returns all the keys under which a file is listed. An empty file has none.
pub fn keys(len: u64, fingerprint: Option<Fingerprint>) -> impl Iterator<Item = u32> {
    let first = (len > 0).then(|| fingerprint.map_or_else(|| length_key(len), |print| key(&print.hash)));
    first.into_iter().chain(fingerprint.filter(|_| len >= MIN_WITH_START).map(|print| print.start))
}

/// Returns the bits that an entry number takes in a tier with this many entries.
fn number_width(entries: u64) -> u32 {
    entries.next_power_of_two().ilog2()
}

/// Encodes sorted rows of (key, entry number) as the payload of a hash page. `entries` is the size of the
/// tier.
pub fn write_page(rows: &[(u32, u32)], entries: u64) -> Vec<u8> {
    let first = rows[0].0;
    // The list code is inefficient for large gaps, so the low bits of sparse keys are stored separately.
    let shift = ((rows[rows.len() - 1].0 - first) / rows.len() as u32).max(1).ilog2().min(MAX_SHIFT);
    let mut payload = vec![shift as u8];
    let mut fields = BitWriter::default();
    list::put(&mut payload, &rows.iter().map(|row| (row.0 - first) >> shift).collect::<Vec<_>>(), Form::Gaps);
    for &(key, number) in rows {
        fields.put(u64::from((key - first) % (1 << shift)), shift);
        fields.put(number.into(), number_width(entries));
    }
    payload.extend(fields.finish());
    payload
}

/// Decodes the `count` rows of a hash page whose first key is `first`. `entries` is the size of the tier.
pub fn read_page(payload: &[u8], first: u32, count: usize, entries: u64) -> Result<Vec<(u32, u32)>> {
    let mut cursor = Cursor::new(payload);
    let mut highs = Vec::new();
    let shift = cursor.count(MAX_SHIFT as usize, "the shift of a page of hashes")?;
    kernel!(read_hash_page, |cpu| list::read(
        cpu,
        payload,
        &mut cursor,
        Form::Gaps,
        count,
        &mut Vec::new(),
        &mut highs
    ))?;
    let width = shift + number_width(entries) as usize;
    let fields = cursor.take((count * width).div_ceil(8))?;
    cursor.end()?;
    let row = |(index, high): (usize, u32)| {
        let field = peek(fields, index * width) % (1 << width);
        let key = u64::from(first) + (u64::from(high) << shift) + field % (1 << shift);
        (key.min(VALUE_LIMIT.into()) as u32, (field >> shift) as u32)
    };
    let rows: Vec<(u32, u32)> = highs.into_iter().enumerate().map(row).collect();
    let is_out_of_range = |row: &(u32, u32)| row.0 >= VALUE_LIMIT || u64::from(row.1) >= entries;
    if rows[0].0 != first || !rows.is_sorted() || rows.iter().any(is_out_of_range) {
        return Err(Error::damaged(
            "a page of hashes is out of order, or refers to an entry that does not exist",
        ));
    }
    Ok(rows)
}
