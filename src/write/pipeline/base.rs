//! A base dictionary that is trained lazily, by the first thread that needs it, while more input is read.

use std::sync::{Arc, Mutex, OnceLock};

use super::sample::Sample;
use crate::codec::encode::coder::Coder;
use crate::codec::encode::recipe::Recipe;
use crate::codec::encode::region_coder::PENDING_BASE;
use crate::error::{Error, Result};
use crate::util::parallel::lock;
use crate::util::progress::Progress;

/// A base dictionary, or the sample from which it will be trained.
pub struct Base {
    /// The dictionary's number in the archive, or [`PENDING_BASE`] if it has not been written yet.
    pub number: u32,
    /// What training needs. It is taken out when training starts.
    sample: Mutex<Option<(Sample, Recipe, Progress)>>,
    trained: OnceLock<Result<(Coder, Vec<u8>)>>,
}

impl Base {
    /// A base that needs no training. `stored` may be empty if the archive has the dictionary already.
    pub fn ready(coder: Coder, stored: Vec<u8>) -> Arc<Base> {
        Arc::new(Base { number: coder.number, sample: Mutex::new(None), trained: Ok((coder, stored)).into() })
    }

    pub fn untrained(sample: Sample, recipe: Recipe, progress: &Progress) -> Arc<Base> {
        let sample = Mutex::new(Some((sample, recipe, progress.clone())));
        Arc::new(Base { number: PENDING_BASE, sample, trained: OnceLock::new() })
    }

    pub fn is_trained(&self) -> bool {
        self.trained.get().is_some()
    }

    /// The dictionary's coder. The first call trains it, and concurrent calls wait for that.
    pub fn coder(&self) -> Result<&Coder> {
        Ok(&self.trained()?.0)
    }

    /// The dictionary's bytes as they are stored. Like [`Base::coder`], this trains it if necessary.
    pub fn stored(&self) -> Result<&[u8]> {
        Ok(&self.trained()?.1)
    }

    fn trained(&self) -> Result<&(Coder, Vec<u8>)> {
        let train = || {
            let (sample, recipe, progress) =
                lock(&self.sample).take().ok_or_else(|| Error::io("a training thread stopped"))?;
            Coder::train(self.number, sample.joined(), &recipe, &progress)
        };
        self.trained.get_or_init(train).as_ref().map_err(Error::clone)
    }
}
