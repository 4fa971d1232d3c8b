//! Decodes a whole block in order, and checks every rule of the coding on the way.
//!
//! The imported phrases are laid just before the text. Every symbol is then a stretch of the one
//! buffer between two known places, and decoding is a copy with no branch on its sort.

use std::ops::Range;

use super::kernel::{fastest, wide_copy};
use super::{Scratch, View, bad_checkpoint, bad_codeword, bad_length, checkpoints};
use crate::bits::huge::prefetch;
use crate::error::Result;
use crate::grammar::phrases::{Phrases, SLACK};

/// Codewords unpacked at a time: a multiple of every group size.
const BATCH: usize = 384;

impl View {
    /// Decodes all the text, and returns where it stands in `scratch.text`.
    pub fn decode(&self, body: &[u8], phrases: &Phrases, scratch: &mut Scratch) -> Result<Range<usize>> {
        let room = 2 * self.text_len + SLACK;
        if scratch.text.len() < room {
            scratch.text = vec![0; room];
        }
        scratch.places.resize(self.counts.imports + self.counts.codewords + 1, 0);
        let text = fastest(
            #[inline(always)]
            || match self.direct {
                true => self.decode_direct(body, phrases, scratch),
                false => self.decode_imports(body, phrases, scratch),
            },
        )?;
        let places = &scratch.places[self.counts.imports..];
        for number in 1..=checkpoints(self.text_len, self.counts.shift) {
            let (codeword, start) = self.checkpoint(body, number)?;
            match places.get(codeword..codeword + 2) {
                Some(&[from, to])
                    if from as usize == text.start + start
                        && to as usize > text.start + (number << self.counts.shift) => {}
                _ => return Err(bad_checkpoint()),
            }
        }
        Ok(text)
    }

    #[inline(always)]
    fn decode_direct(&self, body: &[u8], phrases: &Phrases, scratch: &mut Scratch) -> Result<Range<usize>> {
        let (code, (offsets, bytes)) = (self.code(body), phrases.raw());
        let text = &mut scratch.text[..self.text_len + SLACK];
        let (mut batch, mut at) = ([0; BATCH], 0);
        scratch.places[0] = 0;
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
                // SAFETY: slack follows every phrase, and `at + len` is within the text, which has slack too.
                unsafe { wide_copy(bytes.as_ptr().add(from as usize), text.as_mut_ptr().add(at), len) };
                at += len;
                *place = at as u32;
            }
        }
        if at == self.text_len { Ok(0..at) } else { Err(bad_length()) }
    }

    /// Copies the imported phrases to the start of the buffer, and returns where they end.
    #[inline(always)]
    fn gather(&self, body: &[u8], phrases: &Phrases, scratch: &mut Scratch) -> Result<usize> {
        let (offsets, bytes) = phrases.raw();
        let ids = &mut scratch.numbers[0];
        self.imports(body, ids);
        // Two passes, so that each has one sort of cache miss and many of them can overlap.
        let mut end = 0u64;
        scratch.places[0] = 0;
        for (id, place) in ids.iter_mut().zip(&mut scratch.places[1..]) {
            let Some(&[from, to]) = offsets.get(*id as usize..*id as usize + 2) else {
                return Err(bad_codeword());
            };
            end += u64::from(to - from);
            (*id, *place) = (from, end as u32);
        }
        if end > self.text_len as u64 {
            return Err(bad_length());
        }
        let text = &mut scratch.text[..self.text_len + SLACK];
        for (i, (&from, place)) in ids.iter().zip(scratch.places.windows(2)).enumerate() {
            prefetch(bytes, ids.get(i + 24).map_or(0, |&later| later as usize));
            let (at, len) = (place[0] as usize, (place[1] - place[0]) as usize);
            // SAFETY: slack follows every phrase, and `at + len <= end`, which slack follows too.
            unsafe { wide_copy(bytes.as_ptr().add(from as usize), text.as_mut_ptr().add(at), len) };
        }
        Ok(end as usize)
    }

    #[inline(always)]
    fn decode_imports(&self, body: &[u8], phrases: &Phrases, scratch: &mut Scratch) -> Result<Range<usize>> {
        let start = self.gather(body, phrases, scratch)?;
        let Scratch { text, numbers: [starts, ends], places, symbols, .. } = scratch;
        let (imports, codewords) = (self.counts.imports as u32, self.counts.codewords as u32);
        self.spans(body, starts, ends);
        if !starts.iter().zip(&*ends).fold(true, |sound, (&start, &end)| {
            sound & (start < end) & (end.wrapping_sub(start) >= 2) & (end < codewords)
        }) {
            return Err(bad_codeword());
        }
        symbols.clear();
        symbols.extend((0..imports).map(|index| [index, index + 1]));
        symbols.extend(starts.iter().zip(&*ends).map(|(start, end)| [imports + start, imports + end]));

        let end = start + self.text_len;
        let text = text[..end + SLACK].as_mut_ptr();
        let (code, symbols) = (self.code(body), &symbols[..]);
        let places = places[..(imports + codewords) as usize + 1].as_mut_ptr();
        let (mut batch, mut at, mut known) = ([0; BATCH], start, imports as usize);
        for first in (0..codewords as usize).step_by(BATCH) {
            self.counts.packing.unpack(code, first, &mut batch);
            for &symbol in &batch[..BATCH.min(codewords as usize - first)] {
                let Some(&[from, to]) = symbols.get(symbol as usize) else { return Err(bad_codeword()) };
                if to as usize > known {
                    return Err(bad_codeword());
                }
                // SAFETY: `from < to <= known`, and `known` stays below the last index of `places`.
                // `places[..=known]` ascends to `at`, so the source ends at or before `at`; the
                // target ends at or before `end`, and slack follows.
                unsafe {
                    let from = *places.add(from as usize) as usize;
                    let len = *places.add(to as usize) as usize - from;
                    if at + len > end {
                        return Err(bad_length());
                    }
                    wide_copy(text.add(from), text.add(at), len);
                    at += len;
                    known += 1;
                    *places.add(known) = at as u32;
                }
            }
        }
        if at == end { Ok(start..end) } else { Err(bad_length()) }
    }
}
