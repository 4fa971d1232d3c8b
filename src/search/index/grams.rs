//! Hashes the n-grams of a text into keys, and turns keys into the equations that a filter must satisfy.

use std::ops::RangeInclusive;

use crate::codec::bits::cpu::Cpu;
use crate::codec::bits::mix::{mix, random_word};

/// The granularity of the search index: a group is a whole number of units.
pub const UNIT: usize = 128 << 10;
/// A group's filters also cover this many bytes after its end, its *reach*. A string of up to this length is
/// therefore wholly covered by the group in which it starts.
pub const REACH: usize = 512;
/// The size of a filter in bytes. On average there is at most one for each unit, which is 1.5% of the text.
pub const WIDTH: usize = 1920;
/// An equation covers 64 consecutive bits of a filter. This is the number of positions at which it can start.
pub const STARTS: usize = WIDTH * 8 - 64;
/// The lengths in bytes that n-grams may have.
pub const GRAM_LENS: RangeInclusive<u8> = 4..=32;
/// The number of different keys. An n-gram's key is a 24-bit hash of it.
pub const KEYS: u32 = 1 << 24;
/// Keys are divided into this many ranks. The rank of an n-gram's second equation is higher by this amount.
pub const RANKS: u16 = 4096;
pub const KEYS_IN_RANK: u32 = KEYS / RANKS as u32;

/// Folds case, so that the two cases of most Latin, Greek and Cyrillic letters become the same UTF-8 bytes.
pub const fn fold(byte: u8) -> u8 {
    byte | 0x20 | (byte >= 0xc0) as u8
}

/// The number of n-grams that are hashed at a time.
const BATCH: usize = 2048;
const MAX_GRAM_LEN: usize = *GRAM_LENS.end() as usize;

/// The keys of one batch of n-grams, in no particular order.
pub struct Keys {
    values: [u32; BATCH],
    len: usize,
}

impl Keys {
    /// Hashes the first `count` n-grams of case-folded text. N-grams that start four bytes apart are hashed
    /// together, so that the loop is vectorised.
    #[inline(always)]
    fn hash(&mut self, folded: &[u8], len: usize, count: usize) {
        self.len = 0;
        for offset in 0..4 {
            let keys = &mut self.values[self.len..][..count.saturating_sub(offset).div_ceil(4)];
            keys.fill(0);
            for at in (0..len).step_by(4) {
                let mask = u32::MAX >> (32 - 8 * (len - at).min(4));
                let factor = random_word(at as u64 / 4) as u32 | 1;
                for (key, &word) in keys.iter_mut().zip(folded[offset + at..].as_chunks().0) {
                    *key = key.wrapping_add((u32::from_le_bytes(word) & mask).wrapping_mul(factor));
                }
            }
            for key in &mut *keys {
                *key >>= u32::BITS - KEYS.ilog2();
            }
            self.len += keys.len();
        }
    }

    /// Keeps the keys for which `is_wanted` returns true. All keys are tested before any is moved, so that
    /// the tests do not depend on each other and their cache misses overlap.
    #[inline(always)]
    pub fn retain(&mut self, cpu: Cpu, is_wanted: impl Fn(u32) -> bool) {
        let mut verdicts = [0; BATCH / 8];
        let verdicts = &mut verdicts[..self.len.div_ceil(8)];
        for (verdict, eight) in verdicts.iter_mut().zip(self.values.as_chunks::<8>().0) {
            *verdict = cpu.top_bits(&std::array::from_fn(|lane| u32::from(is_wanted(eight[lane])) << 31));
        }
        if let Some(last) = verdicts.get_mut(self.len / 8) {
            *last &= (1 << (self.len % 8)) - 1;
        }
        let mut kept = 0;
        for (number, &verdict) in verdicts.iter().enumerate() {
            let picked = cpu.pick(&self.values.as_chunks().0[number], verdict);
            self.values[kept..kept + 8].copy_from_slice(&picked);
            kept += verdict.count_ones() as usize;
        }
        self.len = kept;
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[u32] {
        &self.values[..self.len]
    }
}

/// Calls `each` with the keys of all the text's n-grams of `len` bytes, up to 2,048 at a time.
#[inline(always)]
pub fn for_each_batch(text: &[u8], len: u8, mut each: impl FnMut(&mut Keys)) {
    let grams = (text.len() + 1).saturating_sub(len.into());
    let mut folded = [0; BATCH + MAX_GRAM_LEN];
    let mut keys = Keys { values: [0; BATCH], len: 0 };
    for start in (0..grams).step_by(BATCH) {
        for (folded, &byte) in folded.iter_mut().zip(&text[start..]) {
            *folded = fold(byte);
        }
        keys.hash(&folded, len.into(), BATCH.min(grams - start));
        each(&mut keys);
    }
}

/// Returns the rank of the equation with this number. An n-gram's first equation is numbered by its key, and
/// its second by its key plus [`KEYS`].
///
/// A group that has too many equations keeps those below some rank, so all groups sample the same n-grams.
#[inline(always)]
pub fn rank(number: u32) -> u16 {
    (number / KEYS_IN_RANK) as u16
}

/// A parity constraint on a filter: of its 64 bits from `start` on, those that `bits` selects must XOR to
/// zero.
#[derive(Clone, Copy)]
pub struct Equation {
    pub start: usize,
    pub bits: u64,
}

impl Equation {
    #[inline(always)]
    pub fn numbered(number: u32) -> Equation {
        let mixed = random_word(number.into());
        Equation { start: (((mixed >> 32) * STARTS as u64) >> 32) as usize, bits: mix(mixed) | 1 }
    }
}
