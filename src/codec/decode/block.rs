//! Decodes the literal text of a block of any coding: all of it, or any range.

use std::ops::Range;

use super::papers::{self, PaperView};
use super::vf::{self, Scratch, View};
use crate::codec::bits::varint::Cursor;
use crate::codec::bits::zstd;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{Coding, Head, Outline};
use crate::codec::numbers::{MAX_DIGITS, WINDOW};
use crate::error::{Error, Result};

/// A block with more text than this is decoded whole only when all of it is wanted.
pub const MAX_WHOLE_LEN: usize = 4 << 20;
/// Besides its own bytes, a range costs about as much as this many, for the way from its checkpoint.
pub const RANGE_OVERHEAD: usize = 1024;
/// The bytes that a range may decode outside itself. The checkpoints that `pack` writes keep it far below
/// this.
const MAX_DETOUR: usize = 256 << 10;

/// Whether to decode all `len` bytes of a block, when ranges of `wanted` bytes in all are needed. Decoding
/// whole is about twice as fast for each byte, and also serves the next read of the same block.
pub fn is_worth_decoding_whole(wanted: usize, len: usize) -> bool {
    wanted >= len || (wanted >= len / 4 && len <= MAX_WHOLE_LEN)
}

/// Holds one block at a time. It keeps its buffers for the next, so that reading allocates nothing.
#[derive(Default)]
pub struct BlockDecoder {
    buffer: Vec<u8>,
    payload: Range<usize>,
    body: Range<usize>,
    pub head: Head,
    pub outline: Outline,
    view: View,
    papers: PaperView,
    scratch: Scratch,
    /// Where the literal text is in the scratch buffer, once it has been decoded whole.
    decoded: Option<Range<usize>>,
    /// What ranges have decoded beyond [`MAX_DETOUR`] each. In a block without checkpoints, reading all the
    /// ranges would take quadratic time, so the block is decoded whole once this reaches twice its length.
    wasted: usize,
}

impl BlockDecoder {
    /// A buffer of `len` bytes, which the caller fills before calling [`BlockDecoder::open`].
    pub fn buffer(&mut self, len: usize) -> &mut [u8] {
        // The spare bytes keep bit reads near the end on their fast path.
        if self.buffer.len() < len + 8 {
            self.buffer = vec![0; len + len / 4 + 8];
        }
        &mut self.buffer[..len]
    }

    /// Opens the block whose payload is this range of the buffer.
    pub fn open(&mut self, range: Range<usize>) -> Result<()> {
        self.decoded = None;
        self.wasted = 0;
        let payload = &self.buffer[range.clone()];
        let mut cursor = Cursor::new(payload);
        self.head = Head::read(&mut cursor)?;
        self.outline.read(payload, &mut cursor, &self.head)?;
        let body = cursor.rest();
        let len = self.outline.literal_len;
        self.body = range.start + cursor.position()..range.end;
        self.payload = range;
        match self.head.coding {
            Coding::Stored if body.len() != len => {
                Err(Error::damaged(format_args!("a stored block holds {} bytes, not {len}", body.len())))
            }
            Coding::Hole | Coding::Stored | Coding::Zstd => Ok(()),
            Coding::MultiTree | Coding::Range => self.papers.open(self.head.coding, body, len),
            Coding::Imports | Coding::Direct | Coding::Compact => self.view.open(body, len, self.head.coding),
        }
    }

    /// Opens a payload that is elsewhere in memory.
    pub fn open_payload(&mut self, payload: &[u8]) -> Result<()> {
        self.buffer(payload.len()).copy_from_slice(payload);
        self.open(0..payload.len())
    }

    pub fn payload(&self) -> &[u8] {
        &self.buffer[self.payload.clone()]
    }

    /// The counts of a block that is plain codewords.
    pub fn counts(&self) -> Option<vf::Counts> {
        self.head.coding.is_codewords().then_some(self.view.counts)
    }

    /// The view and the body, if the block is plain codewords. They expand to its literal text, except that
    /// any delta-coded numbers are still deltas.
    pub fn codewords(&self) -> Option<(&View, &[u8])> {
        self.head.coding.is_codewords().then(|| (&self.view, &self.buffer[self.body.clone()]))
    }

    /// Decodes all the literal text. Until another block is opened, any range is then a slice of it.
    pub fn decode_whole(&mut self, phrases: &Phrasebook) -> Result<()> {
        self.literal_text(phrases, 0..self.outline.literal_len).map(drop)
    }

    /// This range of the block's literal text. A hole has none.
    pub fn literal_text(&mut self, phrases: &Phrasebook, range: Range<usize>) -> Result<&[u8]> {
        if let Some(decoded) = self.decoded.clone() {
            return Ok(&self.scratch.text[decoded][range]);
        }
        let coding = self.head.coding;
        if phrases.layer.is_some() && coding.uses_phrases() && coding != Coding::Compact {
            return Err(Error::damaged("a block's coding cannot use a layer"));
        }
        let body = &self.buffer[self.body.clone()];
        let len = self.outline.literal_len;
        let decoded = match coding {
            Coding::Hole | Coding::Stored => return Ok(&body[range]),
            Coding::MultiTree | Coding::Range => return self.papers.text(body, &phrases.base, range),
            Coding::Zstd => {
                self.scratch.text.resize(len.max(self.scratch.text.len()), 0);
                zstd::decompress(body, &mut self.scratch.text[..len])?;
                0..len
            }
            Coding::Imports | Coding::Direct | Coding::Compact => {
                let deltas = self.view.counts.deltas;
                if !range.is_empty() && !is_worth_decoding_whole(range.len(), len) && self.wasted < 2 * len {
                    // Undoing deltas needs the start of their window, and the end of the last number.
                    let mut wider = range.clone();
                    if !deltas.is_empty() {
                        wider = range.start / WINDOW * WINDOW..len.min(range.end + MAX_DIGITS + 1);
                    }
                    let found = self.view.expand(body, phrases, wider.clone(), &mut self.scratch)?;
                    self.wasted += (found.start + self.view.counts.spans).saturating_sub(MAX_DETOUR);
                    let text = &mut self.scratch.text[found];
                    deltas.restore(text);
                    return Ok(&text[range.start - wider.start..][..range.len()]);
                }
                let found = self.view.decode(body, phrases, &mut self.scratch)?;
                deltas.restore(&mut self.scratch.text[found.clone()]);
                found
            }
        };
        self.decoded = Some(decoded.clone());
        Ok(&self.scratch.text[decoded][range])
    }

    /// Fills `out` with the literal text from `at` on. If that is all of it, it is decoded straight into
    /// `out`.
    pub fn read_literal(&mut self, phrases: &Phrasebook, at: usize, out: &mut [u8]) -> Result<()> {
        if out.len() == self.outline.literal_len
            && self.decoded.is_none()
            && self.counts().is_some_and(|counts| counts.deltas.is_empty())
            && (phrases.layer.is_none() || self.head.coding == Coding::Compact)
        {
            return self.view.decode_into(&self.buffer[self.body.clone()], phrases, &mut self.scratch, out);
        }
        out.copy_from_slice(self.literal_text(phrases, at..at + out.len())?);
        Ok(())
    }

    /// Finds the last line mark at or before offset `at`. Returns the newlines before the mark, and its
    /// offset.
    pub fn mark_at(&self, at: usize) -> (u32, usize) {
        self.mark((at >> self.outline.line_shift).min(self.outline.line_marks.len()))
    }

    /// Finds the last line mark with fewer than `newlines` before it. Returns that count, and its offset.
    pub fn mark_before(&self, newlines: u32) -> (u32, usize) {
        self.mark(self.outline.line_marks.rank(self.payload(), newlines))
    }

    fn mark(&self, number: usize) -> (u32, usize) {
        let before =
            number.checked_sub(1).map_or(0, |index| self.outline.line_marks.get(self.payload(), index));
        (before, number << self.outline.line_shift)
    }

    /// Checks the newline counts and the text's checksum against `text`, with its back-references resolved.
    pub fn check_text(&self, text: &[u8]) -> Result<()> {
        let mut newlines = 0;
        for (number, piece) in text.chunks(1 << self.outline.line_shift).enumerate() {
            if self.mark(number).0 != newlines {
                return Err(Error::damaged("a line mark disagrees with the text"));
            }
            newlines += memchr::memchr_iter(b'\n', piece).count() as u32;
        }
        if newlines != self.head.newlines {
            return Err(Error::damaged(format_args!(
                "a block has {newlines} newlines, not {}",
                self.head.newlines
            )));
        }
        if !self.outline.back_references.is_empty() && crc32fast::hash(text) != self.outline.text_crc {
            return Err(Error::damaged("a block's back-references fail their checksum"));
        }
        Ok(())
    }
}

/// What the index keeps about a block: its head, and its number of local rules.
pub fn summarize(payload: &[u8]) -> Result<(Head, u32)> {
    let mut cursor = Cursor::new(payload);
    let head = Head::read(&mut cursor)?;
    let mut outline = Outline::default();
    outline.read(payload, &mut cursor, &head)?;
    let rules = match head.coding {
        Coding::Imports | Coding::Compact => {
            vf::Counts::read(&mut cursor, outline.literal_len, head.coding)?.spans
        }
        Coding::Range => papers::local_rules(&mut cursor, outline.literal_len)?,
        _ => 0,
    };
    Ok((head, rules as u32))
}
