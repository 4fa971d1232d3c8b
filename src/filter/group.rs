//! Makes the filter of one group: a homogeneous ribbon filter (Dillinger and Walzer, 2021) of one bit.
//!
//! The bits satisfy an equation for each sampled gram, and are otherwise random. So a gram that is not in the group
//! fails with one chance in two, at little more than a bit a gram. A Bloom filter would take 1.44.

use std::ops::Range;

use hashbrown::HashSet;

use super::grams::{self, Equation, Folded, GROUP, RANKS, REACH, STARTS, WIDTH};
use super::signs::{self, Survey};
use crate::bits::cpu::fastest;
use crate::bits::mix::random_word;

/// With more equations, stretches of the filter have no free bits left, and pass everything.
const CAPACITY: usize = STARTS / 100 * 94;
/// For text of about a byte a character: the length of the grams, if less than this percentage of its 8-grams differ.
const SHORT_GRAMS: [(usize, u8); 3] = [(38, 4), (52, 5), (64, 6)];
/// Other text gets 8-grams, or the shortest of these of which this percentage differ, up to eight characters.
const LONG_GRAMS: [u8; 4] = [12, 16, 24, 32];
const VARIED: usize = 45;
/// Different grams are counted among those of so many ranks.
const COUNTED_RANKS: u16 = 4;
const RECENT_BITS: u32 = 14;
const STRETCH: usize = 1024;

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
    text: Folded,
    hashes: HashSet<u64>,
    /// Some of those, which are quicker to look up.
    recent: Vec<u64>,
    rows: Vec<u64>,
}

impl Workspace {
    /// `text` is a group and its reach. `seed` keeps the filters of like groups from erring together.
    pub fn filter(&mut self, text: &[u8], seed: u64) -> Filter {
        fastest(
            #[inline(always)]
            |_| {
                let survey = signs::survey(text);
                self.text.set(text);
                let (gram_len, grams) = self.choose_len(&survey);
                let ranks = ranks_for(grams).min(RANKS.into()) as u16;
                self.collect(gram_len, ranks);
                let density = self.density(ranks);
                self.eliminate(density);
                Filter { terms: Terms { gram_len, signs: survey.signs, density }, bits: self.solve(seed) }
            },
        )
    }

    /// The length of the grams, and about how many different ones there are, or 0 if that is few.
    ///
    /// Short grams rule out most of repetitive text, such as source. In prose every short gram is in every group.
    #[inline(always)]
    fn choose_len(&mut self, survey: &Survey) -> (u8, usize) {
        let eight_characters = 8 * (GROUP + REACH) / survey.characters;
        let mut chosen = (8, self.estimate(8));
        if eight_characters < 12 {
            let short = SHORT_GRAMS.into_iter().find(|short| chosen.1 * 100 < short.0 * GROUP);
            return match short {
                // There are only so many runs of four digits.
                Some((_, 4)) if survey.digits > GROUP / 5 => (5, 0),
                Some((_, 4)) => (4, 0),
                Some((_, len)) => (len, self.estimate(len)),
                None => chosen,
            };
        }
        for len in LONG_GRAMS.into_iter().take_while(|&len| usize::from(len) <= eight_characters) {
            if chosen.1 * 100 < VARIED * GROUP {
                chosen = (len, self.estimate(len));
            }
        }
        chosen
    }

    /// About how many different grams there are.
    #[inline(always)]
    fn estimate(&mut self, len: u8) -> usize {
        self.hashes.clear();
        let mut sampled = [0; STRETCH];
        for grams in stretches(self.text.grams(len)) {
            self.hashes.extend(sample(&self.text, len, grams, COUNTED_RANKS, &mut sampled));
        }
        self.hashes.len() * usize::from(RANKS / COUNTED_RANKS)
    }

    /// Finds the different hashes below a rank.
    #[inline(always)]
    fn collect(&mut self, len: u8, ranks: u16) {
        let place = |hash: u64| (hash >> (56 - RECENT_BITS)) as usize % (1 << RECENT_BITS);
        self.hashes.clear();
        // No place starts with a hash that belongs there.
        self.recent.clear();
        self.recent.extend((0..1 << RECENT_BITS).map(|place: u64| !place << (56 - RECENT_BITS)));
        let recent = &mut self.recent[..1 << RECENT_BITS];
        let (mut sampled, mut fresh) = ([0; STRETCH], [0; STRETCH]);
        for grams in stretches(self.text.grams(len)) {
            let mut fresh_count = 0;
            let mut offer = |hash: u64| {
                fresh[fresh_count % STRETCH] = hash;
                fresh_count += usize::from(std::mem::replace(&mut recent[place(hash)], hash) != hash);
            };
            if ranks == RANKS {
                self.text.each_hash(len, grams, offer);
            } else {
                for &hash in sample(&self.text, len, grams, ranks, &mut sampled) {
                    offer(hash);
                }
            }
            self.hashes.extend(&fresh[..fresh_count]);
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

fn stretches(grams: usize) -> impl Iterator<Item = Range<usize>> {
    (0..grams).step_by(STRETCH).map(move |start| start..grams.min(start + STRETCH))
}

/// The hashes below a rank in a stretch. No branch depends on the text.
#[inline(always)]
fn sample<'a>(
    text: &Folded,
    len: u8,
    grams: Range<usize>,
    ranks: u16,
    room: &'a mut [u64; STRETCH],
) -> &'a [u64] {
    let (mut count, last) = (0, (u64::from(ranks) << 56).wrapping_sub(1));
    text.each_hash(len, grams, |hash| {
        room[count % STRETCH] = hash;
        count += usize::from(hash <= last);
    });
    &room[..count]
}

/// Enough ranks to fill a filter, though the count of `grams` is only an estimate.
fn ranks_for(grams: usize) -> usize {
    CAPACITY * usize::from(RANKS) / grams.max(1) * 9 / 8 + 1
}
