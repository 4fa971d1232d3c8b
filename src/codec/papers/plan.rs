//! Which of the papers' codecs to use, and how to train its dictionary.

use super::trees;
use crate::codec::dictionary::base::{Codec, Dictionary};
use crate::codec::encode::train::{self, TrainPlan};
use crate::error::{Error, Result};
use crate::util::progress::Progress;

/// The options of the papers' codecs.
#[derive(Clone, Copy, Default)]
pub struct PaperPlan {
    pub codec: Codec,
    /// Whether the range coder runs over the codewords.
    pub outer: bool,
    /// The bits in a parse tree's codewords, or `None` for a width that suits the sample.
    pub width: Option<u32>,
    /// The widest codewords of a parse tree that the memory bound allows. It is at least 8.
    pub max_width: u32,
    /// Whether the sample is all the text to be parsed, so that a parse tree needs no codewords for others.
    pub sample_is_whole: bool,
}

impl PaperPlan {
    /// The plan for encoding more blocks with `dictionary`, if it was trained for the outer coder.
    pub fn required_by(dictionary: &Dictionary) -> Option<PaperPlan> {
        let plan = PaperPlan { codec: dictionary.header.codec, outer: true, ..PaperPlan::default() };
        dictionary.papers.outer().map(|_| plan)
    }

    /// Whether the codec is a parse tree. As in the papers, a tree encodes every byte, repeats included.
    pub fn has_tree(&self) -> bool {
        self.codec.tree_kind().is_some()
    }

    /// Fails if these texts hold more different bytes than a parse tree has codewords.
    pub fn check_alphabet<'a>(&self, texts: impl IntoIterator<Item = &'a [u8]>) -> Result<()> {
        let Some(width) = self.width.filter(|&width| width < u8::BITS) else { return Ok(()) };
        let mut seen = [false; 256];
        texts.into_iter().flatten().for_each(|&byte| seen[usize::from(byte)] = true);
        let symbols = seen.iter().filter(|&&seen| seen).count();
        let needed = symbols.next_power_of_two().ilog2();
        if needed > width {
            return Err(Error::invalid(format_args!(
                "codewords of {width} bits are too few for the input's {symbols} different bytes; use {needed} bits or more"
            )));
        }
        Ok(())
    }

    /// Trains on a sample that is not empty, and returns the stored dictionary without its header.
    pub fn train(&self, sample: &[u8], training: TrainPlan, progress: &Progress) -> Result<Vec<u8>> {
        let Some(kind) = self.codec.tree_kind() else {
            return Ok(train::train(sample, training, progress)?.encode());
        };
        self.check_alphabet([sample])?;
        let width = self.width.unwrap_or(kind.useful_width(sample.len()).min(self.max_width));
        trees::train(kind, sample, width, training.refine, self.sample_is_whole)
    }

    /// The reason why an existing dictionary cannot give what this plan asks for, if there is one.
    pub fn mismatch(&self, dictionary: &Dictionary) -> Option<String> {
        let codec = dictionary.header.codec;
        if self.has_tree() && codec != self.codec {
            Some(format!("its dictionary is for {}", codec.name()))
        } else if let (Some(wanted), Some(width)) = (self.width, dictionary.papers.width())
            && width != wanted
        {
            Some(format!("its dictionary has codewords of {width} bits"))
        } else if self.outer && dictionary.papers.outer().is_none() {
            Some("its dictionary was trained without the outer coder".into())
        } else {
            None
        }
    }
}
