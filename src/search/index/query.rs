//! Asks the filters of a page which groups may hold some strings.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::grams::{self, Equation, GRAM_LENS, KEYS, REACH};
use super::group::Terms;

/// Each halves what passes, so more than this many for a string are not worth reading.
const MOST_EQUATIONS: usize = 20;
/// The slices that the 64 bits of an equation can lie in.
const SPAN: usize = 9;

/// Strings that stand together, all within [`REACH`] bytes.
pub type Phrase = Vec<Vec<u8>>;

/// A group is wanted if one of the phrases may start in it, or if it has one of the signs.
#[derive(Debug, Default)]
pub struct IndexQuery {
    pub phrases: Vec<Phrase>,
    pub signs: u8,
}

impl IndexQuery {
    /// Adds a string, of which only the start counts if it is long.
    pub fn add(&mut self, string: &[u8]) {
        self.phrases.push(vec![string[..string.len().min(REACH)].to_vec()]);
    }

    /// Whether some filter could rule a group out.
    pub fn is_selective(&self) -> bool {
        let has_gram = |string: &Vec<u8>| string.len() >= usize::from(*GRAM_LENS.start());
        self.phrases.iter().all(|phrase| phrase.iter().any(has_gram))
    }

    pub fn put_to<'a>(&self, terms: &'a [Terms]) -> Inquiry<'a> {
        let mut densest = BTreeMap::new();
        for terms in terms {
            let most = densest.entry(terms.gram_len).or_insert(0);
            *most = terms.density.max(*most);
        }
        let equations = |phrase: &Phrase| {
            let mut all = Vec::new();
            for (&gram_len, &density) in &densest {
                let mut numbers = BTreeSet::new();
                for string in phrase {
                    grams::each_stretch(string, gram_len, |keys| {
                        numbers.extend(keys.as_slice().iter().flat_map(|key| [*key, key + KEYS]))
                    });
                }
                let held = numbers.into_iter().take_while(|&number| grams::rank(number) < density);
                all.extend(held.take(MOST_EQUATIONS).map(|number| Test {
                    gram_len,
                    rank: grams::rank(number),
                    equation: Equation::numbered(number),
                }));
            }
            all
        };
        Inquiry { terms, signs: self.signs, phrases: self.phrases.iter().map(equations).collect() }
    }
}

/// An equation, and which filters hold it.
struct Test {
    gram_len: u8,
    rank: u16,
    equation: Equation,
}

/// A question, as the equations that one page's filters hold.
pub struct Inquiry<'a> {
    terms: &'a [Terms],
    signs: u8,
    phrases: Vec<Vec<Test>>,
}

impl Inquiry<'_> {
    /// The slices that the answer needs.
    pub fn slices(&self) -> BTreeSet<usize> {
        self.phrases.iter().flatten().flat_map(|test| (test.equation.start / 8..).take(SPAN)).collect()
    }

    /// For each unit, the signs of its group, and whether that is wanted.
    pub fn answer<'s>(&self, slice: impl Fn(usize) -> &'s [u8]) -> Vec<(u8, bool)> {
        let mut groups = Vec::new();
        let mut ranks = Vec::<Range<u16>>::new();
        for (filter, terms) in self.terms.iter().enumerate() {
            if terms.units > 0 {
                groups.push((filter..filter, terms.signs & self.signs != 0));
            }
            let (filters, _) = groups.last_mut().expect("a page starts with a group");
            filters.end += 1;
            ranks.push(if terms.units > 0 { 0 } else { ranks[filter - 1].end }..terms.density);
        }
        let (mut fails, mut sums) = (vec![false; ranks.len()], vec![0u8; ranks.len()]);
        for tests in &self.phrases {
            fails.fill(false);
            for &Test { gram_len, rank, equation: Equation { start, bits } } in tests {
                sums.fill(0);
                for (number, mask) in
                    (start / 8..).zip((u128::from(bits) << (start % 8)).to_le_bytes()).take(SPAN)
                {
                    for (sum, byte) in sums.iter_mut().zip(slice(number)) {
                        *sum ^= byte & mask;
                    }
                }
                for (((fails, sum), terms), ranks) in fails.iter_mut().zip(&sums).zip(self.terms).zip(&ranks)
                {
                    let is_held = (terms.gram_len == gram_len) & (ranks.start <= rank) & (rank < ranks.end);
                    *fails |= is_held & (sum.count_ones() % 2 == 1);
                }
            }
            for (filters, is_wanted) in &mut groups {
                *is_wanted |= !fails[filters.clone()].contains(&true);
            }
        }
        let in_units = |(filters, is_wanted): (Range<usize>, bool)| {
            let Terms { units, signs, .. } = self.terms[filters.start];
            std::iter::repeat_n((signs, is_wanted), units.into())
        };
        groups.into_iter().flat_map(in_units).collect()
    }
}
