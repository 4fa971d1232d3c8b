//! Decodes a whole block in order, and checks every rule of the coding on the way.
//!
//! A span's text is the range of the output between the starts of two earlier codewords, so every codeword
//! is one copy. Codewords go in batches, each in three loops: unpack, locate, copy. That way no loop branches
//! on the kind of symbol, and the cache misses of a batch overlap.

use std::ops::Range;

use super::view::{Scratch, View, bad_checkpoint, bad_codeword, bad_length};
use crate::codec::bits::cpu::{Cpu, SLACK, kernel, wide_copy};
use crate::codec::bits::huge::prefetch_at;
use crate::codec::bits::radix::GROUP_LCM;
use crate::codec::dictionary::lookup::{Location, OUTPUT};
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::head::checkpoints;
use crate::error::Result;

/// Codewords in a batch.
const BATCH: usize = 3 * GROUP_LCM;
/// Marks a span that no codeword has named yet, so that its place in the text is not yet known.
const UNRESOLVED: u32 = 1 << 31;

impl View {
    /// Decodes all the text, and returns its range in `scratch.text`.
    pub fn decode(&self, body: &[u8], phrases: &Phrasebook, scratch: &mut Scratch) -> Result<Range<usize>> {
        if scratch.text.len() < self.text_len + SLACK {
            scratch.text = vec![0; self.text_len + SLACK];
        }
        let mut text = std::mem::take(&mut scratch.text);
        let decoded = self.decode_into(body, phrases, scratch, &mut text);
        scratch.text = text;
        decoded.map(|()| 0..self.text_len)
    }

    /// Decodes all the text to the start of `out`, and may overwrite any of the rest.
    pub fn decode_into(
        &self,
        body: &[u8],
        phrases: &Phrasebook,
        scratch: &mut Scratch,
        out: &mut [u8],
    ) -> Result<()> {
        assert!(out.len() >= self.text_len);
        let usable = out.len().min(self.text_len + SLACK);
        let out = &mut out[..usable];
        // `places[i]` is where the text of codeword `i` starts.
        scratch.places.resize(self.counts.codewords + 1, 0);
        scratch.places[0] = 0;
        if self.direct {
            let phrases = phrases.base.phrases()?;
            kernel!(decode_direct_block, |_| self.decode_direct(body, phrases, scratch, out))?;
        } else {
            kernel!(decode_block, |cpu| self.decode_imports(cpu, body, phrases, scratch, out))?;
        }
        for number in 1..=checkpoints(self.text_len, self.counts.shift) {
            let (codeword, start) = self.checkpoint(number)?;
            match scratch.places.get(codeword..codeword + 2) {
                Some(&[from, to]) if from as usize == start && to as usize > number << self.counts.shift => {}
                _ => return Err(bad_checkpoint()),
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn decode_direct(
        &self,
        body: &[u8],
        phrases: &Phrases,
        scratch: &mut Scratch,
        out: &mut [u8],
    ) -> Result<()> {
        let code = self.code(body);
        let (offsets, bytes) = phrases.raw();
        let capacity = out.len();
        let text = out.as_mut_ptr();
        let mut batch = [0; BATCH];
        let mut at = 0;
        for (first, places) in (0..).step_by(BATCH).zip(scratch.places[1..].chunks_mut(BATCH)) {
            self.counts.packing.unpack(code, first, &mut batch);
            for (&id, place) in batch.iter().zip(places) {
                let Some(&[from, to]) = offsets.get(id as usize..id as usize + 2) else {
                    return Err(bad_codeword());
                };
                if at == self.text_len {
                    return Err(bad_length());
                }
                let len = ((to - from) as usize).min(self.text_len - at);
                // SAFETY: `Phrases` guarantees slack after every phrase, and `at + len <= text_len <=
                // capacity`.
                unsafe {
                    copy(bytes.as_ptr().add(from as usize), text.add(at), len, at + len + SLACK <= capacity)
                };
                at += len;
                *place = at as u32;
            }
        }
        if at == self.text_len { Ok(()) } else { Err(bad_length()) }
    }

    /// Fills in each span's symbol: its first codeword as the start, and its end codeword with [`UNRESOLVED`]
    /// as the length. Checks that the first is before the end, and that the end is inside the block.
    #[inline(always)]
    fn list_spans(&self, [starts, ends]: &mut [Vec<u32>; 2], symbols: &mut [Location]) -> Result<()> {
        self.spans(starts, ends);
        assert!(starts.len() == symbols.len() && ends.len() == symbols.len());
        let mut is_valid = true;
        for ((&start, &end), symbol) in starts.iter().zip(&*ends).zip(symbols) {
            is_valid &= (start < end) & (end.wrapping_sub(start) >= 2) & (end < self.counts.codewords as u32);
            *symbol = Location { start, len: end | UNRESOLVED };
        }
        if is_valid { Ok(()) } else { Err(bad_codeword()) }
    }

    #[inline(always)]
    fn decode_imports(
        &self,
        cpu: Cpu,
        body: &[u8],
        phrases: &Phrasebook,
        scratch: &mut Scratch,
        out: &mut [u8],
    ) -> Result<()> {
        self.imports(&mut scratch.lookup.ids);
        let (tables, symbols) = scratch.lookup.find(cpu, phrases)?.into_parts(self.counts.spans);
        let (imports, spans) = symbols.split_at_mut(self.counts.imports);
        if imports.iter().map(|import| u64::from(import.len)).sum::<u64>() > self.text_len as u64 {
            return Err(bad_length());
        }
        self.list_spans(&mut scratch.spans, spans)?;

        let capacity = out.len();
        let out = &raw mut *out;
        let text = out.cast::<u8>();
        let tables = tables.with_output(out);
        let code = self.code(body);
        let codewords = self.counts.codewords;
        let places = scratch.places[..=codewords].as_mut_ptr();
        let mut batch = [0; BATCH];
        let mut sources = [std::ptr::null(); BATCH];
        let mut at = 0;
        for first in (0..codewords).step_by(BATCH) {
            self.counts.packing.unpack(code, first, &mut batch);
            let sources = &mut sources[..BATCH.min(codewords - first)];
            let mut to = at;
            for ((&symbol, source), index) in batch.iter().zip(&mut *sources).zip(first..) {
                let Some(entry) = symbols.get_mut(symbol as usize) else { return Err(bad_codeword()) };
                let Location { mut start, mut len } = *entry;
                if len >= UNRESOLVED {
                    let end = (len - UNRESOLVED) as usize;
                    if end > index || at > self.text_len {
                        return Err(bad_codeword());
                    }
                    // SAFETY: `list_spans` checked `start < end`, and `end <= index < codewords`.
                    let (from, until) = unsafe { (*places.add(start as usize), *places.add(end)) };
                    (start, len) = (from | OUTPUT, until - from);
                    *entry = Location { start, len };
                }
                *source = tables.address(start);
                prefetch_at(*source);
                at += len as usize;
                // SAFETY: `index < codewords`, and there are `codewords + 1` places.
                unsafe { *places.add(index + 1) = at as u32 };
            }
            if at > self.text_len {
                return Err(bad_length());
            }
            let has_slack = at + SLACK <= capacity;
            for (&source, index) in sources.iter().zip(first + 1..) {
                // SAFETY: the places ascend to `at <= text_len <= capacity`. A source is either a phrase,
                // which the look-up guarantees slack after, or output that ends at or before its destination.
                unsafe {
                    let next = *places.add(index) as usize;
                    copy(source, text.add(to), next - to, has_slack);
                    to = next;
                }
            }
        }
        if at == self.text_len { Ok(()) } else { Err(bad_length()) }
    }
}

/// # Safety
/// As for [`wide_copy`], but slack is needed only if `has_slack`.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize, has_slack: bool) {
    // SAFETY: the caller upholds the conditions of whichever copy runs.
    unsafe { if has_slack { wide_copy(from, to, len) } else { std::ptr::copy_nonoverlapping(from, to, len) } }
}
