//! Turns n-grams into the equations that a group's bits must satisfy.

use crate::bits::mix::{mix, random_word};

/// The text that one filter stands for.
pub const GROUP: usize = 128 << 10;
/// A filter also holds this much of the text after its group, so no string this long falls between two.
pub const REACH: usize = 512;
/// The bytes of one filter.
pub const WIDTH: usize = 1920;
/// An equation spans 64 bits, from one of so many places.
pub const STARTS: usize = WIDTH * 8 - 64;
pub const GRAM_LENS: std::ops::RangeInclusive<u8> = 4..=32;
/// Each gram has two equations, whose ranks lie this far apart.
pub const RANKS: u16 = 256;

/// Makes the two cases of most Latin, Greek and Cyrillic letters the same bytes.
pub const fn fold(byte: u8) -> u8 {
    byte | 0x20 | (byte >= 0xc0) as u8
}

static WORDS: [u64; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < 256 {
        table[byte] = random_word(fold(byte as u8) as u64);
        byte += 1;
    }
    table
};

/// The hash of each `len` bytes in a row.
#[inline(always)]
pub fn hashes(text: &[u8], len: u8) -> impl Iterator<Item = u64> {
    let (head, rest) = text.split_at(text.len().min(usize::from(len) - 1));
    let add = |hash: u64, &byte: &u8| hash.rotate_left(1) ^ WORDS[usize::from(byte)];
    let mut partial = head.iter().fold(0, add);
    rest.iter().zip(text).map(move |(last, &first)| {
        let hash = add(partial, last);
        partial = hash ^ WORDS[usize::from(first)].rotate_left(u32::from(len) - 1);
        hash
    })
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
