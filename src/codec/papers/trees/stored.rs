//! The stored form of a parse tree: its phrases in order, front-coded against the phrase before.

use super::budget::{MAX_TREE_BYTES, MAX_TREE_DEPTH};
use super::tree::{Tree, common_prefix, postorder};
use crate::codec::bits::varint::Cursor;
use crate::codec::bits::zstd;
use crate::codec::dictionary::phrases::{MAX_PHRASES, Phrases};
use crate::error::{Error, Result};

impl Tree {
    /// The stored form of this tree, for codewords of `width` bits.
    pub(super) fn store(&self, width: u32) -> Vec<u8> {
        let mut dropped = Vec::new();
        let mut added = Vec::new();
        let mut bytes = Vec::new();
        let mut before: &[u8] = &[];
        for phrase in self.phrases() {
            let kept = common_prefix(before, phrase);
            dropped.push((before.len() - kept) as u8);
            added.push((phrase.len() - kept) as u8);
            bytes.extend(&phrase[kept..]);
            before = phrase;
        }
        let mut out = vec![width as u8];
        for column in [dropped, added, bytes] {
            zstd::put_column(&mut out, &column, 19);
        }
        out
    }

    /// Reads a stored tree, and returns its codeword width and its phrases. Decoding does not need the trie.
    pub fn load(cursor: &mut Cursor) -> Result<(u32, Phrases)> {
        let width = cursor.at_most(MAX_PHRASES.ilog2().into(), "the width of a parse tree")? as u32;
        let dropped = zstd::column(cursor, 1 << width)?;
        let added = zstd::column(cursor, 1 << width)?;
        if width == 0 || dropped.is_empty() || dropped.len() != added.len() {
            return Err(Error::damaged("a parse tree is empty, or its columns differ in length"));
        }
        let mut lengths = Vec::with_capacity(added.len());
        let mut len = 0usize;
        let mut total = 0;
        let mut new = 0;
        for (&dropped, &added) in dropped.iter().zip(&added) {
            len = len.checked_sub(dropped.into()).map_or(0, |kept| kept + added as usize);
            total += len;
            new += added as usize;
            if !(1..=MAX_TREE_DEPTH).contains(&len) || total > MAX_TREE_BYTES {
                return Err(Error::damaged("a phrase of a parse tree is empty or too long"));
            }
            lengths.push(len as u16);
        }
        let bytes = zstd::column(cursor, new)?;
        if bytes.len() != new {
            return Err(Error::damaged("a parse tree lacks bytes for its phrases"));
        }
        let phrases = Phrases::with_lengths(&lengths, |offsets, out| {
            let mut before = 0;
            let mut rest = &bytes[..];
            for (bounds, &added) in offsets.windows(2).zip(&added) {
                let start = bounds[0] as usize;
                let end = bounds[1] as usize;
                let tail = end - added as usize;
                out.copy_within(before..before + tail - start, start);
                out[tail..end].copy_from_slice(&rest[..added as usize]);
                before = start;
                rest = &rest[added as usize..];
            }
        });
        // In any other order, a tree made from these phrases would number them differently.
        if !phrases.iter().is_sorted_by(|a, b| postorder(a, b).is_lt()) {
            return Err(Error::damaged("the phrases of a parse tree are out of order"));
        }
        Ok((width, phrases))
    }
}
