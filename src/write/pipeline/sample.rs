//! The sample of pending blocks that a base dictionary is trained on.

use crate::codec::bits::huge;
use crate::codec::encode::classify::{Content, classify};
use crate::codec::encode::coder::Draft;
use crate::codec::encode::sampler::{Sampler, TRAINING_PIECE_LEN};
use crate::util::parallel;

/// A sample, with one part for each block. The thread that trains on it joins the parts, so that the thread
/// that reads the input does not have to.
#[derive(Default)]
pub struct Sample(pub Vec<Vec<u8>>);

impl Sample {
    /// Takes one piece in every `stride` from the literal text of the blocks that are compressible.
    pub fn of(drafts: &[&Draft], stride: usize, threads: usize) -> Sample {
        Sample(parallel::map(threads, drafts.iter(), |(), draft| match classify(&draft.text) {
            Content::Incompressible => Vec::new(),
            _ => Sampler::one_in(stride, TRAINING_PIECE_LEN).collect([&draft.literal_text()[..]]),
        }))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    pub fn joined(mut self) -> Vec<u8> {
        if self.0.len() == 1 {
            return self.0.remove(0);
        }
        let mut text = huge::with_capacity(self.len());
        for part in self.0 {
            text.extend(part);
        }
        text
    }
}
