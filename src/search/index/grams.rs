//! Turns n-grams into the equations that a group's filters must satisfy.

use std::ops::RangeInclusive;

use crate::codec::bits::cpu::Cpu;
use crate::codec::bits::mix::{mix, random_word};

/// A group is a whole number of these.
pub const UNIT: usize = 128 << 10;
/// A group's filters also hold this much of the text after it, so no string this long falls between two groups.
pub const REACH: usize = 512;
/// The bytes of one filter. There is at most one for each unit of text, on the whole.
pub const WIDTH: usize = 1920;
/// An equation spans 64 bits, from one of so many places.
pub const STARTS: usize = WIDTH * 8 - 64;
pub const GRAM_LENS: RangeInclusive<u8> = 4..=32;
/// A gram is known by a key below this.
pub const KEYS: u32 = 1 << 24;
/// Each gram has two equations, whose ranks lie this far apart.
pub const RANKS: u16 = 4096;
pub const KEYS_IN_RANK: u32 = KEYS / RANKS as u32;

/// Makes the two cases of most Latin, Greek and Cyrillic letters the same bytes.
pub const fn fold(byte: u8) -> u8 {
    byte | 0x20 | (byte >= 0xc0) as u8
}

/// Grams are taken so many at a time.
const STRETCH: usize = 2048;
const LONGEST: usize = *GRAM_LENS.end() as usize;

/// The keys of some grams, in no order.
pub struct Keys {
    values: [u32; STRETCH],
    len: usize,
}

impl Keys {
    /// Takes the first `count` grams of folded text. Those that start four bytes apart go through a vector together.
    #[inline(always)]
    fn take(&mut self, folded: &[u8], len: usize, count: usize) {
        self.len = 0;
        for offset in 0..4 {
            let keys = &mut self.values[self.len..][..count.saturating_sub(offset).div_ceil(4)];
            keys.fill(0);
            for at in (0..len).step_by(4) {
                let (mask, factor) =
                    (u32::MAX >> (32 - 8 * (len - at).min(4)), random_word(at as u64 / 4) as u32 | 1);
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

    /// Keeps those that are wanted. All are judged first, so that no judgement waits for another's outcome.
    #[inline(always)]
    pub fn retain(&mut self, cpu: Cpu, is_wanted: impl Fn(u32) -> bool) {
        let (mut verdicts, mut kept) = ([0; STRETCH / 8], 0);
        let verdicts = &mut verdicts[..self.len.div_ceil(8)];
        for (verdict, eight) in verdicts.iter_mut().zip(self.values.as_chunks::<8>().0) {
            *verdict = cpu.top_bits(&std::array::from_fn(|lane| u32::from(is_wanted(eight[lane])) << 31));
        }
        if let Some(last) = verdicts.get_mut(self.len / 8) {
            *last &= (1 << (self.len % 8)) - 1;
        }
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

/// Gives `each` the keys of all the text's grams, some at a time.
#[inline(always)]
pub fn each_stretch(text: &[u8], len: u8, mut each: impl FnMut(&mut Keys)) {
    let grams = (text.len() + 1).saturating_sub(len.into());
    let (mut folded, mut keys) = ([0; STRETCH + LONGEST], Keys { values: [0; STRETCH], len: 0 });
    for start in (0..grams).step_by(STRETCH) {
        for (folded, &byte) in folded.iter_mut().zip(&text[start..]) {
            *folded = fold(byte);
        }
        keys.take(&folded, len.into(), STRETCH.min(grams - start));
        each(&mut keys);
    }
}

/// A group holds the equations below some rank, so all groups sample the same grams first. The first equation of a gram has
/// its key for a number, and the second that plus [`KEYS`].
#[inline(always)]
pub fn rank(number: u32) -> u16 {
    (number / KEYS_IN_RANK) as u16
}

/// Among the bits from `start` on, those that `bits` selects have an even sum.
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
