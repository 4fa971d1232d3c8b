//! One parse tree: its phrases in codeword order, and the longest-match parse.

use std::cmp::Ordering;
use std::ops::Range;

/// A set of phrases, numbered in the postorder of their trie as in the papers' figures.
pub struct Tree {
    bytes: Vec<u8>,
    /// Phrase i is `bytes[bounds[i]..bounds[i + 1]]`.
    bounds: Vec<u32>,
    /// The path-compressed trie, in breadth-first order, so that siblings are adjacent.
    nodes: Vec<Node>,
    /// The first byte on the edge into each node.
    labels: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Node {
    /// The last phrase at or below this node. If the node has a codeword, this is its own phrase.
    phrase: u32,
    first_child: u32,
    depth: u16,
    children: u16,
    coded: bool,
}

/// Lexicographic order, except that a phrase comes after the phrases of which it is a prefix.
pub(super) fn postorder(a: &[u8], b: &[u8]) -> Ordering {
    let len = a.len().min(b.len());
    a[..len].cmp(&b[..len]).then(b.len().cmp(&a.len()))
}

pub(super) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl Tree {
    /// Builds the tree of these phrases, none of which may be empty.
    pub fn new(mut phrases: Vec<&[u8]>) -> Tree {
        phrases.sort_by(|a, b| postorder(a, b));
        phrases.dedup();
        let mut bounds = vec![0];
        bounds.extend(phrases.iter().scan(0, |end, phrase| {
            *end += phrase.len() as u32;
            Some(*end)
        }));
        let mut nodes = Vec::new();
        let mut labels = vec![0];
        let mut queue = std::collections::VecDeque::from([(0..phrases.len(), 0)]);
        while let Some((Range { mut start, end }, depth)) = queue.pop_front() {
            let coded = end > start && phrases[end - 1].len() == depth;
            let first_child = labels.len();
            let below = end - coded as usize;
            while start < below {
                let label = phrases[start][depth];
                let next = start + phrases[start..below].partition_point(|phrase| phrase[depth] == label);
                queue.push_back((start..next, common_prefix(phrases[start], phrases[next - 1])));
                labels.push(label);
                start = next;
            }
            nodes.push(Node {
                phrase: end.saturating_sub(1) as u32,
                first_child: first_child as u32,
                depth: depth as u16,
                children: (labels.len() - first_child) as u16,
                coded,
            });
        }
        Tree { bytes: phrases.concat(), bounds, nodes, labels }
    }

    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn phrase(&self, codeword: u32) -> &[u8] {
        &self.bytes[self.bounds[codeword as usize] as usize..self.bounds[codeword as usize + 1] as usize]
    }

    pub fn phrases(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len() as u32).map(|codeword| self.phrase(codeword))
    }

    /// The bytes on all the edges of the trie.
    pub(super) fn edge_bytes(&self) -> usize {
        let before = std::iter::once(&[][..]).chain(self.phrases());
        self.phrases().zip(before).map(|(phrase, before)| phrase.len() - common_prefix(phrase, before)).sum()
    }

    /// Appends the codewords of `text`. The last phrase may run past the end of the text. Returns false if no
    /// phrase matches at some position.
    #[must_use]
    pub fn parse(&self, mut text: &[u8], codewords: &mut Vec<u32>) -> bool {
        while !text.is_empty() {
            let Some((codeword, len)) = self.longest(text) else { return false };
            codewords.push(codeword);
            text = &text[len..];
        }
        true
    }

    /// The codeword whose phrase matches the longest prefix of `text`, and the length of that prefix.
    pub(super) fn longest(&self, text: &[u8]) -> Option<(u32, usize)> {
        let mut node = self.nodes[0];
        let mut best = None;
        loop {
            let depth = node.depth as usize;
            let first = node.first_child as usize;
            let labels = &self.labels[first..first + node.children as usize];
            let Some(child) = memchr::memchr(text[depth], labels) else { return best };
            node = self.nodes[first + child];
            let end = text.len().min(node.depth as usize);
            if end > depth + 1 && text[depth..end] != self.phrase(node.phrase)[depth..end] {
                return best;
            }
            if end == text.len() {
                return Some((node.phrase, end));
            }
            if node.coded {
                best = Some((node.phrase, end));
            }
        }
    }
}

#[cfg(test)]
impl Tree {
    pub(super) fn shown(&self) -> Vec<String> {
        self.phrases().map(|phrase| String::from_utf8_lossy(phrase).into()).collect()
    }

    pub(super) fn codewords(&self, text: &[u8]) -> Vec<u32> {
        let mut codewords = Vec::new();
        assert!(self.parse(text, &mut codewords));
        codewords
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_trie_matches_as_much_as_trying_every_phrase(
            phrases in vec(vec(0u8..3, 1..7), 0..30),
            text in vec(0u8..3, 1..9),
        ) {
            let tree = Tree::new(phrases.iter().map(Vec::as_slice).collect());
            let fit = |phrase: &[u8]| {
                Some(phrase.len().min(text.len())).filter(|&len| phrase[..len] == text[..len])
            };
            let found = tree.longest(&text);
            prop_assert_eq!(found.map(|(_, len)| len), tree.phrases().filter_map(fit).max());
            prop_assert!(found.is_none_or(|(codeword, len)| fit(tree.phrase(codeword)) == Some(len)));
        }
    }
}
