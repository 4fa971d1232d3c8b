//! The block coding of the multi-tree code, in which a codeword's meaning depends on the codeword before it.
//!
//! The text is parsed in pieces, each of which starts in the first tree. So a read decodes only the pieces
//! that it overlaps.

use std::ops::Range;

use super::trees::multi::MultiTree;
use crate::codec::bits::list::{self, Form};
use crate::codec::bits::monotone::EliasFanoList;
use crate::codec::bits::packed::{BitWriter, peek};
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::head::{MAX_SHIFT, checkpoints};
use crate::error::{Error, Result};

/// The body for `text`, in pieces of 2^`shift` bytes, or `None` if it has a byte outside the tree's alphabet.
pub fn write(text: &[u8], tree: &MultiTree, shift: u32) -> Option<Vec<u8>> {
    let mut code = BitWriter::default();
    let mut starts = Vec::new();
    let mut count = 0;
    for piece in text.chunks(1 << shift) {
        starts.push(count);
        for token in tree.parse(piece)? {
            code.put(token.codeword.into(), tree.width());
            count += 1;
        }
    }
    let mut out = Vec::new();
    varint::put(&mut out, count.into());
    varint::put(&mut out, shift.into());
    list::put(&mut out, starts.get(1..).unwrap_or_default(), Form::EliasFano);
    out.extend(code.finish());
    Some(out)
}

/// The decoder of one body. It does not borrow the body, so every call must be given the one that was opened.
#[derive(Default)]
pub struct View {
    text_len: usize,
    codewords: usize,
    shift: u32,
    starts: EliasFanoList,
    code_start: usize,
    text: Vec<u8>,
    /// The numbers of the pieces that `text` holds.
    decoded: Range<usize>,
}

impl View {
    pub fn open(&mut self, body: &[u8], text_len: usize) -> Result<()> {
        let mut cursor = Cursor::new(body);
        self.text_len = text_len;
        self.decoded = 0..0;
        self.codewords = cursor.count(text_len, "the number of codewords")?;
        self.shift = cursor.at_most(MAX_SHIFT.into(), "the checkpoint shift")? as u32;
        self.starts.open(body, &mut cursor, checkpoints(text_len, self.shift))?;
        self.code_start = cursor.position();
        Ok(())
    }

    /// Decodes and returns this range of the block's literal text.
    pub fn text(
        &mut self,
        body: &[u8],
        tree: &MultiTree,
        phrases: &Phrases,
        range: Range<usize>,
    ) -> Result<&[u8]> {
        if body.len() - self.code_start != (self.codewords * tree.width() as usize).div_ceil(8) {
            return Err(Error::damaged("a block's length disagrees with its number of codewords"));
        }
        let pieces = range.start >> self.shift..range.end.div_ceil(1 << self.shift);
        if pieces.start < self.decoded.start || pieces.end > self.decoded.end {
            self.decoded = 0..0;
            self.text.clear();
            pieces.clone().try_for_each(|piece| self.append_piece(body, tree, phrases, piece))?;
            self.decoded = pieces;
        }
        let base = self.decoded.start << self.shift;
        Ok(&self.text[range.start - base..range.end - base])
    }

    fn append_piece(&mut self, body: &[u8], tree: &MultiTree, phrases: &Phrases, piece: usize) -> Result<()> {
        let start_of = |piece: usize| match piece.checked_sub(1) {
            None => 0,
            Some(index) if index < self.starts.len() => self.starts.get(body, index) as usize,
            Some(_) => self.codewords,
        };
        let mut next = start_of(piece);
        let last = start_of(piece + 1);
        let end = self.text.len() + (self.text_len - (piece << self.shift)).min(1 << self.shift);
        let code = &body[self.code_start..];
        let width = tree.width() as usize;
        let mut current = 0;
        while self.text.len() < end && next < self.codewords {
            let codeword = peek(code, next * width) as u32 & ((1 << width) - 1);
            let phrase;
            (phrase, current) =
                tree.decode(current, codeword).ok_or_else(|| Error::damaged("a codeword names no phrase"))?;
            self.text.extend_from_slice(phrases.get(phrase));
            next += 1;
        }
        if self.text.len() < end || next != last {
            return Err(Error::damaged("the codewords do not expand to the stated length"));
        }
        self.text.truncate(end);
        Ok(())
    }
}
