//! Content hashes, and the pages that find a file by them.

use crate::bits::cpu::fastest;
use crate::bits::list::{self, Form, VALUE_LIMIT};
use crate::bits::packed::{BitWriter, peek};
use crate::bits::varint::Cursor;
use crate::error::{Error, Result};

pub const HASH_LEN: usize = 16;
/// A file of at least [`MIN_WITH_START`] bytes can also be found by this many of its first.
pub const START_LEN: usize = 4096;
pub const MIN_WITH_START: u64 = 64 << 10;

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
    let (mut payload, mut numbers) = (Vec::new(), BitWriter::default());
    list::put(&mut payload, &rows.iter().map(|row| row.0 - rows[0].0).collect::<Vec<_>>(), Form::Gaps);
    for row in rows {
        numbers.put(row.1.into(), number_width(entries));
    }
    payload.extend(numbers.finish());
    payload
}

/// The `count` rows of a page whose first key is `first`.
pub fn read_page(payload: &[u8], first: u32, count: usize, entries: u64) -> Result<Vec<(u32, u32)>> {
    let (mut cursor, mut keys, width) = (Cursor::new(payload), Vec::new(), number_width(entries) as usize);
    fastest(|cpu| list::read(cpu, payload, &mut cursor, Form::Gaps, count, &mut Vec::new(), &mut keys))?;
    let numbers = cursor.take((count * width).div_ceil(8))?;
    cursor.end()?;
    let row = |(index, key)| (first + key, (peek(numbers, index * width) & ((1 << width) - 1)) as u32);
    let rows: Vec<(u32, u32)> = keys.into_iter().enumerate().map(row).collect();
    if rows[0].0 != first || !rows.is_sorted() || rows.iter().any(|row| u64::from(row.1) >= entries) {
        return Err(Error::damaged("a page of hashes is out of order, or names no entry"));
    }
    Ok(rows)
}
