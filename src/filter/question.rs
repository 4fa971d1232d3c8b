//! Asks the filters of a page which groups may hold some strings.

use std::collections::{BTreeMap, BTreeSet};

use super::grams::{Equation, Folded, GRAM_LENS, REACH};
use super::group::Terms;

/// Each halves what passes, so more than this many for a string are not worth reading.
const MOST_EQUATIONS: usize = 20;
/// The slices that the 64 bits of an equation can lie in.
const SPAN: usize = 9;

/// Strings that stand together, all within [`REACH`] bytes.
pub type Phrase = Vec<Vec<u8>>;

/// A group is wanted if one of the phrases may start in it, or if it has one of the signs.
#[derive(Debug, Default)]
pub struct Question {
    pub phrases: Vec<Phrase>,
    pub signs: u8,
}

impl Question {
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
                let (mut sorted, mut folded) = (BTreeSet::new(), Folded::default());
                for string in phrase {
                    folded.set(string);
                    let grams = 0..folded.grams(gram_len);
                    folded.each_hash(gram_len, grams, |hash| {
                        sorted.extend([0, 1].map(|which| Equation::of(hash, which)))
                    });
                }
                let held = sorted.into_iter().filter(|equation| equation.rank < density).take(MOST_EQUATIONS);
                all.extend(held.map(|equation| (gram_len, equation)));
            }
            all
        };
        Inquiry { terms, signs: self.signs, phrases: self.phrases.iter().map(equations).collect() }
    }
}

/// A question, as the equations that one page's filters hold.
pub struct Inquiry<'a> {
    terms: &'a [Terms],
    signs: u8,
    phrases: Vec<Vec<(u8, Equation)>>,
}

impl Inquiry<'_> {
    /// The slices that the answer needs.
    pub fn slices(&self) -> BTreeSet<usize> {
        self.phrases.iter().flatten().flat_map(|(_, equation)| (equation.start / 8..).take(SPAN)).collect()
    }

    /// For each group, whether it is wanted.
    pub fn answer<'s>(&self, slice: impl Fn(usize) -> &'s [u8]) -> Vec<bool> {
        let mut wanted: Vec<bool> = self.terms.iter().map(|terms| terms.signs & self.signs != 0).collect();
        let (mut holds, mut sums) = (vec![true; wanted.len()], vec![0u8; wanted.len()]);
        for equations in &self.phrases {
            holds.fill(true);
            for &(gram_len, Equation { rank, start, bits }) in equations {
                sums.fill(0);
                for (number, mask) in
                    (start / 8..).zip((u128::from(bits) << (start % 8)).to_le_bytes()).take(SPAN)
                {
                    for (sum, byte) in sums.iter_mut().zip(slice(number)) {
                        *sum ^= byte & mask;
                    }
                }
                for ((holds, sum), terms) in holds.iter_mut().zip(&sums).zip(self.terms) {
                    *holds &=
                        (terms.gram_len != gram_len) | (terms.density <= rank) | (sum.count_ones() % 2 == 0);
                }
            }
            for (wanted, holds) in wanted.iter_mut().zip(&holds) {
                *wanted |= holds;
            }
        }
        wanted
    }
}
