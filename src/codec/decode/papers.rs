//! The decoder's only link to the papers' other codings: multiple parse trees, and the outer range coder.

use std::ops::Range;

use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::base::Dictionary;
use crate::codec::head::Coding;
use crate::codec::papers::{multi, outer};
use crate::error::{Error, Result};

/// An opened block of one of those codings. Its buffers are reused for the next block of the same coding.
pub enum PaperView {
    MultiTree(multi::View),
    Range(Box<outer::View>),
}

impl Default for PaperView {
    fn default() -> PaperView {
        PaperView::MultiTree(multi::View::default())
    }
}

impl PaperView {
    /// Opens a body whose coding is [`Coding::MultiTree`] or [`Coding::Range`].
    pub fn open(&mut self, coding: Coding, body: &[u8], text_len: usize) -> Result<()> {
        match (&*self, coding) {
            (PaperView::MultiTree(_), Coding::Range) => *self = PaperView::Range(Box::default()),
            (PaperView::Range(_), Coding::MultiTree) => *self = PaperView::default(),
            _ => {}
        }
        match self {
            PaperView::MultiTree(view) => view.open(body, text_len),
            PaperView::Range(view) => view.open(body, text_len),
        }
    }

    /// This range of the literal text of the opened `body`.
    pub fn text(&mut self, body: &[u8], dictionary: &Dictionary, range: Range<usize>) -> Result<&[u8]> {
        match self {
            PaperView::MultiTree(view) => {
                let tree = dictionary.papers.multi_tree().ok_or_else(|| lacks("a virtual tree"))?;
                view.text(body, tree, dictionary.phrases()?, range)
            }
            PaperView::Range(view) => {
                let model = dictionary.papers.outer().ok_or_else(|| lacks("an outer model"))?;
                view.text(body, model, dictionary.phrases()?, range)
            }
        }
    }
}

/// The number of local rules in a range-coded block, whose body is at the cursor.
pub fn local_rules(cursor: &mut Cursor, text_len: usize) -> Result<usize> {
    Ok(outer::read_counts(cursor, text_len)?.1)
}

#[cold]
fn lacks(what: &str) -> Error {
    Error::damaged(format_args!("a block needs a dictionary with {what}, and its own has none"))
}
