//! A whole block's text, with the ranges of it that are lost.

use std::fmt::Display;
use std::ops::Range;

use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{Coding, Head, Origin};
use crate::error::{Result, Within};

/// As much of a block's text as could be read.
#[derive(Default)]
pub struct BlockText {
    /// Zeros where text is lost. Empty for a hole, and for a block that is lost altogether.
    pub bytes: Vec<u8>,
    /// The ranges that are lost, as offsets in the archive's text.
    pub lost: Vec<Range<u64>>,
}

impl BlockText {
    /// Decodes a block that has no archive to read its back-references from, as in a pipe, and checks it if
    /// nothing is lost. `fetch` fills in the text at a target, and returns false if that is lost.
    pub fn assemble(
        &mut self,
        (block, dictionary): (&mut BlockDecoder, &Phrasebook),
        place: impl Display,
        mut fetch: impl FnMut(u64, &mut [u8]) -> Result<bool>,
    ) -> Result<()> {
        self.lost.clear();
        if block.head.coding == Coding::Hole {
            self.bytes.clear();
            return Ok(());
        }
        if !block.outline.back_references.is_empty() {
            block.decode_whole(dictionary).in_part(&place)?;
        }
        self.bytes.resize(block.head.len as usize, 0);
        let mut at = 0;
        while at < self.bytes.len() {
            let (origin, len) = block.outline.origin(at);
            let run = &mut self.bytes[at..at + len];
            match origin {
                Origin::Literal(from) => block.read_literal(dictionary, from, run).in_part(&place)?,
                Origin::BackReference(target) if fetch(target, run)? => {}
                Origin::BackReference(_) => {
                    let start = block.head.start + at as u64;
                    self.lost.push(start..start + len as u64);
                    run.fill(0);
                }
            }
            at += len;
        }
        if self.lost.is_empty() { block.check_text(&self.bytes).in_part(&place) } else { Ok(()) }
    }

    pub fn lose_all(&mut self, head: &Head) {
        self.bytes.clear();
        self.lost.clear();
        self.lost.push(head.start..head.end());
    }
}
