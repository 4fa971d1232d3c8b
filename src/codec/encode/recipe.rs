//! The parameters of training and coding.

use super::local::Effort;
use super::region::RegionPlan;
use super::train::TrainPlan;
use crate::codec::dictionary::base::{Codec, Dictionary};
use crate::codec::papers::trees::TreePlan;

/// How to train dictionaries and code blocks.
#[derive(Clone, Copy)]
pub struct Recipe {
    pub codec: Codec,
    pub plan: TrainPlan,
    pub effort: Effort,
    /// Without it, each block is coded by itself, with the exact parse.
    pub region: Option<RegionPlan>,
    /// For the codecs that grow a parse tree, in place of Re-Pair's plan and effort.
    pub tree: Option<TreePlan>,
    /// Whether the range coder runs over the codewords.
    pub outer: bool,
    /// Checkpoints and line marks are at least 2^this bytes apart.
    pub shift: u32,
    pub zstd_level: i32,
}

impl Recipe {
    /// The shifts for the checkpoints and the line marks of a text that takes so many codewords. A read
    /// pays for the codewords that it passes over, so text that takes few gets few marks.
    pub fn shifts_for(&self, text_len: usize, codewords: usize) -> (u32, u32) {
        const MOST: u32 = 12;
        let shift = |apart: usize| {
            (self.shift..MOST)
                .find(|shift| codewords << shift >= text_len * apart)
                .unwrap_or(MOST.max(self.shift))
        };
        (shift(256), shift(128))
    }

    /// Why a dictionary that exists already cannot give what was asked for, if it cannot.
    pub fn misfit(&self, dictionary: &Dictionary) -> Option<String> {
        let codec = dictionary.preface.codec.name();
        match (self.tree, dictionary.width()) {
            (Some(_), _) if dictionary.preface.codec != self.codec => {
                Some(format!("its dictionary is for {codec}"))
            }
            (Some(TreePlan { width: Some(wanted), .. }), Some(width)) if width != wanted => {
                Some(format!("its dictionary has codewords of {width} bits"))
            }
            _ if self.outer && dictionary.outer.is_none() => {
                Some("its dictionary was trained without the outer coder".into())
            }
            _ => None,
        }
    }
}
