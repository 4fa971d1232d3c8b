//! Text as fixed-length codewords: the two VF block codings.
//!
//! With *imports*, a codeword names one of the block's imported phrases or one of its spans. In
//! the *direct* layout it is a phrase's own number.

mod kernel;
mod range;
#[cfg(test)]
mod tests;
mod whole;
mod write;

use std::ops::Range;

#[cfg(any(test, fuzzing))]
pub use kernel::PORTABLE;
pub use kernel::fastest;
pub use write::{write_direct, write_imports};

use crate::bits::monotone::Monotone;
use crate::bits::radix::Radix;
use crate::bits::varint::Cursor;
use crate::error::{Error, Result};

/// Checkpoints are at most 2^this bytes apart.
pub const MAX_SHIFT: u32 = 30;

/// How many checkpoints a text has: one for each multiple of the interval inside it.
pub fn checkpoints(text_len: usize, shift: u32) -> usize {
    text_len.saturating_sub(1) >> shift
}

/// The fields that start a VF body.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub codewords: usize,
    pub imports: usize,
    pub spans: usize,
    pub packing: Radix,
    shift: u32,
}

impl Counts {
    pub fn read(cursor: &mut Cursor, text_len: usize, direct: bool) -> Result<Counts> {
        let codewords = cursor.count(text_len, "the number of codewords")?;
        let radix = cursor.at_most(u32::MAX.into(), "the radix")? as u32;
        let packing = Radix::new(radix, cursor.byte()?.into())?;
        let shift = cursor.at_most(MAX_SHIFT.into(), "the checkpoint shift")? as u32;
        let (imports, spans) = match direct {
            true => (0, 0),
            false => (
                cursor.count(codewords, "the number of imports")?,
                cursor.count(codewords, "the number of spans")?,
            ),
        };
        Ok(Counts { codewords, imports, spans, packing, shift })
    }
}

/// A VF body opened for reading. It keeps its buffers from one block to the next, and holds no
/// reference: every call takes the `body` that was opened.
#[derive(Default)]
pub struct View {
    pub counts: Counts,
    direct: bool,
    text_len: usize,
    /// Phrase numbers less their index.
    imports: Monotone,
    span_starts: Monotone,
    /// The running sum of the spans' lengths less two each.
    span_extras: Monotone,
    /// The codeword that holds each checkpoint's byte.
    check_codewords: Monotone,
    /// The running sum of how far into its codeword each checkpoint's byte lies.
    check_skips: Monotone,
    code: Range<usize>,
}

/// Working memory for decoding.
#[derive(Default)]
pub struct Scratch {
    /// Where decoded text goes; the decoders return ranges of it.
    pub text: Vec<u8>,
    numbers: [Vec<u32>; 2],
    places: Vec<u32>,
    symbols: Vec<[u32; 2]>,
    walk: range::Walk,
}

impl View {
    pub fn open(&mut self, body: &[u8], text_len: usize, direct: bool) -> Result<()> {
        kernel::fastest(
            #[inline(always)]
            || {
                let mut cursor = Cursor::new(body);
                let counts = Counts::read(&mut cursor, text_len, direct)?;
                let checkpoints = checkpoints(text_len, counts.shift);
                self.imports.open(body, &mut cursor, counts.imports)?;
                self.span_starts.open(body, &mut cursor, counts.spans)?;
                self.span_extras.open(body, &mut cursor, counts.spans)?;
                self.check_codewords.open(body, &mut cursor, checkpoints)?;
                self.check_skips.open(body, &mut cursor, checkpoints)?;
                self.code = cursor.position()..body.len();
                cursor.take(counts.packing.size(counts.codewords))?;
                (self.counts, self.direct, self.text_len) = (counts, direct, text_len);
                cursor.end()
            },
        )
    }

    /// The packed codewords, for `counts.packing` to read. They are not checked against the alphabet.
    pub fn code<'a>(&self, body: &'a [u8]) -> &'a [u8] {
        &body[self.code.clone()]
    }

    /// Replaces `out` with the imported phrase numbers. They are not checked against the dictionary.
    #[inline(always)]
    pub fn imports(&self, body: &[u8], out: &mut Vec<u32>) {
        self.imports.decode(body, out);
        out.iter_mut().zip(0..).for_each(|(id, index)| *id += index);
    }

    /// Replaces `starts` and `ends` with the spans' bounds, in codewords. A user must check that
    /// `start < end` and that `end` is at most the index of the codeword that names the span.
    #[inline(always)]
    pub fn spans(&self, body: &[u8], starts: &mut Vec<u32>, ends: &mut Vec<u32>) {
        self.span_starts.decode(body, starts);
        self.span_extras.decode(body, ends);
        let mut previous = 0;
        for (end, &start) in ends.iter_mut().zip(&*starts) {
            let extra = end.wrapping_sub(std::mem::replace(&mut previous, *end));
            *end = start.wrapping_add(extra).wrapping_add(2);
        }
    }

    /// Checkpoint `number` as (codeword, where its text starts); number 0 is the block's start.
    #[inline(always)]
    fn checkpoint(&self, body: &[u8], number: usize) -> Result<(usize, usize)> {
        let Some(index) = number.checked_sub(1) else { return Ok((0, 0)) };
        let before = index.checked_sub(1).map_or(0, |index| self.check_skips.get(body, index));
        let skip = self.check_skips.get(body, index).wrapping_sub(before);
        let start = (number << self.counts.shift).checked_sub(skip as usize).ok_or_else(bad_checkpoint)?;
        Ok((self.check_codewords.get(body, index) as usize, start))
    }
}

#[cold]
fn bad_checkpoint() -> Error {
    Error::damaged("a checkpoint disagrees with the codewords")
}

#[cold]
fn bad_codeword() -> Error {
    Error::damaged("a codeword names no phrase, or a span that does not precede it")
}

#[cold]
fn bad_length() -> Error {
    Error::damaged("the codewords do not spell the stated length")
}
