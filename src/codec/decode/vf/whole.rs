//! Decodes a whole block in order, and checks every rule of the coding on the way.
//!
//! A span's text is a stretch of the output between two codewords' places, so every codeword is
//! one copy. Each batch is unpacked, then resolved, then copied, so that no loop branches on the
//! sort of symbol or waits for another's cache misses.

use std::ops::Range;

use super::view::{Scratch, View, bad_checkpoint, bad_codeword, bad_length};
use crate::codec::bits::cpu::{Cpu, SLACK, fastest, wide_copy};
use crate::codec::bits::huge::prefetch_at;
use crate::codec::bits::radix::GROUPS;
use crate::codec::dictionary::phrasebook::{Phrasebook, Piece, Sources};
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::head::checkpoints;
use crate::error::Result;

/// Codewords in a batch.
const BATCH: usize = 3 * GROUPS;
/// Marks a span that no codeword has named yet, so that its place in the text is not yet known.
const UNRESOLVED: u32 = 1 << 31;

impl View {
    /// Decodes all the text, and returns where it stands in `scratch.text`.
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
        // `places[i]` is where the text of codeword `i` starts.
        scratch.places.resize(self.counts.codewords + 1, 0);
        scratch.places[0] = 0;
        phrases.expect_block()?;
        fastest(
            #[inline(always)]
            |cpu| {
                if self.direct {
                    self.decode_direct(body, phrases.base.phrases()?, scratch, out)?;
                } else {
                    self.decode_imports(cpu, body, phrases, scratch, out)?;
                }
                for number in 1..=checkpoints(self.text_len, self.counts.shift) {
                    let (codeword, start) = self.checkpoint(number)?;
                    match scratch.places.get(codeword..codeword + 2) {
                        Some(&[from, to])
                            if from as usize == start && to as usize > number << self.counts.shift => {}
                        _ => return Err(bad_checkpoint()),
                    }
                }
                Ok(())
            },
        )
    }

    #[inline(always)]
    fn decode_direct(
        &self,
        body: &[u8],
        phrases: &Phrases,
        scratch: &mut Scratch,
        out: &mut [u8],
    ) -> Result<()> {
        let (code, (offsets, bytes)) = (self.code(body), phrases.raw());
        let (room, text) = (out.len(), out.as_mut_ptr());
        let (mut batch, mut at) = ([0; BATCH], 0);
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
                // SAFETY: slack follows every phrase, and `at + len` is within the text.
                unsafe {
                    copy(bytes.as_ptr().add(from as usize), text.add(at), len, at + len + SLACK <= room)
                };
                at += len;
                *place = at as u32;
            }
        }
        if at == self.text_len { Ok(()) } else { Err(bad_length()) }
    }

    /// Lists the text of each import, and each span as (first codeword, end codeword with `UNRESOLVED`).
    #[inline(always)]
    fn list_symbols(&self, cpu: Cpu, phrases: &Phrasebook, scratch: &mut Scratch) -> Result<Sources> {
        let Scratch { spans: [starts, ends], lookup, .. } = scratch;
        self.imports(&mut lookup.ids);
        let sources = phrases.look_up(cpu, lookup)?;
        let symbols = self.counts.imports + self.counts.spans;
        lookup.pieces.resize(lookup.pieces.len().max(symbols), Piece::default());
        let (imports, spans) = lookup.pieces[..symbols].split_at_mut(self.counts.imports);
        if imports.iter().map(|import| u64::from(import.len)).sum::<u64>() > self.text_len as u64 {
            return Err(bad_length());
        }
        self.spans(starts, ends);
        let mut sound = true;
        for ((&start, &end), span) in starts.iter().zip(&*ends).zip(spans) {
            sound &= (start < end) & (end.wrapping_sub(start) >= 2) & (end < self.counts.codewords as u32);
            *span = Piece { place: start, len: end | UNRESOLVED };
        }
        if sound { Ok(sources) } else { Err(bad_codeword()) }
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
        let (room, text) = (out.len(), out.as_mut_ptr());
        let tables = self.list_symbols(cpu, phrases, scratch)?.with_output(text);
        let (code, codewords) = (self.code(body), self.counts.codewords);
        let symbols = &mut scratch.lookup.pieces[..self.counts.imports + self.counts.spans];
        let places = scratch.places[..=codewords].as_mut_ptr();
        let (mut batch, mut sources, mut at) = ([0; BATCH], [std::ptr::null(); BATCH], 0);
        for first in (0..codewords).step_by(BATCH) {
            self.counts.packing.unpack(code, first, &mut batch);
            let (sources, mut to) = (&mut sources[..BATCH.min(codewords - first)], at);
            for ((&symbol, source), index) in batch.iter().zip(&mut *sources).zip(first..) {
                let Some(entry) = symbols.get_mut(symbol as usize) else { return Err(bad_codeword()) };
                let Piece { place: mut from, mut len } = *entry;
                if len >= UNRESOLVED {
                    let end = (len - UNRESOLVED) as usize;
                    if end > index || at > self.text_len {
                        return Err(bad_codeword());
                    }
                    // SAFETY: `from < end <= index < codewords`, and those places are written.
                    (from, len) = unsafe { (*places.add(from as usize), *places.add(end)) };
                    (from, len) = (from | Piece::OUTPUT, len - from);
                    *entry = Piece { place: from, len };
                }
                *source = tables.start(from);
                prefetch_at(*source);
                at += len as usize;
                // SAFETY: `index < codewords`.
                unsafe { *places.add(index + 1) = at as u32 };
            }
            if at > self.text_len {
                return Err(bad_length());
            }
            let has_slack = at + SLACK <= room;
            for (&source, index) in sources.iter().zip(first + 1..) {
                // SAFETY: the places ascend to `at`, which is within the text. A source is a phrase,
                // which slack follows, or lies between two places that are not after its target.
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
    // SAFETY: the caller's promise.
    unsafe { if has_slack { wide_copy(from, to, len) } else { std::ptr::copy_nonoverlapping(from, to, len) } }
}
