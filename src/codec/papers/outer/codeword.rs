//! Codewords as the outer coder sees them, and the modes and tables that describe them.
//!
//! A codeword's *mode* says whether it is a recent codeword, a span or a shared phrase. The *magnitude* of a
//! number is the count of its binary digits.

use crate::codec::encode::local::ParsedBlock;

/// The most codewords in a block, which bounds a reader's memory.
pub const MAX_CODEWORDS: usize = 1 << 22;

/// A phrase's class is the logarithm of how many blocks of the sample use it.
pub const CLASSES: usize = 16;
/// Modes below this give the magnitude of a codeword's rank among the recent ones.
pub const RANK_MODES: usize = 11;
pub const SPAN_MODE: usize = RANK_MODES;
/// The modes from here on give a phrase's class.
pub const PHRASE_MODE: usize = SPAN_MODE + 1;
/// A rank can refer to this many of the most recent codewords that have the same first byte.
pub const RECENT: usize = 1 << (RANK_MODES - 1);

/// A block has one table of modes for each magnitude of the number of recent codewords. The tables for the
/// distances and the lengths of spans follow them.
pub const DISTANCE_TABLE: usize = RANK_MODES;
pub const LENGTH_TABLE: usize = RANK_MODES + 1;
pub const BLOCK_TABLES: usize = LENGTH_TABLE + 1;
/// The number of symbols in each of a block's tables.
pub const SYMBOLS: usize = PHRASE_MODE + CLASSES;

/// A shared phrase, or the text of `count` earlier codewords.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codeword {
    /// The number of the phrase, or the position of the span's first codeword.
    pub(super) source: u32,
    /// The number of codewords in the span, or 0 for a phrase.
    pub(super) count: u32,
}

impl Codeword {
    pub fn of_phrase(phrase: u32) -> Codeword {
        Codeword { source: phrase, count: 0 }
    }

    /// The codewords of a Re-Pair block, with its imports and spans looked up.
    pub fn all_of(parsed: &ParsedBlock) -> Vec<Codeword> {
        let imports = parsed.imports.iter().map(|&phrase| Codeword::of_phrase(phrase));
        let spans = parsed.spans.iter().map(|&(start, end)| Codeword { source: start, count: end - start });
        let symbols: Vec<Codeword> = imports.chain(spans).collect();
        parsed.code.iter().map(|&symbol| symbols[symbol as usize]).collect()
    }

    pub(super) fn phrase(self) -> Option<u32> {
        (self.count == 0).then_some(self.source)
    }
}

/// The first and the last shared phrase in the text of each codeword.
pub fn outermost_phrases(codewords: &[Codeword]) -> Vec<(u32, u32)> {
    let mut ends: Vec<(u32, u32)> = Vec::with_capacity(codewords.len());
    for &Codeword { source, count } in codewords {
        ends.push(match count {
            0 => (source, source),
            _ => (ends[source as usize].0, ends[(source + count - 1) as usize].1),
        });
    }
    ends
}

/// How many binary digits `value` has.
#[inline(always)]
pub fn magnitude(value: usize) -> usize {
    (usize::BITS - value.leading_zeros()) as usize
}

/// The first value of this magnitude, and how many values of it are below `limit`.
#[inline(always)]
pub fn values_of(magnitude: usize, limit: usize) -> (usize, u32) {
    let first = (1 << magnitude) >> 1;
    (first, limit.min(1 << magnitude).saturating_sub(first) as u32)
}

#[inline(always)]
pub fn mode_table(recent: usize) -> usize {
    magnitude(recent).min(RANK_MODES - 1)
}
