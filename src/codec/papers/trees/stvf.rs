//! Kida's STVF codes: the suffix tree of the sample, pruned to its most frequent nodes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use libsais::SuffixArrayConstruction;

use super::budget::{Budget, Weighted};
use crate::error::{Error, Result};

/// A suffix tree whose nodes are found on demand, as ranges of the suffix array.
pub(super) struct SuffixTree<'a> {
    text: &'a [u8],
    suffixes: Vec<i32>,
    budget: Budget,
}

/// A node of the suffix tree. Nodes sort by frequency, and of two with equal frequency, the alphabetically
/// first is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Node {
    frequency: u32,
    first: Reverse<u32>,
    depth: u32,
}

impl<'a> SuffixTree<'a> {
    pub fn new(text: &'a [u8], budget: Budget) -> Result<SuffixTree<'a>> {
        let sorted = SuffixArrayConstruction::for_text(text).in_owned_buffer32().single_threaded().run();
        let sorted =
            sorted.map_err(|error| Error::invalid(format_args!("cannot sort the sample: {error}")))?;
        Ok(SuffixTree { text, suffixes: sorted.into_vec(), budget })
    }

    /// The phrases of the original STVF code. The most frequent leaf repeatedly gets all its children, and
    /// only leaves have codewords.
    pub fn leaves(&self) -> Vec<Weighted> {
        let mut open = BinaryHeap::from(self.children(self.root()));
        let mut closed = Vec::new();
        while let Some(node) = open.pop() {
            let children = self.children(node);
            if !children.is_empty() && open.len() + closed.len() + children.len() <= self.budget.codewords {
                open.extend(children);
            } else {
                closed.push(self.phrase(node));
            }
        }
        closed
    }

    /// The phrases of the almost instantaneous code. Nodes are added one at a time, the most frequent first.
    pub fn frequent_nodes(&self) -> Vec<Weighted> {
        // Each node of the parse tree, with the children that it still lacks. The most frequent of them is
        // last.
        let mut tree: Vec<(Node, Vec<Node>)> = Vec::new();
        let mut complete = Vec::new();
        let mut waiting = BinaryHeap::new();
        let mut joining = self.children(self.root());
        let mut codewords = joining.len();
        loop {
            for node in joining.drain(..) {
                let mut children = self.children(node);
                children.sort_unstable();
                waiting.extend(children.last().map(|&child| (child, tree.len())));
                tree.push((node, children));
                complete.push(false);
            }
            if codewords == self.budget.codewords {
                break;
            }
            let Some((_, parent)) = waiting.pop() else { break };
            let lacking = &mut tree[parent].1;
            joining.extend(lacking.pop());
            if lacking.len() <= 1 {
                // The last child takes over its parent's codeword.
                joining.extend(lacking.pop());
                complete[parent] = true;
            }
            waiting.extend(lacking.last().map(|&child| (child, parent)));
            codewords += joining.len() - complete[parent] as usize;
        }
        let coded = tree.iter().zip(complete).filter(|(_, complete)| !complete);
        coded.map(|((node, _), _)| self.phrase(*node)).collect()
    }

    fn root(&self) -> Node {
        Node { frequency: self.suffixes.len() as u32, first: Reverse(0), depth: 0 }
    }

    fn suffix(&self, start: i32) -> &[u8] {
        &self.text[start as usize..]
    }

    fn phrase(&self, node: Node) -> Weighted {
        let bytes = self.suffix(self.suffixes[node.first.0 as usize])[..node.depth as usize].into();
        Weighted { bytes, weight: node.frequency.into() }
    }

    fn children(&self, node: Node) -> Vec<Node> {
        let depth = node.depth as usize;
        let mut children = Vec::new();
        if depth == self.budget.phrase_len || (node.frequency == 1 && depth > 0) {
            return children;
        }
        let mut first = node.first.0;
        let mut rest = &self.suffixes[first as usize..][..node.frequency as usize];
        while let Some(&start) = rest.first() {
            let next = self.suffix(start).get(depth);
            let (same, others) =
                rest.split_at(rest.partition_point(|&at| self.suffix(at).get(depth) == next));
            // The suffix that ends here needs no child: a last codeword may run past the text.
            if next.is_some() {
                // An edge to a leaf keeps only its first byte.
                let edge = match *same {
                    [low, .., high] => {
                        let pairs = self.suffix(low)[depth..].iter().zip(&self.suffix(high)[depth..]);
                        pairs.take(self.budget.phrase_len - depth).take_while(|(a, b)| a == b).count()
                    }
                    _ => 1,
                };
                let depth = (depth + edge) as u32;
                children.push(Node { frequency: same.len() as u32, first: Reverse(first), depth });
            }
            first += same.len() as u32;
            rest = others;
        }
        children
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::papers::trees::Tree;

    const TEXT: &[u8] = b"BABCABABBABCBAC";

    #[test]
    fn the_example_of_yoshida_and_kida_gives_its_codewords() {
        // The scanned paper prints the text inconsistently. This is the version that its parse expands to.
        let tree = Tree::of(SuffixTree::new(TEXT, Budget::of(8)).unwrap().leaves());
        assert_eq!(tree.shown(), ["ABA", "ABB", "ABC", "AC", "BA", "BB", "BC", "C"]);
        assert_eq!(tree.codewords(TEXT), [0b100, 0b110, 0b000, 0b101, 0b010, 0b100, 0b111]);
    }

    #[test]
    fn codewords_on_inner_nodes_allow_longer_phrases() {
        let tree = Tree::of(SuffixTree::new(TEXT, Budget::of(8)).unwrap().frequent_nodes());
        assert_eq!(tree.shown(), ["ABC", "AB", "AC", "BABB", "BABC", "BAC", "B", "C"]);
        assert!(tree.codewords(TEXT).len() < 7);
    }

    #[test]
    fn a_nodes_weight_is_how_often_its_phrase_occurs() {
        let mut random = fastrand::Rng::with_seed(2);
        let text: Vec<u8> = (0..2000).map(|_| random.u8(..4).min(random.u8(..4))).collect();
        let tree = SuffixTree::new(&text, Budget::of(128)).unwrap();
        for Weighted { bytes, weight } in tree.leaves().into_iter().chain(tree.frequent_nodes()) {
            assert_eq!(text.windows(bytes.len()).filter(|window| **window == *bytes).count() as u64, weight);
        }
    }
}
