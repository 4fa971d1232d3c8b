//! The fields of a block that do not depend on its coding: its head, its line marks and its back-references.

use super::bits::list::{self, Form};
use super::bits::monotone::EliasFanoList;
use super::bits::varint::{self, Cursor};
use crate::error::{Error, Result};

/// The most text in a block that is not a hole.
pub const MAX_BLOCK_LEN: usize = 128 << 20;
/// The most text in an archive, so that any offset also fits a signed 64-bit number.
pub const MAX_TEXT_LEN: u64 = i64::MAX as u64;
/// The shortest back-reference. Each can make a reader open one more block, and this limit and the next two
/// bound that work for each byte of text.
pub const MIN_REFERENCE_LEN: usize = 256;
/// The most text in a block that back-references point into.
pub const MAX_TARGET_LEN: usize = 1 << 20;
/// The longest frame of a block that back-references point into.
pub const MAX_TARGET_FRAME: u32 = 4 << 20;

/// Checkpoints and line marks are at most `1 << MAX_SHIFT` bytes apart.
pub const MAX_SHIFT: u32 = 30;

/// How many checkpoints a text has: one for each multiple of the interval inside it.
pub fn checkpoints(text_len: usize, shift: u32) -> usize {
    text_len.saturating_sub(1) >> shift
}

/// How a block's literal text is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Coding {
    /// Zero bytes, with no body.
    #[default]
    Hole = 0,
    Stored = 1,
    Zstd = 2,
    /// Codewords for imported phrases and spans.
    Imports = 3,
    /// Codewords that are phrase numbers.
    Direct = 4,
    /// Codewords of the multi-tree code.
    MultiTree = 5,
    /// Phrases and spans under the range coder.
    Range = 6,
    /// Like `Imports`, with shorter lists, and optionally with delta-coded numbers.
    Compact = 7,
}

impl Coding {
    pub fn from_byte(byte: u8) -> Result<Coding> {
        [
            Coding::Hole,
            Coding::Stored,
            Coding::Zstd,
            Coding::Imports,
            Coding::Direct,
            Coding::MultiTree,
            Coding::Range,
            Coding::Compact,
        ]
        .into_iter()
        .find(|&coding| coding as u8 == byte)
        .ok_or_else(|| Error::unsupported(format_args!("block coding {byte}")))
    }

    /// Whether its body is plain codewords.
    pub fn is_codewords(self) -> bool {
        matches!(self, Coding::Imports | Coding::Direct | Coding::Compact)
    }

    /// Whether blocks of this coding need a dictionary.
    pub fn uses_phrases(self) -> bool {
        !matches!(self, Coding::Hole | Coding::Stored | Coding::Zstd)
    }
}

/// The fields that start a block. The rest of the block does not depend on where it is in the archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// Where the block's text starts in the text of the whole archive.
    pub start: u64,
    pub len: u64,
    pub newlines: u32,
    pub coding: Coding,
    /// Counts from 1; 0 stands for the 256 single bytes.
    pub dictionary: u32,
}

impl Head {
    pub fn end(&self) -> u64 {
        self.start + self.len
    }

    pub fn range(&self) -> std::ops::Range<u64> {
        self.start..self.end()
    }

    /// The payload of a hole.
    pub fn hole(start: u64, len: u64) -> Vec<u8> {
        let mut payload = Vec::new();
        Head { start, len, ..Head::default() }.write(&mut payload);
        payload
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        varint::put(out, self.start);
        self.write_unplaced(out);
    }

    /// A block's `payload` with this head in place of its own.
    pub fn replace_in(&self, payload: &[u8]) -> Result<Vec<u8>> {
        let mut cursor = Cursor::new(payload);
        let mut moved = Vec::with_capacity(payload.len() + 16);
        Head::read(&mut cursor)?;
        self.write(&mut moved);
        moved.extend_from_slice(cursor.rest());
        Ok(moved)
    }

    /// Writes all the fields except the start, which the index implies.
    pub fn write_unplaced(&self, out: &mut Vec<u8>) {
        for field in [self.coding as u64, self.len, self.newlines.into(), self.dictionary.into()] {
            varint::put(out, field);
        }
    }

    pub fn read(cursor: &mut Cursor) -> Result<Head> {
        let start = cursor.at_most(MAX_TEXT_LEN, "a block's start")?;
        Head::read_unplaced(cursor, start)
    }

    pub fn read_unplaced(cursor: &mut Cursor, start: u64) -> Result<Head> {
        let coding = Coding::from_byte(cursor.byte()?)?;
        let hole = coding == Coding::Hole;
        let room = MAX_TEXT_LEN.saturating_sub(start);
        let len =
            cursor.at_most(if hole { room } else { room.min(MAX_BLOCK_LEN as u64) }, "a block's length")?;
        if len == 0 {
            return Err(Error::damaged("a block is empty"));
        }
        let newlines = cursor.at_most(if hole { 0 } else { len }, "a block's newline count")? as u32;
        let most = if coding.uses_phrases() { u32::MAX } else { 0 };
        let dictionary = cursor.at_most(most.into(), "a block's dictionary number")? as u32;
        Ok(Head { start, len, newlines, coding, dictionary })
    }
}

/// A range of a block whose bytes are stored as a reference to the literal text of an earlier block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BackReference {
    /// Where it starts in the block.
    pub at: usize,
    pub len: usize,
    /// Where its bytes start in the text of the whole archive.
    pub target: u64,
    /// The literal bytes of the block that precede it.
    pub literal_before: usize,
}

/// The fields between a block's head and its body.
#[derive(Default)]
pub struct Outline {
    /// The newlines before each multiple of 2^`line_shift` bytes.
    pub line_marks: EliasFanoList,
    pub line_shift: u32,
    pub back_references: Vec<BackReference>,
    /// The CRC-32 of the block's text with its back-references resolved. Only a block with back-references
    /// has one.
    pub text_crc: u32,
    /// The length of the literal text, which is what the body holds.
    pub literal_len: usize,
    /// Where the back-references start in the payload.
    references_start: usize,
}

impl Outline {
    /// Appends the outline of the block at `start`, and returns its number of newlines.
    pub fn write(
        out: &mut Vec<u8>,
        start: u64,
        text: &[u8],
        back_references: &[BackReference],
        line_shift: u32,
    ) -> u32 {
        let marks = list::running_sum(
            text.chunks(1 << line_shift).map(|piece| memchr::memchr_iter(b'\n', piece).count() as u32),
        );
        varint::put(out, line_shift.into());
        let (&newlines, marks) = marks.split_last().expect("a block is not empty");
        list::put(out, marks, Form::EliasFano);
        varint::put(out, back_references.len() as u64);
        if !back_references.is_empty() {
            out.extend(crc32fast::hash(text).to_le_bytes());
        }
        Outline::write_references(out, start, back_references);
        newlines
    }

    fn write_references(out: &mut Vec<u8>, start: u64, back_references: &[BackReference]) {
        let (mut end, mut target_end) = (0, start);
        for reference in back_references {
            varint::put(out, (reference.at - end) as u64);
            varint::put(out, reference.len as u64);
            varint::put_signed(out, reference.target.wrapping_sub(target_end) as i64);
            (end, target_end) = (reference.at + reference.len, reference.target + reference.len as u64);
        }
    }

    /// Rewrites a block's `payload` with another head, and with the target of each back-reference mapped by
    /// `moved`.
    pub fn move_targets(
        payload: &[u8],
        head: Head,
        mut moved: impl FnMut(u64) -> Result<u64>,
    ) -> Result<Vec<u8>> {
        let mut cursor = Cursor::new(payload);
        let old = Head::read(&mut cursor)?;
        let start = cursor.position();
        let mut outline = Outline::default();
        let mut out = Vec::new();
        outline.read(payload, &mut cursor, &old)?;
        for reference in &mut outline.back_references {
            reference.target = moved(reference.target)?;
        }
        head.write(&mut out);
        out.extend_from_slice(&payload[start..outline.references_start]);
        Outline::write_references(&mut out, head.start, &outline.back_references);
        out.extend_from_slice(cursor.rest());
        Ok(out)
    }

    /// Reads the outline at the cursor, which is in `payload` just after `head`.
    pub fn read(&mut self, payload: &[u8], cursor: &mut Cursor, head: &Head) -> Result<()> {
        self.back_references.clear();
        self.literal_len = 0;
        self.references_start = cursor.position();
        if head.coding == Coding::Hole {
            self.line_marks.open(payload, cursor, 0)?;
            return cursor.end();
        }
        let len = head.len as usize;
        self.line_shift = cursor.at_most(MAX_SHIFT.into(), "the line shift")? as u32;
        self.line_marks.open(payload, cursor, checkpoints(len, self.line_shift))?;
        let back_references = cursor.count(len / MIN_REFERENCE_LEN, "the number of back-references")?;
        if back_references > 0 {
            self.text_crc = u32::from_le_bytes(cursor.array()?);
        }
        self.references_start = cursor.position();
        let (mut end, mut target_end, mut copied) = (0, head.start, 0);
        for _ in 0..back_references {
            let at = end + cursor.count(len - end, "the gap before a back-reference")?;
            let reference_len = cursor.count(len - at, "a back-reference's length")?;
            let target = target_end.wrapping_add_signed(cursor.signed()?);
            target_end = target.saturating_add(reference_len as u64);
            if reference_len < MIN_REFERENCE_LEN || target_end > head.start {
                return Err(Error::damaged(
                    "a back-reference is too short, or does not point to an earlier block",
                ));
            }
            self.back_references.push(BackReference {
                at,
                len: reference_len,
                target,
                literal_before: at - copied,
            });
            (end, copied) = (at + reference_len, copied + reference_len);
        }
        self.literal_len = len - copied;
        Ok(())
    }

    /// Where the text at offset `at` of the block is stored, and the length of the run that continues there.
    #[inline]
    pub fn origin(&self, at: usize) -> (Origin, usize) {
        origin(&self.back_references, self.literal_len, at)
    }
}

/// Where the text at offset `at` is stored, in a block with these back-references and this much literal text.
/// Also returns the length of the run that continues there.
#[inline]
pub fn origin(references: &[BackReference], literal_len: usize, at: usize) -> (Origin, usize) {
    let next = references.partition_point(|reference| reference.at + reference.len <= at);
    match references.get(next) {
        Some(reference) if reference.at <= at => {
            let skipped = at - reference.at;
            (Origin::BackReference(reference.target + skipped as u64), reference.len - skipped)
        }
        Some(reference) => {
            (Origin::Literal(reference.literal_before - (reference.at - at)), reference.at - at)
        }
        None => {
            let literal =
                references.last().map_or(at, |last| last.literal_before + at - (last.at + last.len));
            (Origin::Literal(literal), literal_len - literal)
        }
    }
}

/// Where some of a block's text is stored.
pub enum Origin {
    /// At this offset of the block's literal text.
    Literal(usize),
    /// At this offset of the whole archive's text.
    BackReference(u64),
}
