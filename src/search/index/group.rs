//! Chooses the n-gram length for one group of the text, collects its n-grams, and builds its filters.

use super::flags::{self, TextStats};
use super::grams::{self, KEYS, KEYS_IN_RANK, RANKS, REACH, UNIT, WIDTH};
use super::ribbon::{self, CAPACITY};
use crate::codec::bits::cpu::{Cpu, kernel};

/// N-gram lengths for repetitive text with about one byte per character, as (percentage, length). The first
/// row applies whose percentage is above that of distinct 8-grams in a unit.
const SHORT_GRAMS: [(usize, u8); 3] = [(38, 4), (52, 5), (64, 6)];
/// A group of this many units contains most of the 4-grams of the whole text, so 4-grams would rule out
/// little.
const LONG_GROUP: usize = 4;
/// N-gram lengths above 8 for text with multi-byte characters. The shortest is chosen at which
/// [`VARIED_PERCENT`] of the n-grams are distinct, but none longer than eight characters.
const LONG_GRAMS: [u8; 4] = [12, 16, 24, 32];
const VARIED_PERCENT: usize = 45;
/// A group's filters never have capacity for more than three eighths of its n-grams of 8 bytes or more, so
/// only these ranks are collected.
const LONG_RANKS: u16 = RANKS / 8 * 3;
/// The number of distinct n-grams is estimated from these ranks, which are a sample of one in 64.
const COUNTED_RANKS: u16 = RANKS / 64;
/// The equations for each 100 short n-grams, if there are enough filters.
const WANTED_EQUATIONS: usize = 140;
/// Text counts as having one byte per character if eight characters take fewer bytes than this.
const NARROW_TEXT: usize = 12;
/// Text counts as numeric if more than one byte in this many is a digit.
const BYTES_PER_DIGIT: usize = 5;

/// The parameters that are needed to query a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilterHeader {
    /// The group's length in units if this is its first filter, and otherwise 0.
    pub units: u8,
    pub gram_len: u8,
    /// Flags from [`flags`] that describe the text of the group.
    pub flags: u8,
    /// The filter satisfies the equations below this rank, except those in the group's earlier filters.
    pub density: u16,
}

pub struct Filter {
    pub header: FilterHeader,
    pub bits: [u8; WIDTH],
}

/// The n-grams of one group, from which its filters are built.
pub struct Group {
    /// The header that its first filter would have if that could hold all the keys.
    header: FilterHeader,
    /// The distinct keys, sorted by rank.
    keys: Vec<u32>,
}

/// One thread's working memory: a bit set over all keys. It is empty between uses.
pub struct KeySet(Vec<u32>);

impl Default for KeySet {
    fn default() -> KeySet {
        KeySet(vec![0; KEYS as usize / 32])
    }
}

impl KeySet {
    /// Returns the distinct keys of the text's n-grams of `len` bytes whose rank is below `ranks`.
    #[inline(always)]
    fn keys(&mut self, cpu: Cpu, text: &[u8], len: u8, ranks: u16) -> Vec<u32> {
        let seen = &mut self.0[..KEYS as usize / 32];
        let mut found = Vec::new();
        let place = |key: u32| ((key % KEYS / 32) as usize, 1 << (key % 32));
        grams::for_each_batch(
            text,
            len,
            #[inline(always)]
            |keys| {
                if ranks < RANKS {
                    keys.retain(cpu, |key| key < u32::from(ranks) * KEYS_IN_RANK);
                }
                keys.retain(cpu, |key| seen[place(key).0] & place(key).1 == 0);
                // Nearly all remaining keys are new, so the branch below is predictable.
                for &key in keys.as_slice() {
                    let (word, bit) = place(key);
                    if seen[word] & bit == 0 {
                        seen[word] |= bit;
                        found.push(key);
                    }
                }
            },
        );
        for &key in &found {
            seen[key as usize / 32] = 0;
        }
        found
    }

    /// Estimates what percentage of a unit's n-grams of `len` bytes are distinct.
    #[inline(always)]
    fn variety(&mut self, cpu: Cpu, unit: &[u8], len: u8) -> usize {
        self.keys(cpu, unit, len, COUNTED_RANKS).len() * usize::from(RANKS / COUNTED_RANKS) * 100 / UNIT
    }

    /// Chooses the n-gram length for a group. Short n-grams rule out most of a repetitive text, such as
    /// source code. Prose needs longer ones, because every short n-gram occurs in every group.
    #[inline(always)]
    fn choose_len(&mut self, cpu: Cpu, text: &[u8], stats: &TextStats) -> u8 {
        let units = text.len() / UNIT;
        let unit = &text[units / 2 * UNIT..][..UNIT];
        let eight_characters = 8 * text.len() / stats.characters;
        let mut len = 8;
        let mut variety = self.variety(cpu, unit, len);
        if eight_characters < NARROW_TEXT {
            let Some((_, short)) = SHORT_GRAMS.into_iter().find(|short| variety < short.0) else {
                return len;
            };
            // Numeric text soon contains all 10,000 runs of four digits.
            let is_numeric = stats.digits > text.len() / BYTES_PER_DIGIT;
            return if units >= LONG_GROUP || is_numeric { short.max(5) } else { short };
        }
        for longer in LONG_GRAMS.into_iter().take_while(|&len| usize::from(len) <= eight_characters) {
            if variety < VARIED_PERCENT {
                len = longer;
                variety = self.variety(cpu, unit, longer);
            }
        }
        len
    }
}

impl Group {
    /// Collects the n-grams of `text`, which must be a whole number of units followed by the reach.
    pub fn new(text: &[u8], seen: &mut KeySet) -> Group {
        kernel!(collect_grams, |cpu| {
            let stats = flags::text_stats(text);
            let gram_len = seen.choose_len(cpu, text, &stats);
            let ranks = if gram_len < 8 { RANKS } else { LONG_RANKS };
            let keys = by_rank(&seen.keys(cpu, text, gram_len, ranks));
            let units = ((text.len() - REACH) / UNIT) as u8;
            let density = if ranks == RANKS { 2 * RANKS } else { ranks };
            Group { header: FilterHeader { units, gram_len, flags: stats.flags, density }, keys }
        },)
    }

    pub fn units(&self) -> usize {
        self.header.units.into()
    }

    /// Returns how many filters the group needs for all its equations.
    pub fn wanted_filters(&self) -> usize {
        let equations =
            self.keys.len() * if self.header.density > RANKS { WANTED_EQUATIONS } else { 100 } / 100;
        equations.div_ceil(CAPACITY).max(1)
    }

    /// Builds `count` filters, each from as many of the next ranks as fit. Different values of `seed` make
    /// the false positives of similar groups independent.
    pub fn filters(&self, count: usize, seed: u64) -> Vec<Filter> {
        let second_equations = self.keys.iter().map(|key| key + KEYS);
        let numbers: Vec<u32> =
            self.keys.iter().copied().chain(second_equations).take(count * CAPACITY + 1).collect();
        let mut filters = Vec::with_capacity(count);
        let mut rest = &numbers[..];
        for index in 0..count {
            let density =
                rest.get(CAPACITY).map_or(u16::MAX, |&number| grams::rank(number)).min(self.header.density);
            let held;
            (held, rest) = rest.split_at(rest.partition_point(|&number| grams::rank(number) < density));
            let header = FilterHeader {
                units: if index == 0 { self.header.units } else { 0 },
                density,
                ..self.header
            };
            filters.push(Filter { header, bits: ribbon::solve(held, seed + index as u64) });
        }
        filters
    }
}

/// Sorts keys by rank, with a counting sort.
#[inline(always)]
fn by_rank(keys: &[u32]) -> Vec<u32> {
    let mut next = [0u32; RANKS as usize];
    let mut sorted = vec![0; keys.len()];
    let mut total = 0;
    for &key in keys {
        next[usize::from(grams::rank(key))] += 1;
    }
    for next in &mut next {
        total += std::mem::replace(next, total);
    }
    for &key in keys {
        let next = &mut next[usize::from(grams::rank(key))];
        sorted[*next as usize] = key;
        *next += 1;
    }
    sorted
}
