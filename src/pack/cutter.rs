//! Cuts the text of all files into blocks.

use super::copies::Finder;
use super::director::Director;
use super::pipeline::Item;
use super::settings::Settings;
use crate::block::coder::Draft;
use crate::block::head::{Coding, Head, MAX_TEXT_LEN};
use crate::block::survey::{Sort, survey};
use crate::error::{Error, Result};

/// A file this long does not share a block with files of another sort.
const OWN_SORT: usize = 4096;

/// A block is passed on only once a byte follows it, so that a file's `Close` precedes its last block.
pub struct Cutter<'a> {
    pub director: Director<'a>,
    block_len: usize,
    finder: Finder,
    start: u64,
    /// What has not been passed on: text, or else zeros.
    text: Vec<u8>,
    zeros: u64,
    is_text: bool,
}

impl<'a> Cutter<'a> {
    /// `start` is the length of the text already in the archive.
    pub fn new(director: Director<'a>, settings: &Settings, start: u64) -> Cutter<'a> {
        let finder = Finder::new(settings.chunks, settings.min_share);
        Cutter {
            director,
            block_len: settings.block_len,
            finder,
            start,
            text: Vec::new(),
            zeros: 0,
            is_text: true,
        }
    }

    /// Where the next byte will stand in the archive's text.
    pub fn position(&self) -> u64 {
        self.start + self.text.len() as u64 + self.zeros
    }

    /// Makes the blocks from here on this long.
    pub fn set_block_len(&mut self, len: usize) -> Result<()> {
        if std::mem::replace(&mut self.block_len, len) == len { Ok(()) } else { self.cut() }
    }

    /// Prepares for a file that starts with `head`.
    pub fn begin_file(&mut self, head: &[u8]) -> Result<()> {
        if head.len() >= OWN_SORT {
            let is_text = survey(&head[..OWN_SORT]) == Sort::Text;
            if std::mem::replace(&mut self.is_text, is_text) != is_text {
                self.cut()?;
            }
        }
        Ok(())
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.check_room(bytes.len() as u64)?;
        while !bytes.is_empty() {
            if self.zeros > 0 || self.text.len() == self.block_len {
                self.cut()?;
            }
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(self.block_len - self.text.len()));
            self.text.reserve_exact(self.block_len - self.text.len());
            self.text.extend_from_slice(piece);
        }
        Ok(())
    }

    pub fn write_zeros(&mut self, len: u64) -> Result<()> {
        self.check_room(len)?;
        if len > 0 && self.zeros == 0 {
            self.cut()?;
        }
        self.zeros += len;
        Ok(())
    }

    fn check_room(&self, len: u64) -> Result<()> {
        if len > MAX_TEXT_LEN - self.position() {
            return Err(Error::invalid("the files are longer together than the format's limit"));
        }
        Ok(())
    }

    /// Passes on what has been written.
    pub fn cut(&mut self) -> Result<()> {
        let (start, end) = (self.start, self.position());
        self.start = end;
        if self.zeros > 0 {
            let mut payload = Vec::new();
            Head { start, len: std::mem::take(&mut self.zeros), coding: Coding::Hole, ..Head::default() }
                .write(&mut payload);
            self.director.push(Item::Block(payload))
        } else if end > start {
            let mut text = std::mem::take(&mut self.text);
            text.shrink_to_fit();
            let copies = self.finder.copies(start, &text);
            self.director.push_text(Draft { start, text, copies })
        } else {
            Ok(())
        }
    }
}
