//! Recognises blocks that only repeat earlier text, such as the old part of a log that has been appended
//! again. They need no filter of their own, because the filters of their targets describe the same bytes.

use std::ops::Range;

use crate::codec::bits::varint::Cursor;
use crate::codec::head::{Coding, Head, Outline};
use crate::error::Result;

/// A block that consists of back-references compresses by at least this factor.
const MIN_RATIO: u64 = 16;
/// A duplicate block has at most one byte of literal text in this many.
const BYTES_PER_LITERAL: u64 = 64;
/// The least average length of its repeats. A search has to read the text around each end of a repeat, so a
/// block of short repeats is better served by a filter.
const MIN_AVERAGE_REPEAT: u64 = 16 << 10;

/// A range of the text that equals an earlier range: one back-reference, or several that continue each other.
pub struct Repeat {
    pub text: Range<u64>,
    /// Where the earlier range starts.
    pub target: u64,
}

/// Returns whether a block's frame is small enough for it to consist of back-references. This needs only the
/// index, so that other blocks are not read.
pub fn may_be_duplicate(head: &Head, frame_len: u32) -> bool {
    head.coding != Coding::Hole && u64::from(frame_len) <= head.len / MIN_RATIO
}

/// Returns whether the block with this payload is a duplicate: nearly all of it is long repeats.
pub fn is_duplicate(payload: &[u8]) -> Result<bool> {
    let mut repeats = Vec::new();
    let head = read_repeats(payload, &mut repeats)?;
    let repeated: u64 = repeats.iter().map(|repeat| repeat.text.end - repeat.text.start).sum();
    Ok(head.len - repeated <= head.len / BYTES_PER_LITERAL
        && repeats.len() as u64 <= head.len.div_ceil(MIN_AVERAGE_REPEAT))
}

/// Appends the back-references of the block with this payload to `repeats`, and returns the block's head. A
/// back-reference that continues the last repeat extends it.
pub fn read_repeats(payload: &[u8], repeats: &mut Vec<Repeat>) -> Result<Head> {
    let mut cursor = Cursor::new(payload);
    let head = Head::read(&mut cursor)?;
    let mut outline = Outline::default();
    outline.read(payload, &mut cursor, &head)?;
    for reference in &outline.back_references {
        let start = head.start + reference.at as u64;
        let end = start + reference.len as u64;
        match repeats.last_mut() {
            Some(last)
                if last.text.end == start && last.target + (start - last.text.start) == reference.target =>
            {
                last.text.end = end;
            }
            _ => repeats.push(Repeat { text: start..end, target: reference.target }),
        }
    }
    Ok(head)
}
