//! The papers' parse-tree codes: other ways to make a dictionary, and to parse with it.

mod aivf;
mod budget;
mod model;
pub mod multi;
mod refine;
mod stored;
mod stvf;
mod tree;
mod tunstall;

use std::cmp::Reverse;

use self::aivf::RankTree;
use self::budget::{Budget, Weighted};
use self::model::{ByteModel, count_bytes};
use self::stvf::SuffixTree;
pub use self::tree::Tree;
use crate::codec::dictionary::phrases::MAX_PHRASES;
use crate::error::{Error, Result};

/// From this width on, a codeword for each byte that a sample lacks costs little.
const ALL_BYTES_WIDTH: u32 = 12;

/// A way to grow a parse tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Tunstall,
    Stvf,
    StvfAi,
    Aivf,
    AivfMulti,
}

impl Method {
    /// The widest codeword that the format allows.
    pub fn max_width(self) -> u32 {
        if self == Method::AivfMulti { multi::MAX_WIDTH } else { MAX_PHRASES.ilog2() }
    }

    /// The most memory that a tree of this width takes to make, besides what its sample takes.
    pub fn memory(self, width: u32) -> usize {
        match self {
            // The virtual tree has up to ln(sample) nodes for each codeword.
            Method::AivfMulti => 4096 << width,
            _ => (160 + 3 * Budget::of(1 << width).phrase_len) << width,
        }
    }

    /// A wider tree than this costs more to store than it saves on text of this length.
    fn useful_width(self, sample_len: usize) -> u32 {
        let most = if self == Method::AivfMulti { 10 } else { 16 };
        sample_len.max(1).ilog2().saturating_sub(5).clamp(8, most)
    }
}

/// What tree to make.
#[derive(Clone, Copy)]
pub struct TreePlan {
    pub method: Method,
    /// The bits in a codeword, or `None` to suit the sample.
    pub width: Option<u32>,
    /// The widest codeword that memory allows; at least 8.
    pub max_width: u32,
    pub refine: u32,
    /// The sample is all the text to be parsed, so no codeword need be kept for the unforeseen.
    pub sample_is_whole: bool,
}

impl TreePlan {
    /// Fails if these texts hold more different bytes than there are codewords.
    pub fn check_alphabet<'a>(&self, texts: impl IntoIterator<Item = &'a [u8]>) -> Result<()> {
        let Some(width) = self.width.filter(|&width| width < u8::BITS) else { return Ok(()) };
        let mut seen = [false; 256];
        texts.into_iter().flatten().for_each(|&byte| seen[usize::from(byte)] = true);
        let symbols = seen.iter().filter(|&&seen| seen).count();
        let needed = symbols.next_power_of_two().ilog2();
        if needed > width {
            return Err(Error::invalid(format_args!(
                "codewords of {width} bits are too few for the input's {symbols} different bytes; use {needed} bits or more"
            )));
        }
        Ok(())
    }

    /// Trains on a sample that is not empty, and returns the stored tree.
    pub fn train(&self, sample: &[u8]) -> Result<Vec<u8>> {
        self.check_alphabet([sample])?;
        let width = self.width.unwrap_or(self.method.useful_width(sample.len()).min(self.max_width));
        let (budget, mut counts) = (Budget::of(1 << width), count_bytes(sample));
        let seen = ByteModel::new(&counts);
        if !self.sample_is_whole && width >= ALL_BYTES_WIDTH {
            counts = counts.map(|count| count.max(1));
        }
        let expected = ByteModel::new(&counts);
        let mut phrases = match self.method {
            Method::Tunstall => tunstall::phrases(&seen, budget),
            Method::Stvf => SuffixTree::new(sample, budget)?.leaves(),
            Method::StvfAi => SuffixTree::new(sample, budget)?.frequent_nodes(),
            Method::Aivf => RankTree::grow(&seen, 0, budget).phrases(&seen),
            Method::AivfMulti => return Ok(multi::build(&expected, width, budget)),
        };
        // The trees of a memoryless source spell any string over its alphabet as they are.
        let parses_any_text =
            matches!(self.method, Method::Tunstall | Method::Aivf) && expected.size() == seen.size();
        if self.refine > 0 || !(self.sample_is_whole || parses_any_text) {
            add_single_bytes(&mut phrases, &expected.bytes, budget);
        }
        let mut tree = Tree::of(phrases);
        if self.refine > 0 {
            tree = refine::refine(tree, sample, self.refine, budget);
        }
        Ok(tree.store(width))
    }
}

/// Gives the parse something to fall back on anywhere, in place of the rarest phrases.
fn add_single_bytes(phrases: &mut Vec<Weighted>, bytes: &[u8], budget: Budget) {
    phrases.retain(|phrase| phrase.bytes.len() > 1);
    phrases.sort_by_key(|phrase| Reverse(phrase.weight));
    phrases.truncate(budget.codewords - bytes.len());
    phrases.extend(bytes.iter().map(|&byte| Weighted { bytes: [byte].into(), weight: 0 }));
}

impl Tree {
    fn of(phrases: Vec<Weighted>) -> Tree {
        Tree::new(phrases.iter().map(|phrase| &*phrase.bytes).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::codec::bits::varint::Cursor;

    const SINGLE_TREES: &[Method] = &[Method::Tunstall, Method::Stvf, Method::StvfAi, Method::Aivf];

    /// Trains on `sample`, and spells `text` with the tree as a reader loads it.
    fn round_trip(plan: TreePlan, sample: &[u8], text: &[u8]) -> Vec<u8> {
        let (_, phrases) = Tree::load(&mut Cursor::new(&plan.train(sample).unwrap())).unwrap();
        let codewords = Tree::new(phrases.iter().collect()).codewords(text);
        codewords.into_iter().flat_map(|codeword| phrases.get(codeword)).take(text.len()).copied().collect()
    }

    proptest! {
        #[test]
        fn a_tree_of_the_whole_text_spells_any_stretch_of_it(
            method in select(SINGLE_TREES),
            (width, refine) in (2u32..9, 0u32..3),
            text in (1u8..5).prop_flat_map(|symbols| vec(0..symbols, 1..400)),
            (from, len) in (0usize..400, 0usize..400),
        ) {
            let plan = TreePlan { method, width: Some(width), max_width: 8, refine, sample_is_whole: true };
            let rest = &text[from % text.len()..];
            let range = &rest[..len.min(rest.len())];
            prop_assert_eq!(round_trip(plan, &text, range), range);
        }

        #[test]
        fn a_tree_of_a_sample_spells_any_text_over_its_alphabet(
            method in select(SINGLE_TREES),
            width in 2u32..9,
            mut sample in vec(0u8..2, 0..200),
            text in vec(0u8..4, 0..200),
        ) {
            let plan = TreePlan { method, width: Some(width), max_width: 8, refine: 0, sample_is_whole: false };
            sample.extend([2, 3]);
            sample.extend([0, 1]);
            prop_assert_eq!(round_trip(plan, &sample, &text), text);
        }
    }

    #[test]
    fn a_roomy_tree_of_a_sample_spells_bytes_that_it_never_saw() {
        let text: Vec<u8> = (0..=255).flat_map(|byte| [b'a', b'b', byte]).collect();
        for &method in SINGLE_TREES {
            let plan = TreePlan { method, width: Some(12), max_width: 12, refine: 0, sample_is_whole: false };
            assert_eq!(round_trip(plan, b"abracadabra", &text), text);
        }
    }
}
