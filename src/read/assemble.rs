//! Puts a block's text together from its own text and its copies.

use std::fmt::Display;
use std::ops::Range;

use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{Coding, Head, Origin};
use crate::error::{Result, Within};

/// Fills `out` with the block's text from `at` on. `copy` fills in the text that stands at a source,
/// and is also told the block and where in it that text goes. The block's own errors name `place`.
#[inline]
pub fn assemble(
    (block, dictionary): (&mut BlockDecoder, &Phrasebook),
    place: impl Display,
    mut at: usize,
    mut out: &mut [u8],
    mut copy: impl FnMut(&BlockDecoder, usize, u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    while !out.is_empty() {
        let (origin, len) = block.outline.origin(at);
        let (piece, rest) = out.split_at_mut(len.min(out.len()));
        match origin {
            Origin::Own(own) => block.read_own(dictionary, own, piece).within(&place)?,
            Origin::Copied(source) => copy(block, at, source, piece)?,
        }
        at += piece.len();
        out = rest;
    }
    Ok(())
}

/// A whole block's text, as far as it could be had.
#[derive(Default)]
pub struct BlockText {
    /// Zeros where text is lost. Empty for a hole, and for a block that is lost altogether.
    pub bytes: Vec<u8>,
    /// Offsets in the archive's text.
    pub lost: Vec<Range<u64>>,
}

impl BlockText {
    /// Assembles the text, and checks it if none is lost. `copy` says whether its text could be had.
    pub fn assemble(
        &mut self,
        (block, dictionary): (&mut BlockDecoder, &Phrasebook),
        place: impl Display,
        mut copy: impl FnMut(&BlockDecoder, u64, &mut [u8]) -> Result<bool>,
    ) -> Result<()> {
        self.lost.clear();
        if block.head.coding == Coding::Hole {
            self.bytes.clear();
            return Ok(());
        }
        if !block.outline.copies.is_empty() {
            // Once and whole, rather than a range for each stretch between the copies.
            block.own_text(dictionary, 0..block.outline.own_len).within(&place)?;
        }
        self.bytes.resize(block.head.len as usize, 0);
        assemble((block, dictionary), &place, 0, &mut self.bytes, |block, at, source, piece| {
            if !copy(block, source, piece)? {
                let start = block.head.start + at as u64;
                self.lost.push(start..start + piece.len() as u64);
                piece.fill(0);
            }
            Ok(())
        })?;
        if self.lost.is_empty() { block.check_text(&self.bytes).within(&place) } else { Ok(()) }
    }

    pub fn lose_all(&mut self, head: &Head) {
        self.bytes.clear();
        self.lost.clear();
        self.lost.push(head.start..head.end());
    }
}
