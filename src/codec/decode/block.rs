//! A block in memory, from which any range of its own text can be read.

use std::ops::Range;

use super::vf::{self, Scratch, View};
use crate::codec::bits::varint::Cursor;
use crate::codec::bits::zstd;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{Coding, Head, Outline};
use crate::codec::numbers::{MAX_DIGITS, WINDOW};
use crate::codec::papers::multi;
use crate::codec::papers::outer;
use crate::error::{Error, Result};

/// Beyond this, a block is decoded whole only when all of it is asked for.
const LARGE: usize = 4 << 20;
/// The work that a read may spend outside its range. A packer's checkpoints keep it far below this.
const DETOUR: usize = 256 << 10;

/// Keeps its buffers from one block to the next, so that reading allocates nothing.
#[derive(Default)]
pub struct BlockDecoder {
    buffer: Vec<u8>,
    payload: Range<usize>,
    body: Range<usize>,
    pub head: Head,
    pub outline: Outline,
    view: View,
    multi: multi::View,
    outer: outer::View,
    scratch: Scratch,
    /// Where all the own text stands in the scratch, once decoded.
    decoded: Option<Range<usize>>,
    /// How much has been expanded in ranges. Past a point, decoding the rest is cheaper.
    expanded: usize,
    /// What reads have spent beyond [`DETOUR`] each. Without checkpoints, it would grow quadratically.
    wasted: usize,
    /// Its blocks are read here and there, so a few ranges do not mean that the rest will follow.
    pub is_sampled: bool,
}

impl BlockDecoder {
    /// Room for `len` bytes, which the caller fills before calling [`BlockDecoder::open`].
    pub fn buffer(&mut self, len: usize) -> &mut [u8] {
        // The spare bytes keep bit reads near the end on their fast path.
        if self.buffer.len() < len + 8 {
            self.buffer = vec![0; len + len / 4 + 8];
        }
        &mut self.buffer[..len]
    }

    /// Opens the block whose payload is this range of the buffer.
    pub fn open(&mut self, range: Range<usize>) -> Result<()> {
        (self.decoded, self.expanded, self.wasted) = (None, 0, 0);
        let payload = &self.buffer[range.clone()];
        let mut cursor = Cursor::new(payload);
        self.head = Head::read(&mut cursor)?;
        self.outline.read(payload, &mut cursor, &self.head)?;
        let (body, len) = (cursor.rest(), self.outline.own_len);
        self.body = range.start + cursor.position()..range.end;
        self.payload = range;
        match self.head.coding {
            Coding::Stored if body.len() != len => {
                Err(Error::damaged(format_args!("a stored block holds {} bytes, not {len}", body.len())))
            }
            Coding::Hole | Coding::Stored | Coding::Zstd => Ok(()),
            Coding::MultiTree => self.multi.open(body, len),
            Coding::Range => self.outer.open(body, len),
            Coding::Imports | Coding::Direct | Coding::Compact => self.view.open(body, len, self.head.coding),
        }
    }

    /// Opens a payload that is elsewhere in memory.
    pub fn open_copy(&mut self, payload: &[u8]) -> Result<()> {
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

    /// The view and the body, if the block is plain codewords. They spell its text but for any steps.
    pub fn codewords(&self) -> Option<(&View, &[u8])> {
        self.head.coding.is_codewords().then(|| (&self.view, &self.buffer[self.body.clone()]))
    }

    /// Says that most of the block is about to be read, so that the next read decodes it whole.
    pub fn expect_all(&mut self) {
        self.expanded = self.outline.own_len;
    }

    /// Whether the block has been, or is about to be, decoded whole.
    pub fn is_wanted_whole(&self) -> bool {
        self.expanded >= self.outline.own_len / if self.is_sampled { 2 } else { 6 }
    }

    /// This range of the block's own text. A hole has none.
    pub fn own_text(&mut self, phrases: &Phrasebook, range: Range<usize>) -> Result<&[u8]> {
        let (body, len) = (&self.buffer[self.body.clone()], self.outline.own_len);
        if self.decoded.is_none() {
            let dictionary = &phrases.base;
            if phrases.layer.is_some()
                && self.head.coding.uses_phrases()
                && self.head.coding != Coding::Compact
            {
                return Err(Error::damaged("a block's coding cannot use a layer"));
            }
            self.decoded = Some(match self.head.coding {
                Coding::Hole | Coding::Stored => return Ok(&body[range]),
                Coding::MultiTree => {
                    let tree = dictionary.multi_tree().ok_or_else(|| lacks("a virtual tree"))?;
                    return self.multi.text(body, tree, dictionary.phrases()?, range);
                }
                Coding::Range => {
                    let model = dictionary.outer.as_ref().ok_or_else(|| lacks("an outer model"))?;
                    return self.outer.text(body, model, dictionary.phrases()?, range);
                }
                Coding::Zstd => {
                    self.scratch.text.resize(len.max(self.scratch.text.len()), 0);
                    zstd::decompress(body, &mut self.scratch.text[..len])?;
                    0..len
                }
                Coding::Imports | Coding::Direct | Coding::Compact => {
                    let steps = self.view.counts.steps;
                    // Each expansion also pays for the way from its checkpoint.
                    self.expanded += range.len() + 1024;
                    let pays = (!self.is_wanted_whole() || len > LARGE) && self.wasted < 2 * len;
                    if range.len() < len && !range.is_empty() && pays {
                        let mut wider = range.clone();
                        if !steps.is_empty() {
                            wider = range.start / WINDOW * WINDOW..len.min(range.end + MAX_DIGITS + 1);
                        }
                        let found = self.view.expand(body, phrases, wider.clone(), &mut self.scratch)?;
                        self.wasted += (found.start + self.view.counts.spans).saturating_sub(DETOUR);
                        let text = &mut self.scratch.text[found];
                        steps.restore(text);
                        return Ok(&text[range.start - wider.start..][..range.len()]);
                    }
                    let found = self.view.decode(body, phrases, &mut self.scratch)?;
                    steps.restore(&mut self.scratch.text[found.clone()]);
                    found
                }
            });
        }
        let decoded = self.decoded.clone().unwrap_or_default();
        Ok(&self.scratch.text[decoded][range])
    }

    /// Fills `out` with the own text from `at` on. A whole block is decoded in place.
    pub fn read_own(&mut self, phrases: &Phrasebook, at: usize, out: &mut [u8]) -> Result<()> {
        if out.len() == self.outline.own_len
            && self.decoded.is_none()
            && self.counts().is_some_and(|counts| counts.steps.is_empty())
            && (phrases.layer.is_none() || self.head.coding == Coding::Compact)
        {
            return self.view.decode_into(&self.buffer[self.body.clone()], phrases, &mut self.scratch, out);
        }
        out.copy_from_slice(self.own_text(phrases, at..at + out.len())?);
        Ok(())
    }

    /// The newlines before the line mark that is at or before `at`, and where that mark is.
    pub fn mark_at(&self, at: usize) -> (u32, usize) {
        self.mark((at >> self.outline.line_shift).min(self.outline.line_marks.len()))
    }

    /// The same for the last mark that has fewer than `newlines` before it.
    pub fn mark_before(&self, newlines: u32) -> (u32, usize) {
        self.mark(self.outline.line_marks.rank(self.payload(), newlines))
    }

    fn mark(&self, number: usize) -> (u32, usize) {
        let before =
            number.checked_sub(1).map_or(0, |index| self.outline.line_marks.get(self.payload(), index));
        (before, number << self.outline.line_shift)
    }

    /// Checks the newline counts and the text's checksum against all the `text`, copies included.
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
        if !self.outline.copies.is_empty() && crc32fast::hash(text) != self.outline.text_crc {
            return Err(Error::damaged("a block's copies fail their checksum"));
        }
        Ok(())
    }
}

#[cold]
fn lacks(what: &str) -> Error {
    Error::damaged(format_args!("a block needs a dictionary with {what}, and its own has none"))
}

/// What the index keeps about a block: its head, and its number of local rules.
pub fn summarize(payload: &[u8]) -> Result<(Head, u32)> {
    let mut cursor = Cursor::new(payload);
    let head = Head::read(&mut cursor)?;
    let mut outline = Outline::default();
    outline.read(payload, &mut cursor, &head)?;
    let rules = match head.coding {
        Coding::Imports | Coding::Compact => {
            vf::Counts::read(&mut cursor, outline.own_len, head.coding)?.spans
        }
        Coding::Range => outer::read_counts(&mut cursor, outline.own_len)?.1,
        _ => 0,
    };
    Ok((head, rules as u32))
}
