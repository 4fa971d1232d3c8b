//! Yamamoto and Yokoo's almost instantaneous code: inner nodes that lack a child have codewords too.
//!
//! The algorithms are numbered as in Yoshida and Kida, "Efficient AIVF Codes with Virtual Multiple
//! Parse Tree".

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::budget::{Budget, Weighted};
use super::model::{ByteModel, key};

/// A parse tree in which a node of degree d has the children of ranks 0 to d - 1.
pub(super) struct RankTree {
    /// Parents come before their children, and siblings in order of rank.
    pub nodes: Vec<Node>,
}

#[derive(Clone, Copy)]
pub(super) struct Node {
    probability: f64,
    /// `None` for a child of the root.
    pub parent: Option<u32>,
    pub degree: u16,
    depth: u16,
    pub rank: u8,
}

impl RankTree {
    /// Algorithms 2 and 6: the tree for text that cannot start with a rank below `first_rank`.
    pub fn grow(model: &ByteModel, first_rank: usize, budget: Budget) -> RankTree {
        let mut tree = Growth {
            probabilities: &model.probabilities,
            max_depth: budget.phrase_len,
            nodes: Vec::new(),
            incomplete: BinaryHeap::new(),
            candidates: BinaryHeap::new(),
        };
        for rank in first_rank..model.size() {
            tree.push(None, rank);
        }
        let mut left = budget.codewords - tree.nodes.len();
        while let Some(node) = tree.likeliest_incomplete() {
            let Node { probability, degree, .. } = tree.nodes[node as usize];
            let missing = &model.probabilities[degree as usize..];
            // A node with all its children hands its own codeword to the last.
            let cost = missing.len() - 1;
            if cost > left {
                break;
            }
            if probability * missing.iter().sum::<f64>() >= tree.gain_of_likeliest(cost) {
                tree.add_children(node, missing.len());
            } else {
                tree.add_likeliest(cost);
            }
            left -= cost;
        }
        tree.add_likeliest(left);
        RankTree { nodes: tree.nodes }
    }

    /// The nodes that have codewords.
    pub fn phrases(&self, model: &ByteModel) -> Vec<Weighted> {
        let expand = |node: &Node| {
            let path = std::iter::successors(Some(node), |node| Some(&self.nodes[node.parent? as usize]));
            let mut bytes: Box<[u8]> = path.map(|node| model.bytes[node.rank as usize]).collect();
            bytes.reverse();
            Weighted { bytes, weight: key(node.probability) }
        };
        self.nodes.iter().filter(|node| (node.degree as usize) < model.size()).map(expand).collect()
    }
}

/// A node that could be added: the child of rank `rank` of `parent`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    probability: u64,
    parent: Reverse<u32>,
    rank: u16,
    parent_probability: u64,
    parent_depth: u16,
}

/// A tree while it grows. Stale entries stay in both heaps until they reach the top.
struct Growth<'a> {
    probabilities: &'a [f64],
    max_depth: usize,
    nodes: Vec<Node>,
    incomplete: BinaryHeap<(u64, Reverse<u32>)>,
    candidates: BinaryHeap<Candidate>,
}

impl Growth<'_> {
    fn candidate(&self, parent: u32, probability: f64, depth: u16, rank: u16) -> Option<Candidate> {
        let next = self.probabilities.get(rank as usize).filter(|_| (depth as usize) < self.max_depth)?;
        Some(Candidate {
            probability: key(probability * next),
            parent: Reverse(parent),
            rank,
            parent_probability: key(probability),
            parent_depth: depth,
        })
    }

    fn push(&mut self, parent: Option<u32>, rank: usize) {
        let above = parent.map(|parent| self.nodes[parent as usize]);
        let probability = above.map_or(1.0, |above| above.probability) * self.probabilities[rank];
        let depth = above.map_or(0, |above| above.depth) + 1;
        let id = self.nodes.len() as u32;
        self.nodes.push(Node { probability, parent, degree: 0, depth, rank: rank as u8 });
        if let Some(candidate) = self.candidate(id, probability, depth, 0) {
            self.candidates.push(candidate);
            self.incomplete.push((key(probability), Reverse(id)));
        }
    }

    /// Adds the next `count` children to a node. This is algorithm 3 if they are all that the node lacks.
    fn add_children(&mut self, parent: u32, count: usize) {
        let Node { probability, degree, depth, .. } = self.nodes[parent as usize];
        for rank in degree as usize..degree as usize + count {
            self.push(Some(parent), rank);
        }
        self.nodes[parent as usize].degree += count as u16;
        self.candidates.extend(self.candidate(parent, probability, depth, degree + count as u16));
    }

    /// How many children one codeword pays for here. That is two if only two are missing, because a complete
    /// node passes its own codeword on.
    fn children_at(&self, candidate: &Candidate) -> u16 {
        if candidate.rank as usize + 2 == self.probabilities.len() { 2 } else { 1 }
    }

    /// Adds the most likely candidate, `count` times. This is algorithm 4.
    fn add_likeliest(&mut self, count: usize) {
        for _ in 0..count {
            let Some(candidate) = self.likeliest_candidate() else { break };
            self.add_children(candidate.parent.0, self.children_at(&candidate) as usize);
        }
    }

    /// What `add_likeliest(count)` would add to the mean length of a phrase.
    fn gain_of_likeliest(&mut self, count: usize) -> f64 {
        let mut gain = 0.0;
        let mut taken = Vec::new();
        let mut simulated = BinaryHeap::new();
        for _ in 0..count {
            let real = self.likeliest_candidate();
            let best = if real > simulated.peek().copied() {
                taken.extend(self.candidates.pop());
                real
            } else {
                simulated.pop()
            };
            let Some(candidate) = best else { break };
            let above = f64::from_bits(candidate.parent_probability);
            let end = candidate.rank + self.children_at(&candidate);
            for rank in candidate.rank..end {
                let probability = above * self.probabilities[rank as usize];
                gain += probability;
                simulated.extend(self.candidate(u32::MAX, probability, candidate.parent_depth + 1, 0));
            }
            simulated.extend(self.candidate(candidate.parent.0, above, candidate.parent_depth, end));
        }
        self.candidates.extend(taken);
        gain
    }

    fn likeliest_candidate(&mut self) -> Option<Candidate> {
        loop {
            let candidate = *self.candidates.peek()?;
            if self.nodes[candidate.parent.0 as usize].degree == candidate.rank {
                return Some(candidate);
            }
            self.candidates.pop();
        }
    }

    fn likeliest_incomplete(&mut self) -> Option<u32> {
        loop {
            let &(_, Reverse(node)) = self.incomplete.peek()?;
            if (self.nodes[node as usize].degree as usize) < self.probabilities.len() {
                return Some(node);
            }
            self.incomplete.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::papers::trees::{Tree, tunstall};

    fn example(first_rank: usize) -> Tree {
        let model = ByteModel::of_letters(&[6, 3, 1]);
        Tree::of(RankTree::grow(&model, first_rank, Budget::of(7)).phrases(&model))
    }

    #[test]
    fn example_1_gives_its_codewords() {
        assert_eq!(example(0).codewords(b"aabaabaccab"), [0b001, 0b100, 0b010, 0b011, 0b110, 0b010]);
    }

    #[test]
    fn example_2_gives_the_tree_of_figure_1() {
        assert_eq!(example(0).shown(), ["aaa", "aa", "ab", "ac", "ba", "b", "c"]);
    }

    #[test]
    fn example_4_gives_the_tree_of_figure_2() {
        assert_eq!(example(1).shown(), ["baaa", "baa", "bab", "bac", "bb", "bc", "c"]);
    }

    #[test]
    fn every_codeword_is_used_and_text_of_the_source_needs_fewer_than_with_tunstall() {
        let mut random = fastrand::Rng::with_seed(1);
        let text: Vec<u8> = (0..50_000).map(|_| b'a' + random.u8(..26).min(random.u8(..26)) / 2).collect();
        let model = ByteModel::new(&crate::codec::papers::trees::model::count_bytes(&text));
        for codewords in [32, 256, 1024] {
            let budget = Budget::of(codewords);
            let ours = Tree::of(RankTree::grow(&model, 0, budget).phrases(&model));
            let theirs = Tree::of(tunstall::phrases(&model, budget));
            assert_eq!(ours.shown().len(), codewords);
            assert!(ours.codewords(&text).len() < theirs.codewords(&text).len());
        }
    }
}
