//! Yamamoto and Yokoo's almost instantaneous code: inner nodes that lack a child have codewords too.
//!
//! The algorithms are numbered as in Yoshida and Kida, "Efficient AIVF Codes with Virtual Multiple
//! Parse Tree".

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::budget::{Budget, Weighted};
use super::source::{Source, key};

/// A parse tree in which a node of degree d has the children of ranks 0 to d - 1.
pub(super) struct RankTree {
    /// Parents come before their children, and siblings in order of rank.
    pub nodes: Vec<Node>,
}

#[derive(Clone, Copy)]
pub(super) struct Node {
    chance: f64,
    /// `None` for a child of the root.
    pub parent: Option<u32>,
    pub degree: u16,
    depth: u16,
    pub rank: u8,
}

impl RankTree {
    /// Algorithms 2 and 6: the tree for text that cannot start with a rank below `first_rank`.
    pub fn grow(source: &Source, first_rank: usize, budget: Budget) -> RankTree {
        let mut tree = Growth {
            chances: &source.chances,
            max_depth: budget.phrase_len,
            nodes: Vec::new(),
            incomplete: BinaryHeap::new(),
            places: BinaryHeap::new(),
        };
        for rank in first_rank..source.size() {
            tree.push(None, rank);
        }
        let mut left = budget.codewords - tree.nodes.len();
        while let Some(node) = tree.likeliest_incomplete() {
            let Node { chance, degree, .. } = tree.nodes[node as usize];
            let missing = &source.chances[degree as usize..];
            // A node with all its children hands its own codeword to the last.
            let cost = missing.len() - 1;
            if cost > left {
                break;
            }
            if chance * missing.iter().sum::<f64>() >= tree.gain_of_likeliest(cost) {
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
    pub fn phrases(&self, source: &Source) -> Vec<Weighted> {
        let spell = |node: &Node| {
            let path = std::iter::successors(Some(node), |node| Some(&self.nodes[node.parent? as usize]));
            let mut bytes: Box<[u8]> = path.map(|node| source.bytes[node.rank as usize]).collect();
            bytes.reverse();
            Weighted { bytes, weight: key(node.chance) }
        };
        self.nodes.iter().filter(|node| (node.degree as usize) < source.size()).map(spell).collect()
    }
}

/// Where a node could go: as the child of rank `rank` of `parent`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    chance: u64,
    parent: Reverse<u32>,
    rank: u16,
    parent_chance: u64,
    parent_depth: u16,
}

/// Both heaps keep entries that have gone stale, until those reach the top.
struct Growth<'a> {
    chances: &'a [f64],
    max_depth: usize,
    nodes: Vec<Node>,
    incomplete: BinaryHeap<(u64, Reverse<u32>)>,
    places: BinaryHeap<Place>,
}

impl Growth<'_> {
    fn place(&self, parent: u32, chance: f64, depth: u16, rank: u16) -> Option<Place> {
        let next = self.chances.get(rank as usize).filter(|_| (depth as usize) < self.max_depth)?;
        Some(Place {
            chance: key(chance * next),
            parent: Reverse(parent),
            rank,
            parent_chance: key(chance),
            parent_depth: depth,
        })
    }

    fn push(&mut self, parent: Option<u32>, rank: usize) {
        let above = parent.map(|parent| self.nodes[parent as usize]);
        let chance = above.map_or(1.0, |above| above.chance) * self.chances[rank];
        let depth = above.map_or(0, |above| above.depth) + 1;
        let id = self.nodes.len() as u32;
        self.nodes.push(Node { chance, parent, degree: 0, depth, rank: rank as u8 });
        if let Some(place) = self.place(id, chance, depth, 0) {
            self.places.push(place);
            self.incomplete.push((key(chance), Reverse(id)));
        }
    }

    /// Algorithm 3, when `count` is all that the node lacks.
    fn add_children(&mut self, parent: u32, count: usize) {
        let Node { chance, degree, depth, .. } = self.nodes[parent as usize];
        for rank in degree as usize..degree as usize + count {
            self.push(Some(parent), rank);
        }
        self.nodes[parent as usize].degree += count as u16;
        self.places.extend(self.place(parent, chance, depth, degree + count as u16));
    }

    /// The children that one codeword buys at this place: the last child of a node is free.
    fn children_at(&self, place: &Place) -> u16 {
        if place.rank as usize + 2 == self.chances.len() { 2 } else { 1 }
    }

    /// Algorithm 4, `count` times.
    fn add_likeliest(&mut self, count: usize) {
        for _ in 0..count {
            let Some(place) = self.likeliest_place() else { break };
            self.add_children(place.parent.0, self.children_at(&place) as usize);
        }
    }

    /// What `add_likeliest(count)` would add to the mean length of a phrase.
    fn gain_of_likeliest(&mut self, count: usize) -> f64 {
        let (mut gain, mut taken, mut imagined) = (0.0, Vec::new(), BinaryHeap::new());
        for _ in 0..count {
            let real = self.likeliest_place();
            let best = if real > imagined.peek().copied() {
                taken.extend(self.places.pop());
                real
            } else {
                imagined.pop()
            };
            let Some(place) = best else { break };
            let (above, end) = (f64::from_bits(place.parent_chance), place.rank + self.children_at(&place));
            for rank in place.rank..end {
                let chance = above * self.chances[rank as usize];
                gain += chance;
                imagined.extend(self.place(u32::MAX, chance, place.parent_depth + 1, 0));
            }
            imagined.extend(self.place(place.parent.0, above, place.parent_depth, end));
        }
        self.places.extend(taken);
        gain
    }

    fn likeliest_place(&mut self) -> Option<Place> {
        loop {
            let place = *self.places.peek()?;
            if self.nodes[place.parent.0 as usize].degree == place.rank {
                return Some(place);
            }
            self.places.pop();
        }
    }

    fn likeliest_incomplete(&mut self) -> Option<u32> {
        loop {
            let &(_, Reverse(node)) = self.incomplete.peek()?;
            if (self.nodes[node as usize].degree as usize) < self.chances.len() {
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
        let source = Source::of_letters(&[6, 3, 1]);
        Tree::of(RankTree::grow(&source, first_rank, Budget::of(7)).phrases(&source))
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
        let source = Source::new(&crate::codec::papers::trees::source::count_bytes(&text));
        for codewords in [32, 256, 1024] {
            let budget = Budget::of(codewords);
            let ours = Tree::of(RankTree::grow(&source, 0, budget).phrases(&source));
            let theirs = Tree::of(tunstall::phrases(&source, budget));
            assert_eq!(ours.shown().len(), codewords);
            assert!(ours.codewords(&text).len() < theirs.codewords(&text).len());
        }
    }
}
