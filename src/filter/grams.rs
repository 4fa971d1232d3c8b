//! Turns n-grams into the equations that a group's bits must satisfy.

use std::ops::{Range, RangeInclusive};

use crate::bits::mix::{mix, random_word};

/// The text that one filter stands for.
pub const GROUP: usize = 128 << 10;
/// A filter also holds this much of the text after its group, so no string this long falls between two.
pub const REACH: usize = 512;
/// The bytes of one filter.
pub const WIDTH: usize = 1920;
/// An equation spans 64 bits, from one of so many places.
pub const STARTS: usize = WIDTH * 8 - 64;
pub const GRAM_LENS: RangeInclusive<u8> = 4..=32;
/// Each gram has two equations, whose ranks lie this far apart.
pub const RANKS: u16 = 256;

/// Makes the two cases of most Latin, Greek and Cyrillic letters the same bytes.
pub const fn fold(byte: u8) -> u8 {
    byte | 0x20 | (byte >= 0xc0) as u8
}

const FACTORS: [u64; 4] = [random_word(0) | 1, random_word(1) | 1, random_word(2) | 1, random_word(3) | 1];
/// Folded text is followed by so many bytes, so that every gram can be read in whole words.
const PADDING: usize = 7;

/// Text in the form that grams are taken from.
#[derive(Default)]
pub struct Folded(Vec<u8>);

impl Folded {
    #[inline(always)]
    pub fn set(&mut self, text: &[u8]) {
        self.0.clear();
        self.0.extend(text.iter().map(|&byte| fold(byte)));
        self.0.extend([0; PADDING]);
    }

    /// How many grams of this length it has.
    pub fn grams(&self, len: u8) -> usize {
        (self.0.len() + 1).saturating_sub(PADDING + usize::from(len))
    }

    /// Gives `each` the hashes of the grams with these numbers.
    #[inline(always)]
    pub fn each_hash(&self, len: u8, grams: Range<usize>, each: impl FnMut(u64)) {
        match len {
            ..=8 => self.in_words::<8>(len, grams, each),
            9..=16 => self.in_words::<16>(len, grams, each),
            17..=24 => self.in_words::<24>(len, grams, each),
            _ => self.in_words::<32>(len, grams, each),
        }
    }

    #[inline(always)]
    fn in_words<const BYTES: usize>(&self, len: u8, grams: Range<usize>, mut each: impl FnMut(u64)) {
        let mut masks = [u64::MAX; 4];
        masks[BYTES / 8 - 1] >>= 8 * (BYTES - usize::from(len));
        for gram in self.0[grams.start..].array_windows::<BYTES>().take(grams.len()) {
            let mut hash = 0u64;
            for (index, &word) in gram.as_chunks().0.iter().enumerate() {
                hash =
                    hash.wrapping_add((u64::from_le_bytes(word) & masks[index]).wrapping_mul(FACTORS[index]));
            }
            each(hash);
        }
    }
}

/// A filter holds the equations below some rank, so every group samples the same grams first.
#[inline(always)]
pub fn rank(hash: u64) -> u16 {
    (hash >> 56) as u16
}

/// Among the bits from `start` on, those that `bits` selects have an even sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Equation {
    pub rank: u16,
    pub start: usize,
    pub bits: u64,
}

impl Equation {
    /// Equation 0 or 1 of a gram.
    #[inline(always)]
    pub fn of(hash: u64, which: u16) -> Equation {
        let mixed = mix(hash.wrapping_add(which.into()));
        Equation {
            rank: rank(hash) + which * RANKS,
            start: (((mixed >> 32) * STARTS as u64) >> 32) as usize,
            bits: mix(mixed) | 1,
        }
    }
}
