//! AIVF with k - 1 parse trees for an alphabet of k bytes, stored as Yoshida and Kida's single virtual tree.
//!
//! If a phrase ends at a node of degree d, the next byte cannot have one of the d lowest ranks. So the parse
//! continues in tree d, which has no branches for those bytes.
//!
//! The paper marks each node with the first tree that contains it, because by its theorem 1 all later trees
//! contain the node too. That is true of optimal trees, but not always of those from its greedy algorithm 6.
//! So each node here lists the trees at which its degree changes, and the codewords are exactly those of
//! algorithm 6.

use std::sync::OnceLock;

use super::aivf::RankTree;
use super::budget::{Budget, MAX_TREE_BYTES, MAX_TREE_DEPTH};
use super::model::ByteModel;
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::bits::zstd;
use crate::codec::dictionary::phrases::Phrases;
use crate::error::{Error, Result};

/// The widest codeword. A reader may have to list 2^width nodes for each of 255 trees.
pub const MAX_WIDTH: u32 = 16;
const MAX_NODES: usize = 1 << 21;
const MAX_COLUMN: usize = 1 << 24;

/// From tree `tree` on, a node has `degree` children.
#[derive(Clone, Copy)]
struct Change {
    tree: u8,
    degree: u16,
}

/// Grows the trees one by one, merges each into the virtual tree, and returns the stored form.
pub(super) fn build(model: &ByteModel, width: u32, budget: Budget) -> Vec<u8> {
    #[derive(Default)]
    struct Merged {
        children: Vec<u32>,
        changes: Vec<Change>,
    }
    let mut nodes = vec![Merged::default()];
    for tree in 0..tree_count(model.size()) {
        let mut merged: Vec<u32> = Vec::new();
        for node in RankTree::grow(model, tree, budget).nodes {
            let parent = node.parent.map_or(0, |parent| merged[parent as usize] as usize);
            if nodes[parent].children.len() == node.rank as usize {
                let id = nodes.len() as u32;
                nodes[parent].children.push(id);
                nodes.push(Merged::default());
            }
            let id = nodes[parent].children[node.rank as usize];
            let changes = &mut nodes[id as usize].changes;
            if changes.last().map_or(0, |change| change.degree) != node.degree {
                changes.push(Change { tree: tree as u8, degree: node.degree });
            }
            merged.push(id);
        }
    }
    let mut column = Vec::new();
    let mut stack: Vec<u32> = nodes[0].children.iter().rev().copied().collect();
    while let Some(id) = stack.pop() {
        let Merged { children, changes } = &nodes[id as usize];
        column.push(changes.len() as u8);
        for change in changes {
            column.push(change.tree);
            varint::put(&mut column, change.degree.into());
        }
        stack.extend(children.iter().rev());
    }
    let mut stored = vec![width as u8];
    varint::put_bytes(&mut stored, &model.bytes);
    zstd::put_column(&mut stored, &column, 19);
    stored
}

fn tree_count(alphabet: usize) -> usize {
    alphabet.saturating_sub(1).max(1)
}

/// The virtual tree. Its nodes are numbered in postorder, and node i is phrase i.
pub struct MultiTree {
    width: u32,
    alphabet: Vec<u8>,
    /// Each byte's rank, or `u16::MAX` if the byte is not in the alphabet.
    ranks: [u16; 256],
    /// The children of the root.
    tops: Vec<u32>,
    /// Where each node's children and changes start, and after the last node where they end.
    starts: Vec<(u32, u32)>,
    children: Vec<u32>,
    changes: Vec<Change>,
    /// For each tree, built on first use: `node << 8 | next tree`, indexed by codeword.
    codewords: Vec<OnceLock<Vec<u32>>>,
}

/// One codeword of a parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub tree: u8,
    pub codeword: u32,
    pub phrase: u32,
}

#[derive(Default)]
struct Expansion {
    path: Vec<u8>,
    bytes: Vec<u8>,
    lengths: Vec<u16>,
}

impl MultiTree {
    /// Reads the stored form.
    pub fn load(cursor: &mut Cursor) -> Result<(MultiTree, Phrases)> {
        let width = cursor.at_most(MAX_WIDTH.into(), "the width of a multi-tree code")? as u32;
        let alphabet = cursor.bytes(256, "the size of an alphabet")?.to_vec();
        let mut ranks = [u16::MAX; 256];
        for (&byte, rank) in alphabet.iter().zip(0..) {
            if std::mem::replace(&mut ranks[byte as usize], rank) != u16::MAX {
                return Err(Error::damaged("an alphabet holds a byte twice"));
            }
        }
        if width == 0 || alphabet.is_empty() {
            return Err(Error::damaged("a multi-tree code has no width or no alphabet"));
        }
        let mut tree = MultiTree {
            width,
            codewords: vec![OnceLock::new(); tree_count(alphabet.len())],
            alphabet,
            ranks,
            tops: Vec::new(),
            starts: vec![(0, 0)],
            children: Vec::new(),
            changes: Vec::new(),
        };
        let column = zstd::column(cursor, MAX_COLUMN)?;
        let mut column = Cursor::new(&column);
        let mut expansion = Expansion::default();
        tree.tops = tree.read_children(tree.alphabet.len(), &mut column, &mut expansion)?;
        column.end()?;
        let Expansion { bytes, lengths, .. } = expansion;
        Ok((tree, Phrases::with_lengths(&lengths, |_, out| out[..bytes.len()].copy_from_slice(&bytes))))
    }

    fn read_children(
        &mut self,
        count: usize,
        column: &mut Cursor,
        expansion: &mut Expansion,
    ) -> Result<Vec<u32>> {
        let mut ids = Vec::with_capacity(count);
        for rank in 0..count {
            expansion.path.push(self.alphabet[rank]);
            if expansion.path.len() > MAX_TREE_DEPTH {
                return Err(Error::damaged(format_args!("a parse tree is deeper than {MAX_TREE_DEPTH}")));
            }
            let changes = self.read_changes(column)?;
            let degree = changes.iter().map(|change| change.degree).max().unwrap_or(0);
            let children = self.read_children(degree as usize, column, expansion)?;
            expansion.bytes.extend(&expansion.path);
            expansion.lengths.push(expansion.path.len() as u16);
            if expansion.lengths.len() > MAX_NODES || expansion.bytes.len() > MAX_TREE_BYTES {
                return Err(Error::damaged("a virtual tree is larger than the limit"));
            }
            self.children.extend(children);
            self.changes.extend(changes);
            ids.push(self.starts.len() as u32 - 1);
            self.starts.push((self.children.len() as u32, self.changes.len() as u32));
            expansion.path.pop();
        }
        Ok(ids)
    }

    fn read_changes(&self, column: &mut Cursor) -> Result<Vec<Change>> {
        let trees = self.trees();
        let full = self.alphabet.len();
        let mut changes: Vec<Change> = Vec::new();
        for _ in 0..column.byte()? {
            let tree = column.byte()?;
            let degree = column.count(full, "a node's degree")?;
            let in_order = changes.last().is_none_or(|last| last.tree < tree);
            if !in_order || tree as usize >= trees || (trees..full).contains(&degree) {
                return Err(Error::damaged("a node names a parse tree out of order, or one that is missing"));
            }
            changes.push(Change { tree, degree: degree as u16 });
        }
        Ok(changes)
    }

    pub fn width(&self) -> u32 {
        self.width
    }

    pub fn trees(&self) -> usize {
        self.codewords.len()
    }

    /// The node's children in one tree.
    fn children_in(&self, node: u32, tree: u8) -> &[u32] {
        let (children, first) = self.starts[node as usize];
        let (_, end) = self.starts[node as usize + 1];
        let changes = &self.changes[first as usize..end as usize];
        let so_far = &changes[..changes.partition_point(|change| change.tree <= tree)];
        &self.children[children as usize..][..so_far.last().map_or(0, |change| change.degree as usize)]
    }

    fn codewords(&self, tree: u8) -> &[u32] {
        self.codewords[tree as usize].get_or_init(|| {
            let mut table = Vec::with_capacity(1 << self.width);
            self.number(&self.tops[tree as usize..], tree, &mut table);
            table
        })
    }

    fn number(&self, nodes: &[u32], tree: u8, table: &mut Vec<u32>) {
        for &node in nodes {
            let children = self.children_in(node, tree);
            self.number(children, tree, table);
            if table.len() == 1 << self.width {
                return;
            }
            if children.len() < self.alphabet.len() {
                table.push(node << 8 | children.len() as u32);
            }
        }
    }

    /// The phrase of a codeword in `tree`, which must exist, and the tree of the next codeword.
    #[inline]
    pub fn decode(&self, tree: u8, codeword: u32) -> Option<(u32, u8)> {
        self.codewords(tree).get(codeword as usize).map(|&entry| (entry >> 8, entry as u8))
    }

    /// Parses `text` by algorithm 7, starting in tree 0. The last phrase may run past the end of the text.
    /// Returns `None` if the text has a byte outside the alphabet.
    pub fn parse(&self, text: &[u8]) -> Option<Vec<Token>> {
        let mut ranks = text.iter().map(|&byte| self.ranks[byte as usize] as usize).peekable();
        let mut tree = 0;
        let mut tokens = Vec::new();
        while let Some(rank) = ranks.next() {
            let mut node = *self.tops.get(rank)?;
            let degree = loop {
                let children = self.children_in(node, tree);
                match ranks.next_if(|&rank| rank < children.len()) {
                    Some(rank) => node = children[rank],
                    None if children.len() < self.alphabet.len() => break children.len(),
                    None if ranks.peek().is_none() => node = children[0],
                    None => return None,
                }
            };
            let codeword = self.codewords(tree).binary_search(&(node << 8 | degree as u32)).ok()?;
            tokens.push(Token { tree, codeword: codeword as u32, phrase: node });
            tree = degree as u8;
        }
        Some(tokens)
    }

    /// The bytes of memory held once every tree has been used.
    pub fn memory(&self) -> usize {
        self.starts.len() * 8 + (self.children.len() + self.changes.len() + (self.trees() << self.width)) * 4
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::codec::papers::trees::Tree;

    fn virtual_tree(model: &ByteModel, codewords: usize) -> (MultiTree, Phrases) {
        let stored = build(model, codewords.next_power_of_two().ilog2(), Budget::of(codewords));
        MultiTree::load(&mut Cursor::new(&stored)).unwrap()
    }

    fn separate_trees(model: &ByteModel, codewords: usize) -> Vec<RankTree> {
        (0..model.size() - 1).map(|tree| RankTree::grow(model, tree, Budget::of(codewords))).collect()
    }

    /// Algorithm 5, on plain tries that share nothing with the virtual tree.
    fn parse_separately(model: &ByteModel, trees: &[RankTree], mut text: &[u8]) -> Vec<u32> {
        let trees: Vec<Tree> = trees.iter().map(|tree| Tree::of(tree.phrases(model))).collect();
        let mut tree = &trees[0];
        let mut codewords = Vec::new();
        while !text.is_empty() {
            let (codeword, len) = tree.longest(text).unwrap();
            let phrase = tree.phrase(codeword);
            let has_child = |&&byte: &&u8| tree.phrases().any(|p| p.starts_with(&[phrase, &[byte]].concat()));
            codewords.push(codeword);
            text = &text[len..];
            tree = &trees[model.bytes.iter().filter(has_child).count()];
        }
        codewords
    }

    #[test]
    fn example_3_gives_its_phrases_and_codewords() {
        let (tree, phrases) = virtual_tree(&ByteModel::of_letters(&[6, 3, 1]), 7);
        let tokens = tree.parse(b"aabaabaccab").unwrap();
        let parts: Vec<&[u8]> = tokens.iter().map(|token| phrases.get(token.phrase)).collect();
        assert_eq!(parts.join(&b'.'), b"aa.baa.bac.c.ab");
        assert!(tokens.iter().map(|token| token.codeword).eq([0b001, 0b001, 0b011, 0b110, 0b010]));
    }

    #[test]
    fn example_5_lays_the_two_trees_of_example_4_over_each_other() {
        let (tree, phrases) = virtual_tree(&ByteModel::of_letters(&[6, 3, 1]), 7);
        let coded = |number| -> Vec<&[u8]> {
            (0..7).map(|codeword| phrases.get(tree.decode(number, codeword).unwrap().0)).collect()
        };
        assert_eq!(coded(0).join(&b' '), b"aaa aa ab ac ba b c");
        assert_eq!(coded(1).join(&b' '), b"baaa baa bab bac bb bc c");
        // Figure 3: eight nodes come from the first tree, and six more from the second.
        assert_eq!(
            phrases.iter().collect::<Vec<_>>().join(&b' '),
            b"aaa aa ab ac a baaa baa bab bac ba bb bc b c"
        );
    }

    #[test]
    fn a_node_that_the_next_tree_drops_against_theorem_1_is_in_the_first_alone() {
        let (tree, phrases) = virtual_tree(&ByteModel::of_letters(&[946, 586, 553, 541, 360]), 16);
        let holds =
            |number| tree.codewords(number).iter().any(|entry| phrases.get(entry >> 8).starts_with(b"ea"));
        assert!(holds(0) && !holds(1));
    }

    #[test]
    fn a_byte_outside_the_alphabet_has_no_parse() {
        let (tree, _) = virtual_tree(&ByteModel::of_letters(&[6, 3, 1]), 7);
        for text in ["x", "ax", "aax", "aaax"] {
            assert_eq!(tree.parse(text.as_bytes()), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(128))]

        #[test]
        fn the_virtual_tree_gives_the_codewords_of_the_separate_trees(
            mut counts in vec(1u64..1000, 2..9),
            codewords in 8usize..100,
            draws in vec(0u64..1 << 20, 0..200),
        ) {
            // With the letters in order of rank, both number their codewords alike.
            counts.sort_by(|a, b| b.cmp(a));
            let model = ByteModel::of_letters(&counts);
            let urn: Vec<u8> = counts.iter().zip(b'a'..).flat_map(|(&n, c)| vec![c; n as usize]).collect();
            let mut text: Vec<u8> = draws.iter().map(|&draw| urn[draw as usize % urn.len()]).collect();
            // A long run of the rarest letter, so that the two need not end the text alike.
            let len = text.len();
            text.extend([urn[urn.len() - 1]; 300]);
            let expected = parse_separately(&model, &separate_trees(&model, codewords), &text);
            let (tree, phrases) = virtual_tree(&model, codewords);
            let mut decoded = Vec::<u8>::new();
            let mut number = 0;
            for (token, &codeword) in tree.parse(&text).unwrap().iter().zip(&expected) {
                if decoded.len() < len {
                    prop_assert_eq!((token.tree, token.codeword), (number, codeword));
                    let (phrase, next) = tree.decode(number, codeword).unwrap();
                    decoded.extend(phrases.get(phrase));
                    number = next;
                }
            }
            prop_assert_eq!(&decoded[..len], &text[..len]);
        }

        #[test]
        fn merging_saves_at_least_the_nodes_that_the_paper_promises(
            counts in vec(1u64..1000, 3..27),
            codewords in 26usize..300,
        ) {
            let model = ByteModel::of_letters(&counts);
            let k = counts.len();
            let separate: usize = separate_trees(&model, codewords).iter().map(|tree| tree.nodes.len()).sum();
            let merged = virtual_tree(&model, codewords).1.len();
            prop_assert!(separate >= merged + k * (k - 1) / 2 - 1);
        }
    }
}
