//! Chooses the grams of one group of the text, and makes its filters.

use super::grams::{self, KEYS, KEYS_IN_RANK, RANKS, REACH, UNIT, WIDTH};
use super::ribbon::{self, CAPACITY};
use super::signs::{self, Survey};
use crate::codec::bits::cpu::{Cpu, fastest};

/// For text of about a byte a character: the length of the grams, if less than this percentage of a unit's 8-grams differ.
const SHORT_GRAMS: [(usize, u8); 3] = [(38, 4), (52, 5), (64, 6)];
/// A group of so many units holds most of the 4-grams that its text has anywhere.
const LONG_GROUP: usize = 4;
/// Other text gets 8-grams, or the shortest of these of which this percentage differ, up to eight characters.
const LONG_GRAMS: [u8; 4] = [12, 16, 24, 32];
const VARIED: usize = 45;
/// There is never room for more than so many ranks of those.
const LONG_RANKS: u16 = RANKS / 8 * 3;
/// Different grams are counted among those of so many ranks.
const COUNTED_RANKS: u16 = RANKS / 64;
/// Each gram gets so many equations in a hundred, where there is room.
const WANTED_EQUATIONS: usize = 140;

/// How a filter is to be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The length of the group, in its first filter; 0 in its others.
    pub units: u8,
    pub gram_len: u8,
    pub signs: u8,
    /// It holds the equations of lower rank that the group's earlier filters do not.
    pub density: u16,
}

pub struct Filter {
    pub terms: Terms,
    pub bits: [u8; WIDTH],
}

/// What the filters of a group are made from.
pub struct Group {
    /// Those of its first filter, were that to hold all the keys.
    terms: Terms,
    /// Each once, in the order of their ranks.
    keys: Vec<u32>,
}

/// One thread's working memory: a bit for each key, which is clear between uses.
pub struct Seen(Vec<u32>);

impl Default for Seen {
    fn default() -> Seen {
        Seen(vec![0; KEYS as usize / 32])
    }
}

impl Seen {
    /// The different keys below a rank.
    #[inline(always)]
    fn keys(&mut self, cpu: Cpu, text: &[u8], len: u8, ranks: u16) -> Vec<u32> {
        let (seen, mut found) = (&mut self.0[..KEYS as usize / 32], Vec::new());
        let place = |key: u32| ((key % KEYS / 32) as usize, 1 << (key % 32));
        grams::each_stretch(
            text,
            len,
            #[inline(always)]
            |keys| {
                if ranks < RANKS {
                    keys.retain(cpu, |key| key < u32::from(ranks) * KEYS_IN_RANK);
                }
                keys.retain(cpu, |key| seen[place(key).0] & place(key).1 == 0);
                // What is left is nearly all new, so this branch is guessed right.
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

    /// About what percentage of the grams of a unit differ.
    #[inline(always)]
    fn variety(&mut self, cpu: Cpu, unit: &[u8], len: u8) -> usize {
        self.keys(cpu, unit, len, COUNTED_RANKS).len() * usize::from(RANKS / COUNTED_RANKS) * 100 / UNIT
    }

    /// Short grams rule out most of repetitive text, such as source. In prose every short gram is in every group.
    #[inline(always)]
    fn choose_len(&mut self, cpu: Cpu, text: &[u8], survey: &Survey) -> u8 {
        let units = text.len() / UNIT;
        let (unit, eight_characters) =
            (&text[units / 2 * UNIT..][..UNIT], 8 * text.len() / survey.characters);
        let (mut len, mut variety) = (8, self.variety(cpu, unit, 8));
        if eight_characters < 12 {
            let Some((_, short)) = SHORT_GRAMS.into_iter().find(|short| variety < short.0) else {
                return len;
            };
            // There are only so many runs of four digits.
            return if units >= LONG_GROUP || survey.digits > text.len() / 5 { short.max(5) } else { short };
        }
        for longer in LONG_GRAMS.into_iter().take_while(|&len| usize::from(len) <= eight_characters) {
            if variety < VARIED {
                (len, variety) = (longer, self.variety(cpu, unit, longer));
            }
        }
        len
    }
}

impl Group {
    /// `text` is some units and the reach.
    pub fn new(text: &[u8], seen: &mut Seen) -> Group {
        fastest(
            #[inline(always)]
            |cpu| {
                let survey = signs::survey(text);
                let gram_len = seen.choose_len(cpu, text, &survey);
                let ranks = if gram_len < 8 { RANKS } else { LONG_RANKS };
                let keys = by_rank(&seen.keys(cpu, text, gram_len, ranks));
                let units = ((text.len() - REACH) / UNIT) as u8;
                let density = if ranks == RANKS { 2 * RANKS } else { ranks };
                Group { terms: Terms { units, gram_len, signs: survey.signs, density }, keys }
            },
        )
    }

    pub fn units(&self) -> usize {
        self.terms.units.into()
    }

    /// How many filters it has a use for.
    pub fn wanted_filters(&self) -> usize {
        let equations =
            self.keys.len() * if self.terms.density > RANKS { WANTED_EQUATIONS } else { 100 } / 100;
        equations.div_ceil(CAPACITY).max(1)
    }

    /// Each filter takes the next ranks that fit. `seed` keeps the filters of like groups from erring together.
    pub fn filters(&self, count: usize, seed: u64) -> Vec<Filter> {
        let seconds = self.keys.iter().map(|key| key + KEYS);
        let numbers: Vec<u32> = self.keys.iter().copied().chain(seconds).take(count * CAPACITY + 1).collect();
        let (mut filters, mut rest) = (Vec::with_capacity(count), &numbers[..]);
        for index in 0..count {
            let density =
                rest.get(CAPACITY).map_or(u16::MAX, |&number| grams::rank(number)).min(self.terms.density);
            let held;
            (held, rest) = rest.split_at(rest.partition_point(|&number| grams::rank(number) < density));
            let terms = Terms { units: if index == 0 { self.terms.units } else { 0 }, density, ..self.terms };
            filters.push(Filter { terms, bits: ribbon::solve(held, seed + index as u64) });
        }
        filters
    }
}

#[inline(always)]
fn by_rank(keys: &[u32]) -> Vec<u32> {
    let (mut next, mut sorted, mut total) = ([0u32; RANKS as usize], vec![0; keys.len()], 0);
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
