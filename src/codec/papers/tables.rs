//! What the papers' codecs add to a loaded dictionary, besides its phrases.

use super::outer::Model;
use super::trees::multi::MultiTree;
use super::trees::{Tree, TreeKind};
use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::phrases::Phrases;
use crate::error::Result;

/// The parse tree and the outer model of a dictionary. One that the main path trained has neither.
#[derive(Default)]
pub struct PaperTables {
    tree: Option<ParseTree>,
    outer: Option<Box<Model>>,
}

enum ParseTree {
    /// A codeword is a phrase number of `width` bits, so decoding needs nothing but the phrases.
    Single {
        width: u32,
    },
    Multi(Box<MultiTree>),
}

impl PaperTables {
    /// Reads a stored parse tree, and returns it with its phrases.
    pub fn load_tree(kind: TreeKind, cursor: &mut Cursor) -> Result<(PaperTables, Phrases)> {
        let (tree, phrases) = if kind == TreeKind::AivfMulti {
            let (tree, phrases) = MultiTree::load(cursor)?;
            (ParseTree::Multi(Box::new(tree)), phrases)
        } else {
            let (width, phrases) = Tree::load(cursor)?;
            (ParseTree::Single { width }, phrases)
        };
        Ok((PaperTables { tree: Some(tree), outer: None }, phrases))
    }

    /// Reads the outer model that is stored after a dictionary with these phrases.
    pub fn load_outer(&mut self, cursor: &mut Cursor, phrases: &Phrases) -> Result<()> {
        self.outer = Some(Box::new(Model::load(cursor, phrases)?));
        Ok(())
    }

    /// The model that range-coded blocks need.
    pub fn outer(&self) -> Option<&Model> {
        self.outer.as_deref()
    }

    /// The virtual tree that blocks of the multi-tree code need.
    pub fn multi_tree(&self) -> Option<&MultiTree> {
        if let Some(ParseTree::Multi(tree)) = &self.tree { Some(tree) } else { None }
    }

    /// The bits in each codeword, if the dictionary is a parse tree.
    pub fn width(&self) -> Option<u32> {
        self.tree.as_ref().map(|tree| match tree {
            ParseTree::Single { width } => *width,
            ParseTree::Multi(tree) => tree.width(),
        })
    }

    /// The bytes of memory that the tables hold.
    pub fn memory(&self) -> usize {
        self.multi_tree().map_or(0, MultiTree::memory) + self.outer().map_or(0, Model::memory)
    }
}
