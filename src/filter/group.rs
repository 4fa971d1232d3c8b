//! Makes the filter of one group: a homogeneous ribbon filter (Dillinger and Walzer, 2021) of one bit.
//!
//! The bits satisfy an equation for each sampled gram, and are otherwise random. So a gram that is not in the group
//! fails with one chance in two, at little more than a bit a gram. A Bloom filter would take 1.44.

use hashbrown::HashSet;

use super::grams::{self, Equation, GROUP, RANKS, STARTS, WIDTH};
use super::signs::{self, Survey};
use crate::bits::cpu::fastest;
use crate::bits::mix::random_word;

/// With more equations, stretches of the filter have no free bits left, and pass everything.
const CAPACITY: usize = STARTS / 100 * 94;
/// With so many different grams, a group is prose: the grams of a sentence are seldom in it by chance.
const VARIED: usize = GROUP / 100 * 45;
/// Different grams are counted among those of so many ranks.
const COUNTED_RANKS: u16 = 4;
const RECENT: usize = 4096;
const STRETCH: usize = 4096;

/// How a group's filter is to be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub gram_len: u8,
    pub signs: u8,
    /// It holds the equations of lower rank.
    pub density: u16,
}

pub struct Filter {
    pub terms: Terms,
    pub bits: [u8; WIDTH],
}

/// One thread's working memory.
#[derive(Default)]
pub struct Workspace {
    hashes: HashSet<u64>,
    rows: Vec<u64>,
}

impl Workspace {
    /// `text` is a group and its reach. `seed` keeps the filters of like groups from erring together.
    pub fn filter(&mut self, text: &[u8], seed: u64) -> Filter {
        fastest(
            #[inline(always)]
            |_| {
                let survey = signs::survey(text);
                let (gram_len, grams) = self.choose_len(text, &survey);
                let ranks = grams.map_or(RANKS, |grams| ranks_for(grams).min(RANKS.into()) as u16);
                self.collect(text, gram_len, ranks);
                let density = self.density(ranks);
                self.eliminate(density);
                Filter { terms: Terms { gram_len, signs: survey.signs, density }, bits: self.solve(seed) }
            },
        )
    }

    /// The length of the grams, and about how many different ones there are if that is known.
    ///
    /// Short grams rule out most of repetitive text, such as source. In prose every short gram is in every group.
    #[inline(always)]
    fn choose_len(&mut self, text: &[u8], survey: &Survey) -> (u8, Option<usize>) {
        let eight_characters = 8 * text.len() / survey.characters;
        let mut chosen = (0, None);
        for len in [8, 12, 16, 24, 32].into_iter().take_while(|&len| usize::from(len) <= eight_characters) {
            self.collect(text, len, COUNTED_RANKS);
            let grams = self.hashes.len() * usize::from(RANKS / COUNTED_RANKS);
            chosen = (len, Some(grams));
            if grams >= VARIED {
                return chosen;
            }
        }
        match chosen {
            (12.., _) => chosen,
            // There are only so many runs of four digits.
            _ if survey.digits > text.len() / 5 => (6, None),
            _ => (4, None),
        }
    }

    /// Finds the different hashes below a rank.
    #[inline(always)]
    fn collect(&mut self, text: &[u8], len: u8, ranks: u16) {
        self.hashes.clear();
        // No place starts with a hash that belongs there.
        let mut recent: [u64; RECENT] = std::array::from_fn(|place| !(place as u64));
        let mut sampled = [0; STRETCH];
        for start in (0..text.len()).step_by(STRETCH) {
            let stretch = &text[start..text.len().min(start + STRETCH + usize::from(len) - 1)];
            // Neither loop has a branch that depends on the text.
            let (mut count, mut fresh) = (0, 0);
            for hash in grams::hashes(stretch, len) {
                sampled[count % STRETCH] = hash;
                count += usize::from(grams::rank(hash) < ranks);
            }
            for index in 0..count {
                let hash = sampled[index % STRETCH];
                sampled[fresh % STRETCH] = hash;
                fresh += usize::from(std::mem::replace(&mut recent[hash as usize % RECENT], hash) != hash);
            }
            self.hashes.extend(&sampled[..fresh]);
        }
    }

    /// The most ranks whose equations fit, given all the hashes of the first `ranks`.
    fn density(&self, ranks: u16) -> u16 {
        let mut counts = [0; RANKS as usize];
        for &hash in &self.hashes {
            counts[usize::from(grams::rank(hash))] += 1;
        }
        let (mut total, known) = (0, if ranks == RANKS { 2 * RANKS } else { ranks });
        let overflows = |&rank: &u16| {
            total += counts[usize::from(rank % RANKS)];
            total > CAPACITY
        };
        (0..known).find(overflows).unwrap_or(known)
    }

    /// Brings the equations into a form where each row's first bit is its own.
    #[inline(always)]
    fn eliminate(&mut self, density: u16) {
        self.rows.clear();
        self.rows.resize(WIDTH * 8, 0);
        for &hash in &self.hashes {
            for which in (0..2).take_while(|which| grams::rank(hash) + which * RANKS < density) {
                let Equation { mut start, mut bits, .. } = Equation::of(hash, which);
                while self.rows[start] != 0 {
                    bits ^= self.rows[start];
                    if bits == 0 {
                        break;
                    }
                    start += bits.trailing_zeros() as usize;
                    bits >>= bits.trailing_zeros();
                }
                self.rows[start] |= bits;
            }
        }
    }

    /// The result depends on the set of equations, and not on their order.
    #[inline(always)]
    fn solve(&self, seed: u64) -> [u8; WIDTH] {
        let (mut bits, mut later) = ([0; WIDTH], 0u64);
        for (word, rows) in self.rows.chunks(64).enumerate().rev() {
            let free = random_word(seed.wrapping_mul(WIDTH as u64).wrapping_add(word as u64));
            for (bit, &row) in rows.iter().enumerate().rev() {
                later <<= 1;
                later |= (u64::from((row & later).count_ones()) | free >> bit & u64::from(row == 0)) & 1;
            }
            bits[word * 8..][..8].copy_from_slice(&later.to_le_bytes());
        }
        bits
    }
}

/// Enough ranks to fill a filter, though the count of `grams` is only an estimate.
fn ranks_for(grams: usize) -> usize {
    CAPACITY * usize::from(RANKS) / grams.max(1) * 9 / 8 + 1
}
