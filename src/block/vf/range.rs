//! Expands one range of a block, from the checkpoint before it.
//!
//! The walk through the spans needs no lengths, so it runs a batch ahead, and lists *pieces*: phrases,
//! and repeats of spans that this read has already expanded. Short loops then look the phrases up,
//! so that the dictionary's cache misses overlap, and copy them.

use std::ops::Range;

use super::kernel::{fastest, wide_copy};
use super::view::{Return, Scratch, View, Walk, bad_codeword, bad_length};
use crate::bits::huge::prefetch;
use crate::error::Result;
use crate::grammar::phrases::{Phrases, SLACK};

/// Codewords unpacked at a time: a multiple of every group size.
const UNPACK: usize = 48;
/// A batch ends at the first codeword of the range that brings it to this many pieces.
const BATCH: usize = 48;

impl View {
    /// Expands the non-empty `range` of the text, and returns where it stands in `scratch.text`.
    pub fn expand(
        &self,
        body: &[u8],
        phrases: &Phrases,
        range: Range<usize>,
        scratch: &mut Scratch,
    ) -> Result<Range<usize>> {
        let (codeword, start) = self.checkpoint(body, range.start >> self.counts.shift)?;
        let len = range.end - start;
        if scratch.text.len() < len + SLACK {
            scratch.text = vec![0; 2 * len + SLACK];
        }
        fastest(
            #[inline(always)]
            || self.expand_from(body, phrases, codeword, len, scratch),
        )?;
        Ok(range.start - start..len)
    }

    #[inline(always)]
    fn expand_from(
        &self,
        body: &[u8],
        phrases: &Phrases,
        mut next: usize,
        len: usize,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let walk = &mut scratch.walk;
        walk.expanded.clear();
        walk.expanded.resize(self.counts.spans, [0; 2]);
        walk.done = 0;
        let first_span = if self.direct { u32::MAX } else { self.counts.imports as u32 };
        let (mut unpacked, mut first, mut at) = ([0; UNPACK], usize::MAX, 0);
        while at < len {
            let walk = &mut scratch.walk;
            walk.phrases.clear();
            walk.repeats.clear();
            while walk.phrases.len() < BATCH && next < self.counts.codewords {
                if first != next / UNPACK * UNPACK {
                    first = next / UNPACK * UNPACK;
                    self.counts.packing.unpack(self.code(body), first, &mut unpacked);
                }
                let ahead = &unpacked[next - first..UNPACK.min(self.counts.codewords - first)];
                let run = ahead.iter().take_while(|&&symbol| symbol < first_span).count();
                match ahead.first_chunk::<8>().filter(|_| run <= 8) {
                    // A fixed length needs no call.
                    Some(eight) => {
                        walk.phrases.extend_from_slice(eight);
                        walk.phrases.truncate(walk.phrases.len() - 8 + run);
                    }
                    None => walk.phrases.extend_from_slice(&ahead[..run]),
                }
                next += run;
                if let Some(&symbol) = ahead.get(run) {
                    self.walk(body, walk, symbol, next, len - at)?;
                    next += 1;
                }
            }
            at = self.copy_batch(body, phrases, at, len, scratch)?;
        }
        Ok(())
    }

    /// Lists the pieces of the span that codeword `index` names, or as many as make `wanted` bytes
    /// for certain. A span's codewords precede its use, so this ends.
    #[inline(always)]
    fn walk(&self, body: &[u8], walk: &mut Walk, mut symbol: u32, index: usize, wanted: usize) -> Result<()> {
        let (code, imports) = (self.code(body), self.counts.imports as u32);
        let (mut next, mut end) = (index + 1, 0);
        walk.stack.clear();
        loop {
            let span = (symbol - imports) as usize;
            let known = *walk.expanded.get(span).ok_or_else(bad_codeword)?;
            if known[1] > 0 {
                walk.repeats.push((walk.phrases.len() as u32, known));
                walk.phrases.push(0);
            } else {
                let start = self.span_starts.get(body, span) as usize;
                let before = span.checked_sub(1).map_or(0, |span| self.span_extras.get(body, span));
                let stop = start + 2 + self.span_extras.get(body, span).wrapping_sub(before) as usize;
                if stop >= next {
                    return Err(bad_codeword());
                }
                let first_piece = (walk.done + walk.phrases.len()) as u32;
                walk.stack.push(Return {
                    next: next as u32,
                    end: end as u32,
                    span: span as u32,
                    first_piece,
                });
                (next, end) = (start, stop);
            }
            loop {
                if walk.phrases.len() >= wanted {
                    return Ok(());
                }
                if next >= end {
                    let Some(back) = walk.stack.pop() else { return Ok(()) };
                    walk.expanded[back.span as usize] =
                        [back.first_piece, (walk.done + walk.phrases.len()) as u32];
                    (next, end) = (back.next as usize, back.end as usize);
                    continue;
                }
                symbol = self.counts.packing.get(code, next);
                next += 1;
                if symbol >= imports {
                    break;
                }
                walk.phrases.push(symbol);
            }
        }
    }

    /// Appends the batch to the `at` bytes of text so far, up to `len`, and returns the new length.
    #[inline(always)]
    fn copy_batch(
        &self,
        body: &[u8],
        phrases: &Phrases,
        mut at: usize,
        len: usize,
        scratch: &mut Scratch,
    ) -> Result<usize> {
        let ((offsets, bytes), Scratch { text, symbols, places, walk, .. }) = (phrases.raw(), scratch);
        let (count, imports) = (walk.phrases.len(), self.imports.over(body));
        if count == 0 {
            return Err(bad_length());
        }
        if !self.direct {
            for number in &mut walk.phrases {
                *number += imports.get(*number as usize);
                prefetch(offsets, *number as usize);
            }
        }
        symbols.resize(symbols.len().max(count), [0; 2]);
        for (&number, piece) in walk.phrases.iter().zip(&mut *symbols) {
            let Some(&[from, to]) = offsets.get(number as usize..number as usize + 2) else {
                return Err(bad_codeword());
            };
            prefetch(bytes, from as usize);
            *piece = [from, to - from];
        }
        // `places[i]` is where piece `i` starts.
        places.resize(places.len().max(walk.done + count + 1), 0);
        places[walk.done] = at as u32;
        let (text, mut piece) = (text[..len + SLACK].as_mut_ptr(), 0);
        for &(repeat, [first, end]) in walk.repeats.iter().chain([&(count as u32, [0; 2])]) {
            let run = piece..repeat as usize;
            for (&[from, size], place) in symbols[run.clone()].iter().zip(&mut places[walk.done + 1..][run]) {
                let size = (size as usize).min(len - at);
                // SAFETY: the source is a phrase and the target ends at or before `len`; slack follows both.
                unsafe { wide_copy(bytes.as_ptr().add(from as usize), text.add(at), size) };
                at += size;
                *place = at as u32;
            }
            if end > 0 {
                let from = places[first as usize] as usize;
                let size = (places[end as usize] as usize - from).min(len - at);
                // SAFETY: the source is earlier pieces, which end at or before `at`; the target is as above.
                unsafe { wide_copy(text.add(from), text.add(at), size) };
                at += size;
                piece = repeat as usize + 1;
                places[walk.done + piece] = at as u32;
            }
        }
        walk.done += count;
        Ok(at)
    }
}
