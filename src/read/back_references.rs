//! Fetches the text that back-references point to.
//!
//! Callers collect the back-references first and sort them by target. Each target block is then opened
//! once, and each dictionary is needed for one consecutive run of them.

use std::ops::Range;
use std::sync::Arc;

use super::archive::Archive;
use super::cache::{Cached, Key};
use super::index::BlockRef;
use super::open_block::OpenBlock;
use crate::codec::decode::block::{RANGE_OVERHEAD, is_worth_decoding_whole};
use crate::codec::head::{BackReference, Coding, MAX_TARGET_FRAME, MAX_TARGET_LEN, Origin, origin};
use crate::error::{Error, Result, Within};

/// A back-reference, or a part of one, whose text is still to be fetched.
#[derive(Clone, Copy)]
pub struct Unresolved {
    /// Where its text is, in the text of the whole archive.
    pub target: u64,
    /// Where that text goes in the output.
    pub at: usize,
    pub len: usize,
}

impl Unresolved {
    pub fn target_range(&self) -> Range<u64> {
        self.target..self.target + self.len as u64
    }
}

/// The decoded literal text of a target block.
struct LiteralText {
    back_references: Vec<BackReference>,
    bytes: Vec<u8>,
}

impl Cached for LiteralText {
    fn memory(&self) -> usize {
        self.bytes.len() + size_of_val(&self.back_references[..])
    }
}

/// Whether the format lets back-references point into this block.
pub fn can_be_target(BlockRef { row, .. }: &BlockRef) -> bool {
    row.head.coding != Coding::Hole
        && row.head.len <= MAX_TARGET_LEN as u64
        && row.place.len <= MAX_TARGET_FRAME
}

#[derive(Default)]
pub struct Resolver {
    target: OpenBlock,
}

impl Resolver {
    /// Fills in `references`, which are sorted by target. Each that fails goes to `on_failure`, and an error
    /// from that ends the work.
    pub fn resolve(
        &mut self,
        archive: &Archive,
        mut references: &[Unresolved],
        out: &mut [u8],
        mut on_failure: impl FnMut(&Unresolved, Error) -> Result<()>,
    ) -> Result<()> {
        while let Some(first) = references.first() {
            let block = archive.block_at(first.target);
            let end = block.as_ref().map_or(first.target + 1, |block| block.row.head.end());
            let group;
            (group, references) = references.split_at(references.partition_point(|next| next.target < end));
            let opened = block.and_then(|block| Ok((block, self.open(archive, &block, group)?)));
            for reference in group {
                let out = &mut out[reference.at..][..reference.len];
                let copied = match &opened {
                    Ok((block, decoded)) => self.copy(block, decoded.as_deref(), reference, out),
                    Err(error) => Err(error.clone()),
                };
                copied.or_else(|error| on_failure(reference, error))?;
            }
        }
        Ok(())
    }

    /// Returns the target's literal text if that is cached, or if `references` need enough of it to be worth
    /// decoding and caching. Otherwise it leaves the block open for reading ranges.
    fn open(
        &mut self,
        archive: &Archive,
        block: &BlockRef,
        references: &[Unresolved],
    ) -> Result<Option<Arc<LiteralText>>> {
        if !can_be_target(block) {
            return Err(bad_target());
        }
        let key = Key::LiteralText { archive: archive.id(), block: block.number };
        if let Some(decoded) = archive.cache().get(key) {
            return Ok(Some(decoded));
        }
        self.target.load(archive, block)?;
        let (decoder, phrases) = self.target.parts();
        let work = references.iter().map(|reference| reference.len + RANGE_OVERHEAD).sum();
        if !is_worth_decoding_whole(work, decoder.outline.literal_len) {
            return Ok(None);
        }
        let decode = || {
            let mut bytes = vec![0; decoder.outline.literal_len];
            decoder.read_literal(phrases, 0, &mut bytes).in_part(format_args!("block {}", block.number))?;
            Ok(LiteralText { back_references: decoder.outline.back_references.clone(), bytes })
        };
        archive.cache().get_or_load(key, decode).map(Some)
    }

    fn copy(
        &mut self,
        block: &BlockRef,
        decoded: Option<&LiteralText>,
        reference: &Unresolved,
        out: &mut [u8],
    ) -> Result<()> {
        let at = (reference.target - block.row.head.start) as usize;
        let found = match decoded {
            Some(text) => origin(&text.back_references, text.bytes.len(), at),
            None => self.target.block.outline.origin(at),
        };
        let range = match found {
            (Origin::Literal(start), run) if run >= out.len() => start..start + out.len(),
            _ => return Err(bad_target()),
        };
        out.copy_from_slice(match decoded {
            Some(text) => &text.bytes[range],
            None => {
                let (decoder, phrases) = self.target.parts();
                decoder.literal_text(phrases, range).in_part(format_args!("block {}", block.number))?
            }
        });
        Ok(())
    }

    pub fn release_dictionary(&mut self) {
        self.target.release_dictionary();
    }
}

#[cold]
fn bad_target() -> Error {
    Error::damaged("a back-reference does not point to the literal text of one block")
}
