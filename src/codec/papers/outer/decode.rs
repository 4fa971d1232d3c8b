//! Decodes a range-coded block from its start, only as far as the reads so far require.

use std::ops::Range;

use super::codeword::*;
use super::model::Model;
use super::tables::{MAX_LEVEL, Tables};
use crate::codec::bits::cpu::kernel;
use crate::codec::bits::huge::prefetch;
use crate::codec::bits::range::{Decoder, State};
use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::phrases::Phrases;
use crate::error::{Error, Result};

/// This many codewords are decoded before their text is copied, so that the cache misses of the copies
/// overlap.
const BATCH: usize = 128;
/// A short text is copied as this many bytes. The excess is overwritten by the next one.
const WIDE: usize = 32;

/// A codeword that may be repeated, and the context that follows it.
#[derive(Clone, Copy)]
struct Recent {
    place: u32,
    context: u16,
}

/// The decoder of one body. It keeps its buffers from one block to the next. It does not borrow the body, so
/// every call must be given the one that was opened.
#[derive(Default)]
pub struct View {
    text_len: usize,
    codewords: usize,
    code_start: usize,
    /// The range decoder's state. It is `None` before the first read, and after an error.
    state: Option<State>,
    tables: Tables,
    /// For each first byte: the distinct codewords in order of their last use, and the positions of all uses.
    lists: Vec<(Vec<Recent>, Vec<u32>)>,
    /// The context after each codeword so far.
    contexts: Vec<u16>,
    /// Where the text of each codeword so far starts, and where the last ends.
    starts: Vec<u32>,
    text: Vec<u8>,
}

/// Reads the fields that start a body: the number of codewords, and the number of those that define a span.
pub fn read_counts(cursor: &mut Cursor, text_len: usize) -> Result<(usize, usize)> {
    let codewords = cursor.count(MAX_CODEWORDS.min(text_len), "the number of codewords")?;
    Ok((codewords, cursor.count(codewords, "the number of spans")?))
}

impl View {
    pub fn open(&mut self, body: &[u8], text_len: usize) -> Result<()> {
        let mut cursor = Cursor::new(body);
        self.text_len = text_len;
        self.state = None;
        self.codewords = read_counts(&mut cursor, text_len)?.0;
        self.code_start = cursor.position();
        Ok(())
    }

    /// Decodes and returns this range of the block's literal text.
    pub fn text(
        &mut self,
        body: &[u8],
        model: &Model,
        phrases: &Phrases,
        range: Range<usize>,
    ) -> Result<&[u8]> {
        let decoded = kernel!(decode_range_coded_block, |_| self.decode_to(
            &body[self.code_start..],
            model,
            phrases,
            range.end
        ),);
        decoded
            .ok_or_else(|| Error::damaged("the range-coded codewords do not expand to the stated length"))?;
        Ok(&self.text[range])
    }

    #[inline(always)]
    fn decode_to(&mut self, code: &[u8], model: &Model, phrases: &Phrases, end: usize) -> Option<()> {
        let mut decoder = match self.state.take() {
            Some(state) => Decoder::resume(code, state),
            None => self.restart(code)?,
        };
        let mut batch = [Codeword::of_phrase(0); BATCH];
        let mut at = *self.starts.last()? as usize;
        while at < end {
            let batch = &mut batch[..BATCH.min(self.codewords - self.contexts.len())];
            if batch.is_empty() {
                return None;
            }
            self.read(&mut decoder, model, batch)?;
            for codeword in &*batch {
                let member = std::hint::select_unpredictable(codeword.count == 0, codeword.source, 0);
                prefetch(phrases.raw().1, model.texts[member as usize][0] as usize);
            }
            for &codeword in &*batch {
                if at >= self.text_len {
                    return None;
                }
                at += self.copy(codeword, model, phrases.raw().1, at);
                self.starts.push(at as u32);
            }
        }
        if at >= self.text_len && (self.contexts.len() < self.codewords || !decoder.is_finished()) {
            return None;
        }
        self.state = Some(decoder.state());
        Some(())
    }

    /// Resets the state of the previous block, and reads the tables of this one.
    fn restart<'a>(&mut self, code: &'a [u8]) -> Option<Decoder<'a>> {
        // Free the lists after a very large block. Otherwise each of the 256 would keep its largest capacity.
        if self.contexts.len() > 1 << 17 {
            self.lists.clear();
        }
        self.lists.resize_with(256, Default::default);
        for (recent, places) in &mut self.lists {
            recent.clear();
            places.clear();
        }
        self.contexts.clear();
        self.starts.clear();
        self.starts.push(0);
        self.text.resize(self.text.len().max(self.text_len + WIDE), 0);
        self.tables.clear();
        let mut decoder = Decoder::new(code);
        for _ in 0..BLOCK_TABLES {
            let mut entries = [(0, 0); SYMBOLS];
            let mut len = 0;
            for symbol in 0..decoder.uniform(SYMBOLS as u32 + 1)? as u16 {
                if decoder.uniform(2)? == 1 {
                    entries[len] = (symbol, decoder.uniform(MAX_LEVEL.into())? as u8 + 1);
                    len += 1;
                }
            }
            // Each of these tables takes one row, so its first row equals its number.
            self.tables.add(&entries[..len]);
        }
        Some(decoder)
    }

    /// Decodes the next codewords into `batch`. A phrase is given by its member number in the model, and a
    /// repeated codeword as a span of length one.
    #[inline(always)]
    fn read(&mut self, decoder: &mut Decoder, model: &Model, batch: &mut [Codeword]) -> Option<()> {
        let View { tables, lists, contexts, .. } = self;
        let mut context = contexts.last().copied().unwrap_or(0);
        for codeword in batch {
            let at = contexts.len();
            let byte = model.decode_first_byte(context, decoder)?;
            let (recent, places) = &mut lists[usize::from(byte)];
            let mode = symbol(tables, mode_table(recent.len()), decoder)?;
            if mode < RANK_MODES {
                let rank = number(mode, recent.len(), decoder)?;
                let found = recent.remove(recent.len() - 1 - rank);
                *codeword = Codeword { source: found.place, count: 1 };
                context = found.context;
            } else if mode >= PHRASE_MODE {
                let (first, count) = model.group(byte, mode - PHRASE_MODE);
                let member = first + decoder.uniform(count)?;
                prefetch(&model.texts, member as usize);
                *codeword = Codeword::of_phrase(member);
                context = model.next_contexts[member as usize];
            } else {
                let distance = number(symbol(tables, DISTANCE_TABLE, decoder)?, places.len(), decoder)?;
                let start = places[places.len() - 1 - distance] as usize;
                let count = 2 + number(symbol(tables, LENGTH_TABLE, decoder)?, at - start - 1, decoder)?;
                *codeword = Codeword { source: start as u32, count: count as u32 };
                context = contexts[start + count - 1];
            }
            recent.push(Recent { place: at as u32, context });
            places.push(at as u32);
            contexts.push(context);
        }
        Some(())
    }

    /// Writes a codeword's text at `at`, but not past the end of the block, and returns the number of bytes
    /// written.
    #[inline(always)]
    fn copy(&mut self, codeword: Codeword, model: &Model, bytes: &[u8], at: usize) -> usize {
        let source = codeword.source as usize;
        let remaining = self.text_len - at;
        if codeword.count == 0 {
            let [from, to] = model.texts[source].map(|offset| offset as usize);
            let len = remaining.min(to - from);
            self.text[at..at + WIDE].copy_from_slice(&bytes[from..from + WIDE]);
            if len > WIDE {
                self.text[at..at + len].copy_from_slice(&bytes[from..from + len]);
            }
            return len;
        }
        let from = self.starts[source] as usize;
        let len = remaining.min(self.starts[source + codeword.count as usize] as usize - from);
        self.text.copy_within(from..from + WIDE, at);
        if len > WIDE {
            self.text.copy_within(from..from + len, at);
        }
        len
    }
}

#[inline(always)]
fn symbol(tables: &Tables, table: usize, decoder: &mut Decoder) -> Option<usize> {
    tables.decode(table as u32, decoder).map(usize::from).filter(|&symbol| symbol < SYMBOLS)
}

/// Decodes a number below `limit` that has this magnitude.
#[inline(always)]
fn number(magnitude: usize, limit: usize, decoder: &mut Decoder) -> Option<usize> {
    let (first, count) = values_of(magnitude, limit);
    Some(first + decoder.uniform(count)? as usize)
}
