//! The first stage of the pipeline: cuts the text of all files into blocks.

use std::rc::Rc;

use super::choice::DictionaryChoice;
use super::meter::Meter;
use super::workers::{Item, Workers};
use crate::codec::encode::classify::has_many_controls;
use crate::codec::encode::coder::Draft;
use crate::codec::head::{BackReference, Head, MAX_TARGET_LEN, MAX_TEXT_LEN, MIN_REFERENCE_LEN};
use crate::error::{Error, Result};
use crate::format::sink::Sink;
use crate::search::index::builder::IndexBuilder;
use crate::write::config::settings::Settings;
use crate::write::contents::content::FilePiece;
use crate::write::output::file::Output;

/// A file of at least this length is classified as text or binary, and shares no block with the other kind.
const CLASSIFIED_LEN: usize = 4096;

/// The target of a back-reference: an offset in the archive's text, within the literal text of block number
/// `block`.
#[derive(Clone, Copy)]
pub struct ReferenceTarget {
    pub offset: u64,
    pub block: u64,
}

/// Cuts text into blocks. A block is passed on only once another byte follows it, so that a file's `Close`
/// event comes before its last block.
pub struct Encoder<'a> {
    choice: DictionaryChoice<'a>,
    index: Option<IndexBuilder>,
    block_len: usize,
    early_end_len: Option<usize>,
    /// Where the current block starts in the archive's text.
    start: u64,
    /// The text of the current block. It is empty if the block is a hole.
    text: Vec<u8>,
    /// The length of the current block, if it is a hole.
    zeros: u64,
    /// Whether the last file that was classified is text.
    is_text: bool,
    /// The back-references that the caller gave for the current block, each with the number of its target's
    /// block. If there are any, they cover the whole block.
    known: Vec<(BackReference, u64)>,
}

impl<'a> Encoder<'a> {
    pub fn new(
        sink: Sink<Output<'a>>,
        index: Option<IndexBuilder>,
        settings: Settings,
        meter: Rc<Meter>,
    ) -> Encoder<'a> {
        Encoder {
            start: sink.layout().text_len(),
            choice: DictionaryChoice::new(Workers::new(sink, settings, meter), settings),
            index,
            block_len: settings.block_len,
            early_end_len: settings.early_end_len,
            text: Vec::new(),
            zeros: 0,
            is_text: true,
            known: Vec::new(),
        }
    }

    pub fn dictionaries(&mut self) -> &mut DictionaryChoice<'a> {
        &mut self.choice
    }

    /// The offset of the next byte in the archive's text.
    pub fn position(&self) -> u64 {
        self.start + self.text.len() as u64 + self.zeros
    }

    /// Adds an item, which will be written before the current block.
    pub fn push(&mut self, item: Item) -> Result<()> {
        self.choice.push(item)
    }

    /// Ends the current block early if that suits the next file, which starts with `head`.
    pub fn begin_file(&mut self, head: &[u8]) -> Result<()> {
        // A file that spans fewer blocks has to import its phrases fewer times.
        if self.early_end_len.is_some_and(|len| self.text.len() >= len)
            && self.text.len() + head.len() > self.block_len
        {
            self.cut()?;
        }
        if head.len() >= CLASSIFIED_LEN {
            let is_text = !has_many_controls(&head[..CLASSIFIED_LEN]);
            if std::mem::replace(&mut self.is_text, is_text) != is_text {
                self.cut()?;
            }
        }
        Ok(())
    }

    fn check_text_limit(&self, len: u64) -> Result<()> {
        if len > MAX_TEXT_LEN - self.position() {
            return Err(Error::invalid("the total length of the files exceeds the format's limit"));
        }
        Ok(())
    }

    /// Adds bytes that the archive already holds at `target`, as a back-reference. Such text gets long blocks
    /// of its own, because a block of back-references costs about the same at any length.
    pub fn write_back_reference(&mut self, bytes: &[u8], target: ReferenceTarget) -> Result<()> {
        self.check_text_limit(bytes.len() as u64)?;
        if self.known.is_empty() || self.text.len() + bytes.len() > MAX_TARGET_LEN {
            self.cut()?;
        }
        match self.known.last_mut() {
            Some((last, block))
                if (last.target + last.len as u64, *block) == (target.offset, target.block) =>
            {
                last.len += bytes.len()
            }
            _ => self.known.push((
                BackReference {
                    at: self.text.len(),
                    len: bytes.len(),
                    target: target.offset,
                    literal_before: 0,
                },
                target.block,
            )),
        }
        self.text.extend_from_slice(bytes);
        Ok(())
    }

    /// Adds text or a run of zeros.
    pub fn write(&mut self, piece: FilePiece) -> Result<()> {
        self.check_text_limit(piece.len())?;
        match piece {
            FilePiece::Zeros(len) => {
                if self.zeros == 0 {
                    self.cut()?;
                }
                self.zeros += len;
            }
            FilePiece::Data(mut bytes) => {
                while !bytes.is_empty() {
                    if self.zeros > 0 || self.text.len() == self.block_len || !self.known.is_empty() {
                        self.cut()?;
                    }
                    let free = self.block_len - self.text.len();
                    let (fitting, rest) = bytes.split_at(bytes.len().min(free));
                    self.text.reserve_exact(free);
                    self.text.extend_from_slice(fitting);
                    bytes = rest;
                }
            }
        }
        Ok(())
    }

    /// Encodes all remaining text, and returns the sink so that the index can be written.
    pub fn finish(mut self) -> Result<Sink<Output<'a>>> {
        self.cut()?;
        let mut sink = self.choice.finish()?;
        if let Some(mut index) = self.index {
            index.end_page();
            sink.filters(index.pages)?;
        }
        Ok(sink)
    }

    /// Ends the current block and passes it on.
    fn cut(&mut self) -> Result<()> {
        let start = self.start;
        let end = self.position();
        self.start = end;
        if let Some(index) = &mut self.index {
            match self.zeros {
                // The filters of their targets already cover these back-references.
                0 if !self.known.is_empty() => index.write_padding(start, &self.text),
                0 => index.write(start, &self.text),
                len => index.write_zeros(start, len),
            }
            for page in index.pages.drain(..) {
                self.choice.push(Item::Filters(page))?;
            }
        }
        if self.zeros > 0 {
            self.choice.push(Item::Block(Head::hole(start, std::mem::take(&mut self.zeros))))
        } else if end > start {
            let mut text = std::mem::take(&mut self.text);
            text.shrink_to_fit();
            let back_references = self
                .known
                .drain(..)
                .map(|known| known.0)
                .filter(|reference| reference.len >= MIN_REFERENCE_LEN)
                .collect();
            self.choice.push(Item::Text(Draft { start, text, back_references }))
        } else {
            Ok(())
        }
    }
}
