//! Tunstall's code: the most likely leaf gets a child for every byte of the alphabet, until the codewords run
//! out.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::budget::{Budget, Weighted};
use super::model::{ByteModel, key};

pub(super) fn phrases(model: &ByteModel, budget: Budget) -> Vec<Weighted> {
    let mut leaves = BinaryHeap::from([(key(1.0), Reverse(Box::<[u8]>::default()))]);
    let mut longest = Vec::new();
    while leaves.len() + longest.len() + model.size() - 1 <= budget.codewords {
        let Some((probability, Reverse(phrase))) = leaves.pop() else { break };
        if phrase.len() == budget.phrase_len {
            longest.push((probability, Reverse(phrase)));
            continue;
        }
        for (&byte, next) in model.bytes.iter().zip(&model.probabilities) {
            let child = [&phrase[..], &[byte]].concat().into();
            leaves.push((key(f64::from_bits(probability) * next), Reverse(child)));
        }
    }
    leaves.into_iter().chain(longest).map(|(weight, Reverse(bytes))| Weighted { bytes, weight }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::papers::trees::Tree;

    // Kida's slide prints the text without its last `c`, but the parse shown next to it includes that letter.
    #[test]
    fn the_example_of_kidas_slides_gives_its_codewords() {
        let tree = Tree::of(phrases(&ByteModel::of_letters(&[5, 2, 3]), Budget::of(8)));
        assert_eq!(tree.shown(), ["aa", "ab", "ac", "b", "ca", "cb", "cc"]);
        assert_eq!(tree.codewords(b"abacaacbabcc"), [0b001, 0b010, 0b000, 0b101, 0b001, 0b110]);
    }

    #[test]
    fn the_tree_has_as_many_inner_nodes_as_the_width_allows() {
        for (letters, codewords) in [(2, 16), (3, 64), (7, 256), (26, 4096)] {
            let counts: Vec<u64> = (1..=letters as u64).collect();
            let inner = (codewords - 1) / (letters - 1);
            let leaves = phrases(&ByteModel::of_letters(&counts), Budget::of(codewords)).len();
            assert_eq!(leaves, inner * (letters - 1) + 1);
        }
    }
}
