//! Parses the counts and the lists at the start of a block of codewords.

use std::ops::Range;

use crate::codec::bits::cpu::kernel;
use crate::codec::bits::list::{self, Form};
use crate::codec::bits::radix::Radix;
use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::lookup::Lookup;
use crate::codec::head::{Coding, MAX_SHIFT, checkpoints};
use crate::codec::numbers::Fields;
use crate::error::{Error, Result};

/// The most codewords that share a field, in the codings of format 1.
const MAX_OLD_GROUP: u8 = 4;

/// The fields that start a VF body.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub codewords: usize,
    pub imports: usize,
    pub spans: usize,
    pub packing: Radix,
    /// Checkpoints are 2^`shift` bytes of text apart.
    pub(super) shift: u32,
    /// The fields whose numbers are delta-coded.
    pub deltas: Fields,
}

impl Counts {
    pub fn read(cursor: &mut Cursor, text_len: usize, coding: Coding) -> Result<Counts> {
        let codewords = cursor.count(text_len, "the number of codewords")?;
        let radix = cursor.at_most(u32::MAX.into(), "the radix")? as u32;
        let group = cursor.byte()?;
        if coding != Coding::Compact && group > MAX_OLD_GROUP {
            return Err(Error::damaged(format_args!("{group} codewords cannot share a field")));
        }
        let packing = Radix::new(radix, group.into())?;
        let shift = cursor.at_most(MAX_SHIFT.into(), "the checkpoint shift")? as u32;
        let (imports, spans) = match coding == Coding::Direct {
            true => (0, 0),
            false => (
                cursor.count(codewords, "the number of imports")?,
                cursor.count(codewords, "the number of spans")?,
            ),
        };
        let deltas = if coding == Coding::Compact { cursor.bytes(256, "the number of fields")? } else { &[] };
        Ok(Counts { codewords, imports, spans, packing, shift, deltas: Fields::from_list(deltas) })
    }
}

/// A VF body opened for reading. It keeps its buffers from one block to the next, and holds no
/// reference: every call takes the `body` that was opened.
#[derive(Default)]
pub struct View {
    pub counts: Counts,
    pub(super) direct: bool,
    pub(super) text_len: usize,
    /// The number of each imported phrase, minus its position in this list.
    pub(super) imports: Vec<u32>,
    pub(super) span_starts: Vec<u32>,
    /// The running sum of each span's length minus two.
    pub(super) span_extras: Vec<u32>,
    /// The codeword that holds each checkpoint's byte.
    pub(super) check_codewords: Vec<u32>,
    /// The running sum of how far into its codeword each checkpoint's byte lies.
    pub(super) check_skips: Vec<u32>,
    pub(super) code: Range<usize>,
    zeros: Vec<u16>,
}

/// Working memory for decoding.
#[derive(Default)]
pub struct Scratch {
    /// Where decoded text goes; the decoders return ranges of it.
    pub text: Vec<u8>,
    pub(super) spans: [Vec<u32>; 2],
    /// The offset in the text at which each codeword, or each piece of a range, starts.
    pub(super) places: Vec<u32>,
    pub(super) lookup: Lookup,
    pub(super) walk: Walk,
}

/// A stack frame: where the walk resumes once a span is expanded.
#[derive(Clone, Copy)]
pub struct Return {
    pub(super) next: u32,
    pub(super) end: u32,
    pub(super) span: u32,
    pub(super) first_piece: u32,
}

/// The working memory of the walk through nested spans, in which a range is listed as pieces.
#[derive(Default)]
pub struct Walk {
    /// The batch's repeats: where each is in the batch, and the pieces that it repeats.
    pub(super) repeats: Vec<(u32, [u32; 2])>,
    /// The number of pieces in earlier batches.
    pub(super) done: usize,
    /// The pieces of each span that this read has expanded, and zeros for the others.
    pub(super) expanded: Vec<[u32; 2]>,
    pub(super) stack: Vec<Return>,
}

impl View {
    pub fn open(&mut self, body: &[u8], text_len: usize, coding: Coding) -> Result<()> {
        let mut cursor = Cursor::new(body);
        let counts = Counts::read(&mut cursor, text_len, coding)?;
        let checkpoints = checkpoints(text_len, counts.shift);
        let lists = [
            (&mut self.imports, counts.imports),
            (&mut self.span_starts, counts.spans),
            (&mut self.span_extras, counts.spans),
            (&mut self.check_codewords, checkpoints),
            (&mut self.check_skips, checkpoints),
        ];
        kernel!(read_lists, |cpu| {
            for (values, len) in lists {
                // A constant form lets the compiler specialize the loop.
                if coding == Coding::Compact {
                    list::read(cpu, body, &mut cursor, Form::Gaps, len, &mut self.zeros, values)?;
                } else {
                    list::read(cpu, body, &mut cursor, Form::EliasFano, len, &mut self.zeros, values)?;
                }
            }
            Ok::<_, Error>(())
        })?;
        self.code = cursor.position()..body.len();
        cursor.take(counts.packing.size(counts.codewords))?;
        self.counts = counts;
        self.direct = coding == Coding::Direct;
        self.text_len = text_len;
        cursor.end()
    }

    /// The packed codewords, for `counts.packing` to read. They are not checked against the alphabet.
    pub fn code<'a>(&self, body: &'a [u8]) -> &'a [u8] {
        &body[self.code.clone()]
    }

    /// Replaces `out` with the imported phrase numbers. They are not checked against the dictionary.
    #[inline(always)]
    pub fn imports(&self, out: &mut Vec<u32>) {
        out.clear();
        out.extend(self.imports.iter().zip(0..).map(|(value, index)| value + index));
    }

    /// The number of the phrase that the text starts with. It is not checked against the dictionary.
    pub fn first_phrase(&self, body: &[u8]) -> Option<u32> {
        let codeword = (self.counts.codewords > 0).then(|| self.counts.packing.get(self.code(body), 0))?;
        if self.direct { Some(codeword) } else { Some(self.imports.get(codeword as usize)? + codeword) }
    }

    /// Replaces `starts` and `ends` with the spans' bounds, in codewords. A user must check that
    /// `start < end` and that `end` is at most the index of the codeword that names the span.
    #[inline(always)]
    pub fn spans(&self, starts: &mut Vec<u32>, ends: &mut Vec<u32>) {
        starts.clone_from(&self.span_starts);
        ends.clear();
        ends.extend((0..starts.len()).map(|span| self.span(span).end));
    }

    #[inline(always)]
    pub(super) fn span(&self, span: usize) -> Range<u32> {
        let before = span.checked_sub(1).map_or(0, |span| self.span_extras[span]);
        let start = self.span_starts[span];
        start..start.wrapping_add(2).wrapping_add(self.span_extras[span].wrapping_sub(before))
    }

    /// Checkpoint `number` as (codeword, where its text starts); number 0 is the block's start.
    #[inline(always)]
    pub(super) fn checkpoint(&self, number: usize) -> Result<(usize, usize)> {
        let Some(index) = number.checked_sub(1) else { return Ok((0, 0)) };
        let before = index.checked_sub(1).map_or(0, |index| self.check_skips[index]);
        let skip = self.check_skips[index].wrapping_sub(before);
        let start = (number << self.counts.shift).checked_sub(skip as usize).ok_or_else(bad_checkpoint)?;
        Ok((self.check_codewords[index] as usize, start))
    }

    /// Estimates by interpolation which codeword holds the byte at `offset`. Also returns the number of
    /// codewords between the two checkpoints around it.
    #[inline(always)]
    pub(super) fn guess_codeword(&self, offset: usize) -> (usize, usize) {
        let shift = self.counts.shift;
        let number = offset >> shift;
        let codeword =
            |index: usize| self.check_codewords.get(index).map_or(self.counts.codewords, |&at| at as usize);
        let first = number.checked_sub(1).map_or(0, codeword);
        let codewords = codeword(number).saturating_sub(first);
        let bytes = (self.text_len - (number << shift)).clamp(1, 1 << shift);
        (first + codewords * (offset - (number << shift)) / bytes, codewords)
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
    Error::damaged("the codewords do not expand to the stated length")
}
