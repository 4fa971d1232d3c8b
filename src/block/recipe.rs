//! The parameters of training and coding.

use super::dictionary::{Codec, Dictionary};
use crate::grammar::local::Effort;
use crate::grammar::train::Plan;
use crate::grammar::trees::TreePlan;

/// How to train dictionaries and code blocks.
#[derive(Clone, Copy)]
pub struct Recipe {
    pub codec: Codec,
    pub plan: Plan,
    pub effort: Effort,
    /// For the codecs that grow a parse tree, in place of Re-Pair's plan and effort.
    pub tree: Option<TreePlan>,
    /// Whether the range coder runs over the codewords.
    pub outer: bool,
    /// Checkpoints and line marks are 2^this bytes apart.
    pub shift: u32,
    pub zstd_level: i32,
}

impl Recipe {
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
