//! Expands one range of a block, from the checkpoint before it.

use std::ops::Range;

use super::kernel::{fastest, wide_copy};
use super::{Scratch, View, bad_codeword, bad_length};
use crate::error::Result;
use crate::grammar::phrases::{Phrases, SLACK};

/// Where to go on once a span is expanded.
#[derive(Clone, Copy)]
pub struct Return {
    next: u32,
    end: u32,
    span: u32,
    /// Where the span's text began.
    text: u32,
}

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

    /// Each span's codewords precede its use, so this ends; and each has two or more, so the work
    /// is linear in `len` and the depth.
    #[inline(always)]
    fn expand_from(
        &self,
        body: &[u8],
        phrases: &Phrases,
        first: usize,
        len: usize,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (code, (offsets, bytes)) = (self.code(body), phrases.raw());
        let Scratch { text, symbols: expanded, stack, .. } = scratch;
        let text = text[..len + SLACK].as_mut_ptr();
        // Where each span's text stands, once this read has expanded it.
        expanded.clear();
        expanded.resize(self.counts.spans, [0; 2]);
        stack.clear();
        let (mut next, mut end, mut at) = (first, self.counts.codewords, 0);
        while at < len {
            if next >= end {
                let back = stack.pop().ok_or_else(bad_length)?;
                expanded[back.span as usize] = [back.text, at as u32];
                (next, end) = (back.next as usize, back.end as usize);
                continue;
            }
            let symbol = self.counts.packing.get(code, next) as usize;
            next += 1;
            let (source, [from, to]) = if symbol < self.counts.imports || self.direct {
                let id = if self.direct { symbol } else { symbol + self.imports.get(body, symbol) as usize };
                let Some(&[from, to]) = offsets.get(id..id + 2) else { return Err(bad_codeword()) };
                (bytes.as_ptr(), [from, to])
            } else {
                let span = symbol - self.counts.imports;
                let known = *expanded.get(span).ok_or_else(bad_codeword)?;
                if known[1] == 0 {
                    let start = self.span_starts.get(body, span) as usize;
                    let before = span.checked_sub(1).map_or(0, |span| self.span_extras.get(body, span));
                    let stop = start + 2 + self.span_extras.get(body, span).wrapping_sub(before) as usize;
                    if stop >= next {
                        return Err(bad_codeword());
                    }
                    stack.push(Return {
                        next: next as u32,
                        end: end as u32,
                        span: span as u32,
                        text: at as u32,
                    });
                    (next, end) = (start, stop);
                    continue;
                }
                (text.cast_const(), known)
            };
            let count = ((to - from) as usize).min(len - at);
            // SAFETY: the source is a phrase, or text that ends at or before `at`; the target ends
            // at or before `len`; slack follows all three.
            unsafe { wide_copy(source.add(from as usize), text.add(at), count) };
            at += count;
        }
        Ok(())
    }
}
