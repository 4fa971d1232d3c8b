//! The papers' parse-tree codes. A tree is grown from a sample, and each codeword names a path from its root.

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
use crate::error::Result;

/// From this width on, every byte gets a codeword even if the sample lacks it, because that costs little.
const ALL_BYTES_WIDTH: u32 = 12;

/// The algorithm that grows a parse tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeKind {
    Tunstall,
    Stvf,
    StvfAi,
    Aivf,
    AivfMulti,
}

impl TreeKind {
    /// The widest codeword that the format allows.
    pub fn max_width(self) -> u32 {
        if self == TreeKind::AivfMulti { multi::MAX_WIDTH } else { MAX_PHRASES.ilog2() }
    }

    /// The most memory that growing a tree of this width takes, besides the memory for its sample.
    pub fn memory(self, width: u32) -> usize {
        match self {
            // The virtual tree has up to ln(sample) nodes for each codeword.
            TreeKind::AivfMulti => 4096 << width,
            _ => (160 + 3 * Budget::of(1 << width).phrase_len) << width,
        }
    }

    /// The widest codewords that pay for text of this length. A wider tree costs more to store than it saves.
    pub fn useful_width(self, sample_len: usize) -> u32 {
        let most = if self == TreeKind::AivfMulti { 10 } else { 16 };
        sample_len.max(1).ilog2().saturating_sub(5).clamp(8, most)
    }
}

/// Grows a tree with codewords of `width` bits from a sample that is not empty, refines it for up to `refine`
/// rounds, and returns its stored form. The sample must not have more different bytes than codewords. Unless
/// `sample_is_whole`, codewords are reserved so that text beyond the sample can be parsed too.
pub fn train(
    kind: TreeKind,
    sample: &[u8],
    width: u32,
    refine: u32,
    sample_is_whole: bool,
) -> Result<Vec<u8>> {
    let budget = Budget::of(1 << width);
    let mut counts = count_bytes(sample);
    let seen = ByteModel::new(&counts);
    if !sample_is_whole && width >= ALL_BYTES_WIDTH {
        counts = counts.map(|count| count.max(1));
    }
    let expected = ByteModel::new(&counts);
    let mut phrases = match kind {
        TreeKind::Tunstall => tunstall::phrases(&seen, budget),
        TreeKind::Stvf => SuffixTree::new(sample, budget)?.leaves(),
        TreeKind::StvfAi => SuffixTree::new(sample, budget)?.frequent_nodes(),
        TreeKind::Aivf => RankTree::grow(&seen, 0, budget).phrases(&seen),
        TreeKind::AivfMulti => return Ok(multi::build(&expected, width, budget)),
    };
    // A tree for a memoryless source can already parse any string over its alphabet.
    let parses_any_text =
        matches!(kind, TreeKind::Tunstall | TreeKind::Aivf) && expected.size() == seen.size();
    if refine > 0 || !(sample_is_whole || parses_any_text) {
        add_single_bytes(&mut phrases, &expected.bytes, budget);
    }
    let mut tree = Tree::of(phrases);
    if refine > 0 {
        tree = refine::refine(tree, sample, refine, budget);
    }
    Ok(tree.store(width))
}

/// Replaces the rarest phrases by the single `bytes`, so that a parse can never get stuck on one of them.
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

    const SINGLE_TREES: &[TreeKind] = &[TreeKind::Tunstall, TreeKind::Stvf, TreeKind::StvfAi, TreeKind::Aivf];

    /// Parses `text` with a stored tree, and expands the codewords again.
    fn round_trip(stored: Result<Vec<u8>>, text: &[u8]) -> Vec<u8> {
        let (_, phrases) = Tree::load(&mut Cursor::new(&stored.unwrap())).unwrap();
        let codewords = Tree::new(phrases.iter().collect()).codewords(text);
        codewords.into_iter().flat_map(|codeword| phrases.get(codeword)).take(text.len()).copied().collect()
    }

    proptest! {
        #[test]
        fn a_tree_of_the_whole_text_parses_any_range_of_it(
            kind in select(SINGLE_TREES),
            (width, refine) in (2u32..9, 0u32..3),
            text in (1u8..5).prop_flat_map(|symbols| vec(0..symbols, 1..400)),
            (from, len) in (0usize..400, 0usize..400),
        ) {
            let rest = &text[from % text.len()..];
            let range = &rest[..len.min(rest.len())];
            prop_assert_eq!(round_trip(train(kind, &text, width, refine, true), range), range);
        }

        #[test]
        fn a_tree_of_a_sample_parses_any_text_over_its_alphabet(
            kind in select(SINGLE_TREES),
            width in 2u32..9,
            mut sample in vec(0u8..2, 0..200),
            text in vec(0u8..4, 0..200),
        ) {
            sample.extend([2, 3]);
            sample.extend([0, 1]);
            prop_assert_eq!(round_trip(train(kind, &sample, width, 0, false), &text), text);
        }
    }

    #[test]
    fn a_12_bit_tree_of_a_sample_parses_bytes_that_it_never_saw() {
        let text: Vec<u8> = (0..=255).flat_map(|byte| [b'a', b'b', byte]).collect();
        for &kind in SINGLE_TREES {
            assert_eq!(round_trip(train(kind, b"abracadabra", 12, 0, false), &text), text);
        }
    }
}
