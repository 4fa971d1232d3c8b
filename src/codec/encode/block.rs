//! The stages that every block passes through, whichever codec parses it.
//!
//! [`Block::prepare`] classifies a [`Draft`] and produces the text to parse. A codec turns that text into a
//! [`Body`]. [`Block::finish`] picks the smallest acceptable coding, lays out the payload and verifies it.

use std::borrow::Cow;

use super::classify::{Content, classify};
use crate::codec::bits::zstd;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{BackReference, Coding, Head, MAX_SHIFT, Outline};
use crate::codec::numbers::Fields;

/// In a block of which more than 15/16 is back-references, line marks would be most of the payload. They
/// are then at least 2^13 bytes apart.
const MOSTLY_REFERENCES_SIXTEENTHS: usize = 15;
const MOSTLY_REFERENCES_SHIFT: u32 = 13;
/// Binary data that zstd cannot shrink to 3/4 of its length is not worth parsing.
const PARSED_BINARY_QUARTERS: usize = 3;
/// Codewords allow faster reads than zstd, so binary data keeps them up to 11/10 of zstd's size.
const CODEWORD_ALLOWANCE_TENTHS: usize = 11;
/// Binary data is stored uncompressed unless compression saves 1/64 of it.
const MIN_BINARY_SAVING_DIVISOR: usize = 64;
/// A text block that is nearly all back-references keeps its codewords even if their fixed fields make
/// them this many bytes longer than the literal text.
const FIXED_FIELDS_LEN: usize = 32;

/// A block's text, before it is encoded.
pub struct Draft {
    /// Where the block starts in the archive's text.
    pub start: u64,
    pub text: Vec<u8>,
    /// The ranges of `text` that are stored as back-references, in order.
    pub back_references: Vec<BackReference>,
}

/// A block's literal text in one of the codings.
pub struct Body {
    pub coding: Coding,
    pub bytes: Vec<u8>,
    /// The block's line marks are 2^`shift` bytes apart.
    pub shift: u32,
}

impl Body {
    fn zstd(literal: &[u8], level: i32) -> Body {
        Body { coding: Coding::Zstd, bytes: zstd::compress(literal, level), shift: MAX_SHIFT }
    }

    fn stored(literal: &[u8], shift: u32) -> Body {
        Body { coding: Coding::Stored, bytes: literal.to_vec(), shift }
    }
}

impl Draft {
    /// The bytes of the block that are not back-references.
    pub fn literal_text(&self) -> Cow<'_, [u8]> {
        if self.back_references.is_empty() {
            return Cow::Borrowed(&self.text);
        }
        let mut literal = Vec::with_capacity(self.literal_len());
        let mut end = 0;
        for reference in &self.back_references {
            literal.extend_from_slice(&self.text[end..reference.at]);
            end = reference.at + reference.len;
        }
        literal.extend_from_slice(&self.text[end..]);
        Cow::Owned(literal)
    }

    /// The length of the literal text.
    pub fn literal_len(&self) -> usize {
        self.text.len() - self.referenced_len()
    }

    fn referenced_len(&self) -> usize {
        self.back_references.iter().map(|reference| reference.len).sum()
    }

    /// The payload of a block frame. `dictionary` is recorded only if the body's coding uses one.
    fn payload(&self, body: &Body, dictionary: u32) -> Vec<u8> {
        let is_mostly_references =
            self.referenced_len() > self.text.len() / 16 * MOSTLY_REFERENCES_SIXTEENTHS;
        let shift = if is_mostly_references { body.shift.max(MOSTLY_REFERENCES_SHIFT) } else { body.shift };
        let mut outline = Vec::new();
        let newlines = Outline::write(&mut outline, self.start, &self.text, &self.back_references, shift);
        let head = Head {
            start: self.start,
            len: self.text.len() as u64,
            newlines,
            coding: body.coding,
            dictionary: if body.coding.uses_phrases() { dictionary } else { 0 },
        };
        let mut payload = Vec::with_capacity(size_of::<Head>() + outline.len() + body.bytes.len());
        head.write(&mut payload);
        payload.extend_from_slice(&outline);
        payload.extend_from_slice(&body.bytes);
        payload
    }

    /// The payload with the literal text compressed by zstd, which needs no dictionary.
    pub fn with_zstd(&self, level: i32) -> Vec<u8> {
        self.payload(&Body::zstd(&self.literal_text(), level), 0)
    }

    /// The payload with the literal text uncompressed.
    pub(super) fn uncompressed(&self) -> Vec<u8> {
        self.payload(&Body::stored(&self.literal_text(), MAX_SHIFT), 0)
    }
}

/// A block that is ready to be parsed.
pub(super) struct Block<'a> {
    pub draft: &'a Draft,
    /// The literal text after any delta coding, or `None` if the block is not worth parsing.
    pub text: Option<Cow<'a, [u8]>>,
    /// The numeric fields that are delta-coded in `text`.
    pub deltas: Fields,
    /// For binary data: the zstd body that the codewords have to compete with.
    zstd: Option<Body>,
    zstd_level: i32,
}

impl<'a> Block<'a> {
    /// Classifies the block. If it is text, the numbers in `fields` are delta-coded where that pays.
    pub fn prepare(draft: &'a Draft, fields: Fields, zstd_level: i32) -> Block<'a> {
        let literal = draft.literal_text();
        let mut block = Block { draft, text: None, deltas: Fields::default(), zstd: None, zstd_level };
        match classify(&draft.text) {
            Content::Text => match fields.to_deltas(&literal) {
                Some(delta_coded) => {
                    block.text = Some(Cow::Owned(delta_coded));
                    block.deltas = fields;
                }
                None => block.text = Some(literal),
            },
            Content::Binary => {
                let zstd = Body::zstd(&literal, zstd_level);
                if zstd.bytes.len() <= literal.len() / 4 * PARSED_BINARY_QUARTERS {
                    block.text = Some(literal);
                }
                block.zstd = Some(zstd);
            }
            Content::Incompressible => block.zstd = Some(Body::zstd(&literal, 1)),
        }
        block
    }

    /// The text to parse, which is empty if the block is not worth parsing.
    pub fn text(&self) -> &[u8] {
        self.text.as_deref().unwrap_or_default()
    }

    /// The bytes of memory that the block holds, its draft included.
    pub fn memory(&self) -> usize {
        let text = if let Some(Cow::Owned(text)) = &self.text { text.len() } else { 0 };
        self.draft.text.len() + text + self.zstd.as_ref().map_or(0, |body| body.bytes.len())
    }

    /// The block's payload, given the body that a codec made of its text with dictionary `number`. Text that
    /// turns out to be incompressible is stored with line marks every 2^`shift` bytes.
    ///
    /// People delete their originals, so the payload is decoded with `phrases` and compared with the text.
    /// The result is `None` if they differ.
    pub fn finish(
        self,
        codewords: Option<Body>,
        shift: u32,
        (number, phrases): (u32, &Phrasebook),
        decoder: &mut BlockDecoder,
    ) -> Option<Vec<u8>> {
        let literal = match self.text {
            Some(text) if self.deltas.is_empty() => text,
            _ => self.draft.literal_text(),
        };
        let (body, max_len) = match self.zstd {
            None => (
                codewords.unwrap_or_else(|| Body::zstd(&literal, self.zstd_level)),
                self.draft.text.len().min(literal.len() + FIXED_FIELDS_LEN),
            ),
            Some(zstd) => (
                codewords
                    .filter(|body| body.bytes.len() / CODEWORD_ALLOWANCE_TENTHS * 10 < zstd.bytes.len())
                    .unwrap_or(zstd),
                literal.len() - literal.len() / MIN_BINARY_SAVING_DIVISOR,
            ),
        };
        let body = if body.bytes.len() < max_len { body } else { Body::stored(&literal, shift) };
        let payload = self.draft.payload(&body, number);
        decoder.open_payload(&payload).ok()?;
        let decoded = decoder.literal_text(phrases, 0..literal.len()).ok()?;
        (decoded == &literal[..]).then_some(payload)
    }
}
