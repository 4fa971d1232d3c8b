//! A VF body, opened: its counts and lists.

use std::ops::Range;

use super::kernel;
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
    pub(super) shift: u32,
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
    pub(super) direct: bool,
    pub(super) text_len: usize,
    /// Phrase numbers less their index.
    pub(super) imports: Monotone,
    pub(super) span_starts: Monotone,
    /// The running sum of the spans' lengths less two each.
    pub(super) span_extras: Monotone,
    /// The codeword that holds each checkpoint's byte.
    pub(super) check_codewords: Monotone,
    /// The running sum of how far into its codeword each checkpoint's byte lies.
    pub(super) check_skips: Monotone,
    pub(super) code: Range<usize>,
}

/// Working memory for decoding.
#[derive(Default)]
pub struct Scratch {
    /// Where decoded text goes; the decoders return ranges of it.
    pub text: Vec<u8>,
    pub(super) numbers: [Vec<u32>; 2],
    pub(super) places: Vec<u32>,
    pub(super) symbols: Vec<[u32; 2]>,
    pub(super) walk: Walk,
}

/// Where to go on once a span is expanded.
#[derive(Clone, Copy)]
pub struct Return {
    pub(super) next: u32,
    pub(super) end: u32,
    pub(super) span: u32,
    pub(super) first_piece: u32,
}

/// The working memory of the walk.
#[derive(Default)]
pub struct Walk {
    /// The batch's pieces; a repeat holds a stand-in.
    pub(super) phrases: Vec<u32>,
    /// The batch's repeats: where each is in the batch, and the pieces that it repeats.
    pub(super) repeats: Vec<(u32, [u32; 2])>,
    /// The pieces in earlier batches.
    pub(super) done: usize,
    /// The pieces of each span that this read has expanded, and zeros for the others.
    pub(super) expanded: Vec<[u32; 2]>,
    pub(super) stack: Vec<Return>,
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
    pub(super) fn checkpoint(&self, body: &[u8], number: usize) -> Result<(usize, usize)> {
        let Some(index) = number.checked_sub(1) else { return Ok((0, 0)) };
        let before = index.checked_sub(1).map_or(0, |index| self.check_skips.get(body, index));
        let skip = self.check_skips.get(body, index).wrapping_sub(before);
        let start = (number << self.counts.shift).checked_sub(skip as usize).ok_or_else(bad_checkpoint)?;
        Ok((self.check_codewords.get(body, index) as usize, start))
    }
}

#[cold]
pub fn bad_checkpoint() -> Error {
    Error::damaged("a checkpoint disagrees with the codewords")
}

#[cold]
pub fn bad_codeword() -> Error {
    Error::damaged("a codeword names no phrase, or a span that does not precede it")
}

#[cold]
pub fn bad_length() -> Error {
    Error::damaged("the codewords do not spell the stated length")
}
