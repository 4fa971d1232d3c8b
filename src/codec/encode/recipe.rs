//! The parameters for training dictionaries and encoding blocks.
//!
//! [`Method`] is where the main path and the papers' other codecs part. Code outside `codec/` asks the
//! [`Recipe`] and never looks at which of the papers' codecs is in use.

use super::block::Draft;
use super::level::{Layering, Level};
use super::local::Effort;
use super::train::TrainPlan;
use crate::codec::dictionary::base::{Codec, Dictionary};
use crate::codec::papers::plan::PaperPlan;
use crate::error::Result;

/// A read pays for the codewords between a checkpoint and its range, and for those between a line mark and
/// its line. These are the numbers of codewords that are worth a checkpoint and a line mark.
const CODEWORDS_PER_CHECKPOINT: usize = 256;
const CODEWORDS_PER_LINE_MARK: usize = 128;
/// However few codewords a text has, its marks are not spread beyond 2^12 bytes apart for that reason.
const MAX_SPREAD_SHIFT: u32 = 12;

/// How blocks are encoded.
#[derive(Clone, Copy)]
pub enum Method {
    /// The main path: the blocks of a region are encoded together, as a row of the level table says.
    Regions(Level),
    /// As in the papers: each block is encoded by itself, with one dictionary for all.
    Papers(PaperPlan),
}

/// How to train dictionaries and encode blocks.
#[derive(Clone, Copy)]
pub struct Recipe {
    pub method: Method,
    pub training: TrainPlan,
    pub effort: Effort,
    /// Checkpoints and line marks are at least 2^`shift` bytes apart.
    pub shift: u32,
    pub zstd_level: i32,
}

impl Recipe {
    /// The level that regions are encoded at, or `None` if each block is encoded by itself.
    pub fn regions(&self) -> Option<Level> {
        if let Method::Regions(level) = self.method { Some(level) } else { None }
    }

    /// The codec of the dictionaries that this recipe trains.
    pub fn codec(&self) -> Codec {
        match self.method {
            Method::Regions(_) => Codec::Repair,
            Method::Papers(plan) => plan.codec,
        }
    }

    /// Whether repeats of earlier text may be stored as back-references.
    pub fn allows_back_references(&self) -> bool {
        match self.method {
            Method::Regions(_) => true,
            Method::Papers(plan) => !plan.has_tree(),
        }
    }

    /// This recipe, changed so that it makes no layer.
    pub fn without_layer(mut self) -> Recipe {
        if let Method::Regions(level) = &mut self.method {
            level.layering = Layering::Off;
        }
        self
    }

    /// This recipe, adapted to encoding blocks again in the way that `dictionary` was made for.
    pub fn for_dictionary(self, dictionary: &Dictionary) -> Recipe {
        PaperPlan::required_by(dictionary)
            .map_or(self, |plan| Recipe { method: Method::Papers(plan), ..self })
    }

    /// This recipe, adapted to training a dictionary for `drafts`. `is_whole_input` says that the sample will
    /// be all the text there is. Fails if no dictionary with the requested options can encode them.
    pub fn for_text(mut self, drafts: &[&Draft], is_whole_input: bool) -> Result<Recipe> {
        if let Method::Papers(plan) = &mut self.method {
            plan.check_alphabet(drafts.iter().map(|draft| &draft.text[..]))?;
            plan.sample_is_whole = is_whole_input;
        }
        Ok(self)
    }

    /// The reason why an existing dictionary cannot give what the options ask for, if there is one.
    pub fn mismatch(&self, dictionary: &Dictionary) -> Option<String> {
        match self.method {
            Method::Regions(_) => None,
            Method::Papers(plan) => plan.mismatch(dictionary),
        }
    }

    /// The shifts for the checkpoints and for the line marks of a text with this many codewords. Text that
    /// takes few codewords gets fewer marks.
    pub fn shifts_for(&self, text_len: usize, codewords: usize) -> (u32, u32) {
        let shift = |codewords_apart: usize| {
            (self.shift..MAX_SPREAD_SHIFT)
                .find(|shift| codewords << shift >= text_len * codewords_apart)
                .unwrap_or(MAX_SPREAD_SHIFT.max(self.shift))
        };
        (shift(CODEWORDS_PER_CHECKPOINT), shift(CODEWORDS_PER_LINE_MARK))
    }
}
