//! Expands one range of a block, from a codeword shortly before it.
//!
//! A first pass walks through the nested spans, which needs no lengths, up to the codeword where the range is
//! estimated to end. It lists *pieces*: phrases, and repeats of spans that this read has already expanded.
//! Short loops then look the phrases up, so that their cache misses overlap, and copy them.

use std::ops::Range;

use super::view::{Return, Scratch, View, Walk, bad_codeword, bad_length};
use crate::codec::bits::cpu::{Cpu, SLACK, kernel, wide_copy};
use crate::codec::bits::huge::prefetch_at;
use crate::codec::bits::radix::GROUP_LCM;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::Result;

/// A batch ends at the first codeword that brings it to this many pieces.
const BATCH: usize = 2048;
/// A range takes this many more codewords at each end than it is estimated to need.
const MARGIN: usize = 6;
/// An estimate is less exact where checkpoints are far apart, so the margins also grow by these fractions of
/// the codewords between two. The first is the larger, because starting too late means starting again.
const START_MARGIN_FRACTION: usize = 12;
const END_MARGIN_FRACTION: usize = 16;

/// Where an expansion starts.
struct Start {
    codeword: usize,
    /// A lower bound on the offset of that codeword's text.
    not_before: usize,
    /// A checkpoint at or after that codeword, which gives the exact offset: its codeword and its offset.
    anchor: (usize, usize),
}

impl View {
    /// Expands the non-empty `range` of the text, and returns its range in `scratch.text`.
    pub fn expand(
        &self,
        body: &[u8],
        phrases: &Phrasebook,
        range: Range<usize>,
        scratch: &mut Scratch,
    ) -> Result<Range<usize>> {
        let number = range.start >> self.counts.shift;
        let (codeword, start) = self.checkpoint(number)?;
        if scratch.text.len() < range.end - start + SLACK {
            scratch.text = vec![0; 2 * (range.end - start) + SLACK];
        }
        let mut expand = |from: Start| {
            kernel!(expand_range, |cpu| self.expand_from(cpu, body, phrases, from, range.clone(), scratch))
        };
        // A checkpoint inside the range fixes the offsets as well as one before it, and lets the work start
        // later.
        let (guess, nearby) = self.guess_codeword(range.start);
        let early = guess.saturating_sub(MARGIN + nearby / START_MARGIN_FRACTION);
        let mut found = None;
        if early > codeword + 2 * MARGIN && (number + 1) << self.counts.shift < range.end {
            let anchor = self.checkpoint(number + 1)?;
            found = expand(Start { codeword: early, not_before: start, anchor })?;
        }
        if found.is_none() {
            found = expand(Start { codeword, not_before: start, anchor: (codeword, start) })?;
        }
        found.map(|start| range.start - start..range.end - start).ok_or_else(bad_length)
    }

    /// Returns the offset at which the text in `scratch` starts, or `None` if the start was too late.
    #[inline(always)]
    fn expand_from(
        &self,
        cpu: Cpu,
        body: &[u8],
        phrases: &Phrasebook,
        Start { codeword: mut next, not_before: mut start, anchor }: Start,
        range: Range<usize>,
        scratch: &mut Scratch,
    ) -> Result<Option<usize>> {
        let walk = &mut scratch.walk;
        walk.expanded.clear();
        walk.expanded.resize(self.counts.spans, [0; 2]);
        walk.done = 0;
        let (last, nearby) = self.guess_codeword(range.end);
        let mut at = 0;
        while at < range.end - start {
            let is_first = at == 0;
            let len = range.end - start;
            scratch.lookup.ids.clear();
            scratch.walk.repeats.clear();
            next = self.list_pieces(body, next..anchor.0, len - at, scratch)?;
            let before_anchor = scratch.lookup.ids.len();
            if is_first && next != anchor.0 {
                return Ok(None);
            }
            next = self.list_pieces(
                body,
                next..last.max(next) + MARGIN + nearby / END_MARGIN_FRACTION,
                len - at,
                scratch,
            )?;
            at = self.copy_batch(cpu, phrases, at, len, scratch)?;
            if is_first {
                match anchor.1.checked_sub(scratch.places[before_anchor] as usize) {
                    Some(found) if (start..=range.start).contains(&found) => start = found,
                    _ => return Ok(None),
                }
            }
        }
        Ok(Some(start))
    }

    /// Adds the pieces of some codewords to the batch, and returns the first that it has not taken.
    #[inline(always)]
    fn list_pieces(
        &self,
        body: &[u8],
        codewords: Range<usize>,
        wanted: usize,
        scratch: &mut Scratch,
    ) -> Result<usize> {
        let walk = &mut scratch.walk;
        let pieces = &mut scratch.lookup.ids;
        let first_span = if self.direct { u32::MAX } else { self.counts.imports as u32 };
        let mut next = codewords.start;
        let stop = codewords.end.min(self.counts.codewords);
        let mut unpacked = [0; GROUP_LCM];
        // The first codeword in `unpacked`; no codeword has this number.
        let mut first = usize::MAX;
        while pieces.len() < BATCH.min(wanted) && next < stop {
            if first != next / GROUP_LCM * GROUP_LCM {
                first = next / GROUP_LCM * GROUP_LCM;
                self.counts.packing.unpack(self.code(body), first, &mut unpacked);
            }
            let ahead = &unpacked[next - first..GROUP_LCM.min(stop - first)];
            let run = ahead.iter().take_while(|&&symbol| symbol < first_span).count();
            match ahead.first_chunk::<8>().filter(|_| run <= 8) {
                // A copy of fixed length compiles to one instruction, and not to a call of `memcpy`.
                Some(eight) => {
                    pieces.extend_from_slice(eight);
                    pieces.truncate(pieces.len() - 8 + run);
                }
                None => pieces.extend_from_slice(&ahead[..run]),
            }
            next += run;
            if let Some(&symbol) = ahead.get(run) {
                self.walk(body, walk, pieces, symbol, next, wanted)?;
                next += 1;
            }
        }
        Ok(next)
    }

    /// Lists the pieces of the span that codeword `index` names. It stops at `wanted` pieces, which are at
    /// least that many bytes. A span's codewords must precede its use, so the walk terminates.
    #[inline(always)]
    fn walk(
        &self,
        body: &[u8],
        walk: &mut Walk,
        pieces: &mut Vec<u32>,
        mut symbol: u32,
        index: usize,
        wanted: usize,
    ) -> Result<()> {
        let code = self.code(body);
        let imports = self.counts.imports as u32;
        let (mut next, mut end) = (index + 1, 0);
        walk.stack.clear();
        loop {
            let span = (symbol - imports) as usize;
            let known = *walk.expanded.get(span).ok_or_else(bad_codeword)?;
            if known[1] > 0 {
                walk.repeats.push((pieces.len() as u32, known));
                pieces.push(0);
            } else {
                let (start, stop) = (self.span(span).start as usize, self.span(span).end as usize);
                if stop >= next || stop < start + 2 {
                    return Err(bad_codeword());
                }
                let first_piece = (walk.done + pieces.len()) as u32;
                walk.stack.push(Return {
                    next: next as u32,
                    end: end as u32,
                    span: span as u32,
                    first_piece,
                });
                (next, end) = (start, stop);
            }
            loop {
                if pieces.len() >= wanted {
                    return Ok(());
                }
                if next >= end {
                    let Some(back) = walk.stack.pop() else { return Ok(()) };
                    walk.expanded[back.span as usize] = [back.first_piece, (walk.done + pieces.len()) as u32];
                    (next, end) = (back.next as usize, back.end as usize);
                    continue;
                }
                symbol = self.counts.packing.get(code, next);
                next += 1;
                if symbol >= imports {
                    break;
                }
                pieces.push(symbol);
            }
        }
    }

    /// Appends the batch to the `at` bytes of text so far, up to `len`, and returns the new length.
    #[inline(always)]
    fn copy_batch(
        &self,
        cpu: Cpu,
        phrases: &Phrasebook,
        mut at: usize,
        len: usize,
        scratch: &mut Scratch,
    ) -> Result<usize> {
        let Scratch { text, lookup, places, walk, .. } = scratch;
        let count = lookup.ids.len();
        if count == 0 {
            return Err(bad_length());
        }
        if !self.direct {
            for number in &mut lookup.ids {
                *number += *self.imports.get(*number as usize).ok_or_else(bad_codeword)?;
            }
        }
        let (tables, pieces) = lookup.find(cpu, phrases)?.into_parts(0);
        for piece in &*pieces {
            prefetch_at(tables.address(piece.start));
        }
        // `places[i]` is where piece `i` starts.
        places.resize(places.len().max(walk.done + count + 1), 0);
        places[walk.done] = at as u32;
        assert!(at <= len);
        let text = text[..len + SLACK].as_mut_ptr();
        let mut piece = 0;
        for &(repeat, [first, end]) in walk.repeats.iter().chain([&(count as u32, [0; 2])]) {
            let run = piece..repeat as usize;
            for (source, place) in pieces[run.clone()].iter().zip(&mut places[walk.done + 1..][run]) {
                let size = (source.len as usize).min(len - at);
                // SAFETY: the look-up guarantees slack after each phrase. The destination ends at or before
                // `len`, and `text` has slack after that.
                unsafe { wide_copy(tables.address(source.start), text.add(at), size) };
                at += size;
                *place = at as u32;
            }
            if end > 0 {
                let from = places[first as usize] as usize;
                let size = (places[end as usize] as usize - from).min(len - at);
                // SAFETY: a span is recorded only once all its pieces are listed, so the source is earlier
                // output and ends at or before `at`. The destination ends at or before `len`, with slack
                // after it.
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
