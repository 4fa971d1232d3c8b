//! Content hashes, and the pages that find a file by them.

use crate::codec::bits::cpu::fastest;
use crate::codec::bits::list::{self, Form, VALUE_LIMIT};
use crate::codec::bits::packed::{BitWriter, peek};
use crate::codec::bits::varint::Cursor;
use crate::error::{Error, Result};

pub const HASH_LEN: usize = 16;
/// A file of at least [`MIN_WITH_START`] bytes can also be found by this many of its first.
pub const START_LEN: usize = 4096;
pub const MIN_WITH_START: u64 = 64 << 10;
const MAX_SHIFT: u32 = 15;

/// What the index keeps of a file's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub hash: [u8; HASH_LEN],
    /// The key of its start, if it is long enough for one, and else 0.
    pub start: u32,
}

/// The key that a hash starts with.
pub fn key(hash: &[u8]) -> u32 {
    u32::from_le_bytes(*hash.first_chunk().expect("a hash is longer than a key")) % VALUE_LIMIT
}

/// The key of a file that starts with these bytes, of which there must be [`START_LEN`].
pub fn start_key(head: &[u8]) -> u32 {
    key(blake3::hash(&head[..START_LEN]).as_bytes())
}

/// The key of a file of this length that has no hash.
pub fn length_key(len: u64) -> u32 {
    key(blake3::hash(&len.to_le_bytes()).as_bytes())
}

/// The keys that find a file.
pub fn keys(len: u64, fingerprint: Option<Fingerprint>) -> impl Iterator<Item = u32> {
    let first = (len > 0).then(|| fingerprint.map_or_else(|| length_key(len), |print| key(&print.hash)));
    first.into_iter().chain(fingerprint.filter(|_| len >= MIN_WITH_START).map(|print| print.start))
}

fn number_width(entries: u64) -> u32 {
    entries.next_power_of_two().ilog2()
}

/// The payload of a hash page with these keys and entry numbers, in a tier of so many `entries`.
pub fn write_page(rows: &[(u32, u32)], entries: u64) -> Vec<u8> {
    let first = rows[0].0;
    // Few keys lie further apart than a list codes well, so their low bits stand beside the numbers.
    let shift = ((rows[rows.len() - 1].0 - first) / rows.len() as u32).max(1).ilog2().min(MAX_SHIFT);
    let (mut payload, mut fields) = (vec![shift as u8], BitWriter::default());
    list::put(&mut payload, &rows.iter().map(|row| (row.0 - first) >> shift).collect::<Vec<_>>(), Form::Gaps);
    for &(key, number) in rows {
        fields.put(u64::from((key - first) % (1 << shift)), shift);
        fields.put(number.into(), number_width(entries));
    }
    payload.extend(fields.finish());
    payload
}

/// The `count` rows of a page whose first key is `first`.
pub fn read_page(payload: &[u8], first: u32, count: usize, entries: u64) -> Result<Vec<(u32, u32)>> {
    let (mut cursor, mut highs) = (Cursor::new(payload), Vec::new());
    let shift = cursor.count(MAX_SHIFT as usize, "the shift of a page of hashes")?;
    fastest(|cpu| list::read(cpu, payload, &mut cursor, Form::Gaps, count, &mut Vec::new(), &mut highs))?;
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
        return Err(Error::damaged("a page of hashes is out of order, or names no entry"));
    }
    Ok(rows)
}
