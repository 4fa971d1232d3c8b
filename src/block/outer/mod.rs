//! The outer coder: a range coder over a block's codewords, for cold storage.
//!
//! A codeword is coded as its first byte, which the end of the one before predicts, and then as one of
//! three things that start with that byte: a recent codeword, a shared phrase, or a span of earlier
//! codewords. Import sets and span tables are thus not stored at all.

mod decode;
mod encode;
mod model;
mod tables;

pub use self::decode::{View, read_counts};
pub use self::encode::encode;
pub use self::model::{Census, Model};
use crate::grammar::local::Spelling;

/// The most codewords in a block, which bounds a reader's memory.
const MAX_CODEWORDS: usize = 1 << 22;

/// A phrase's class is the logarithm of how many blocks of the sample use it.
const CLASSES: usize = 16;
/// Modes below this give the magnitude of a codeword's rank among the recent ones.
const RANK_MODES: usize = 11;
const SPAN_MODE: usize = RANK_MODES;
/// The modes from here on give a phrase's class.
const PHRASE_MODE: usize = SPAN_MODE + 1;
/// How far back among the codewords with one first byte a rank reaches.
const RECENT: usize = 1 << (RANK_MODES - 1);

/// A block has a table of modes for each magnitude of the list of recent codewords, then these two.
const DISTANCE_TABLE: usize = RANK_MODES;
const LENGTH_TABLE: usize = RANK_MODES + 1;
const BLOCK_TABLES: usize = LENGTH_TABLE + 1;
/// The symbols in each of those.
const SYMBOLS: usize = PHRASE_MODE + CLASSES;

/// A shared phrase, or the text of `count` earlier codewords.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codeword {
    /// The number of the phrase, or of the first of those codewords.
    source: u32,
    count: u32,
}

impl Codeword {
    pub fn of_phrase(phrase: u32) -> Codeword {
        Codeword { source: phrase, count: 0 }
    }

    /// The codewords of a Re-Pair block, with its imports and spans looked up.
    pub fn all_of(spelling: &Spelling) -> Vec<Codeword> {
        let imports = spelling.imports.iter().map(|&phrase| Codeword::of_phrase(phrase));
        let spans = spelling.spans.iter().map(|&(start, end)| Codeword { source: start, count: end - start });
        let symbols: Vec<Codeword> = imports.chain(spans).collect();
        spelling.code.iter().map(|&symbol| symbols[symbol as usize]).collect()
    }

    fn phrase(self) -> Option<u32> {
        (self.count == 0).then_some(self.source)
    }
}

/// The first and the last shared phrase in the text of each codeword.
fn outermost_phrases(codewords: &[Codeword]) -> Vec<(u32, u32)> {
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
fn magnitude(value: usize) -> usize {
    (usize::BITS - value.leading_zeros()) as usize
}

/// The first value of this magnitude, and how many there are below `limit`.
#[inline(always)]
fn values_of(magnitude: usize, limit: usize) -> (usize, u32) {
    let first = (1 << magnitude) >> 1;
    (first, limit.min(1 << magnitude).saturating_sub(first) as u32)
}

#[inline(always)]
fn mode_table(recent: usize) -> usize {
    magnitude(recent).min(RANK_MODES - 1)
}
