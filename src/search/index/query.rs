//! Tests strings against the filters of a page, to find the groups in which a match may start.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::grams::{self, Equation, GRAM_LENS, KEYS, REACH};
use super::group::FilterHeader;

/// The most equations that are tested for one alternative. Each halves the false positives, so more are not
/// worth reading.
const MAX_EQUATIONS: usize = 20;
/// An equation's 64 bits need not be aligned, so they can lie in this many slices.
const SLICES_PER_EQUATION: usize = 9;

/// One way for a pattern to match: strings that must all occur, within [`REACH`] bytes.
pub type Alternative = Vec<Vec<u8>>;

/// What a search asks of the search index. A group has to be read if any of the alternatives in `phrases` may
/// start in it, or if it has any of the flags in `flags`.
#[derive(Debug, Default)]
pub struct IndexQuery {
    pub phrases: Vec<Alternative>,
    pub flags: u8,
}

impl IndexQuery {
    /// Adds a string as an alternative. Only its first 512 bytes are used.
    pub fn add(&mut self, string: &[u8]) {
        self.phrases.push(vec![string[..string.len().min(REACH)].to_vec()]);
    }

    /// Returns whether a filter could rule out any group: whether every alternative has at least 4 bytes.
    pub fn is_selective(&self) -> bool {
        let has_gram = |string: &Vec<u8>| string.len() >= usize::from(*GRAM_LENS.start());
        self.phrases.iter().all(|alternative| alternative.iter().any(has_gram))
    }

    /// Translates the query into the equations to test against a page that has these filter headers.
    pub fn for_page<'a>(&self, headers: &'a [FilterHeader]) -> PageQuery<'a> {
        let mut densest = BTreeMap::new();
        for header in headers {
            let most = densest.entry(header.gram_len).or_insert(0);
            *most = header.density.max(*most);
        }
        let equations = |alternative: &Alternative| {
            let mut all = Vec::new();
            for (&gram_len, &density) in &densest {
                let mut numbers = BTreeSet::new();
                for string in alternative {
                    grams::for_each_batch(string, gram_len, |keys| {
                        numbers.extend(keys.as_slice().iter().flat_map(|key| [*key, key + KEYS]))
                    });
                }
                let held = numbers.into_iter().take_while(|&number| grams::rank(number) < density);
                all.extend(held.take(MAX_EQUATIONS).map(|number| Test {
                    gram_len,
                    rank: grams::rank(number),
                    equation: Equation::numbered(number),
                }));
            }
            all
        };
        PageQuery { headers, flags: self.flags, alternatives: self.phrases.iter().map(equations).collect() }
    }
}

/// An equation. It applies to the filters that have this n-gram length and cover this rank.
struct Test {
    gram_len: u8,
    rank: u16,
    equation: Equation,
}

/// An [`IndexQuery`], translated into equations for the filters of one page.
pub struct PageQuery<'a> {
    headers: &'a [FilterHeader],
    flags: u8,
    alternatives: Vec<Vec<Test>>,
}

impl PageQuery<'_> {
    /// Returns the numbers of the slices that [`PageQuery::answer`] reads.
    pub fn slices(&self) -> BTreeSet<usize> {
        self.alternatives
            .iter()
            .flatten()
            .flat_map(|test| (test.equation.start / 8..).take(SLICES_PER_EQUATION))
            .collect()
    }

    /// Evaluates the query. Returns, for each unit, its group's flags and whether the group has to be read.
    pub fn answer<'s>(&self, slice: impl Fn(usize) -> &'s [u8]) -> Vec<(u8, bool)> {
        let mut groups = Vec::new();
        let mut ranks = Vec::<Range<u16>>::new();
        for (filter, header) in self.headers.iter().enumerate() {
            if header.units > 0 {
                groups.push((filter..filter, header.flags & self.flags != 0));
            }
            let (filters, _) = groups.last_mut().expect("a page starts with a group");
            filters.end += 1;
            ranks.push(if header.units > 0 { 0 } else { ranks[filter - 1].end }..header.density);
        }
        let mut fails = vec![false; ranks.len()];
        let mut sums = vec![0u8; ranks.len()];
        for tests in &self.alternatives {
            fails.fill(false);
            for &Test { gram_len, rank, equation: Equation { start, bits } } in tests {
                sums.fill(0);
                for (number, mask) in (start / 8..)
                    .zip((u128::from(bits) << (start % 8)).to_le_bytes())
                    .take(SLICES_PER_EQUATION)
                {
                    for (sum, byte) in sums.iter_mut().zip(slice(number)) {
                        *sum ^= byte & mask;
                    }
                }
                for (((fails, sum), header), ranks) in
                    fails.iter_mut().zip(&sums).zip(self.headers).zip(&ranks)
                {
                    let is_held = (header.gram_len == gram_len) & (ranks.start <= rank) & (rank < ranks.end);
                    *fails |= is_held & (sum.count_ones() % 2 == 1);
                }
            }
            for (filters, is_wanted) in &mut groups {
                *is_wanted |= !fails[filters.clone()].contains(&true);
            }
        }
        let in_units = |(filters, is_wanted): (Range<usize>, bool)| {
            let FilterHeader { units, flags, .. } = self.headers[filters.start];
            std::iter::repeat_n((flags, is_wanted), units.into())
        };
        groups.into_iter().flat_map(in_units).collect()
    }
}
