//! Trains a dictionary on a sample of the input before any of it is packed.

use std::io::Read;
use std::path::Path;

use super::compressed::{Compression, MAGIC_LEN, MaybeCompressed, peek};
use super::sample::InputSample;
use crate::error::{Error, Escaped, Result, Within};
use crate::write::contents::content::fill;
use crate::write::writer::Writer;

/// A sample with less than 1/8 of the planned length means that most of the input is not text. The little
/// text there is will then be trained on whole as it is added.
const MIN_SAMPLE_DIVISOR: usize = 8;

impl Writer<'_> {
    /// Trains a dictionary on a sample of `inputs`, which are found as by [`Writer::add_tree`], and
    /// adds none of them. Finished at once, the archive is a dictionary file for
    /// [`PackOptions::dictionary`](crate::PackOptions::dictionary).
    ///
    /// If the inputs are all empty or incompressible, the error has the kind
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput).
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let (corpus, path) = (directory.path(), directory.path().join("dictionary.vfa"));
    /// # std::fs::write(corpus.join("a.txt"), "to be or not to be\n".repeat(50))?;
    /// let mut writer = vfar::Writer::create(&path, &Default::default())?;
    /// writer.train(corpus, &["."])?;
    /// writer.finish()?;
    /// assert_eq!(vfar::Archive::open(&path)?.info()?.dictionaries, 1);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn train(&mut self, base: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<()> {
        let tree = self.tree(base.as_ref(), inputs)?;
        let total = self.survey(&tree)?.text_len;
        let window = self.options.decompress.then_some(self.settings.window);
        for found in tree.walk() {
            let readable = found.and_then(|found| {
                if found.meta.is_file() {
                    if let (Some(format), None) = (found.compression, window) {
                        self.notice_compressed(&found.name, format);
                    }
                    found.open().within(Escaped::path(&found.path))?;
                }
                found.unfollowed.map_or(Ok(()), Err)
            });
            self.downgrade_to_warning(readable)?;
        }
        let mut sampler = InputSample::new(total, &self.settings);
        sampler.tree(&tree, window);
        self.train_on_sample(sampler.finish())
    }

    /// Trains a dictionary on the start of a stream, up to the length of a sample.
    pub(crate) fn train_on_stream(&mut self, input: impl Read, name: &str) -> Result<()> {
        let (head, input) = peek(input, MAGIC_LEN).within(name)?;
        let format = if self.options.decompress { Compression::of(&head) } else { None };
        let mut input = MaybeCompressed::new(input, format, self.settings.window).within(name)?;
        let total = self.settings.recipe.training.sample_len as u64;
        let mut sampler = InputSample::new(total, &self.settings);
        let mut failure = None;
        sampler.file(total, |piece, _| {
            Ok(fill(&mut input, piece).unwrap_or_else(|error| {
                failure = Some(error);
                0
            }))
        });
        if let Some(error) = failure {
            return Err(error).within(name);
        }
        self.train_on_sample(sampler.finish())
    }

    /// Calls `add`, which will add about `total` bytes. With the papers' options and more input than fits in
    /// a sample, it first calls `take` to sample that input, and trains a dictionary. `fair` says that the
    /// sample represents all of the input, which turns the drift test off.
    pub(super) fn with_sample(
        &mut self,
        total: u64,
        fair: bool,
        take: impl FnOnce(&mut InputSample),
        add: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.encoder.dictionaries().plan_regions(total);
        let plan = self.settings.recipe.training;
        if self.settings.recipe.regions().is_none() && self.wants_sample() && total > plan.sample_len as u64 {
            let mut sampler = InputSample::new(total, &self.settings);
            take(&mut sampler);
            let sample = sampler.finish();
            if plan
                .min_sample
                .is_some_and(|least| sample.len() >= least.max(plan.sample_len / MIN_SAMPLE_DIVISOR))
            {
                self.train_on_sample(sample)?;
                self.settle_dictionary(fair);
                let added = add(self);
                self.settle_dictionary(false);
                return added;
            }
        }
        add(self)
    }

    fn train_on_sample(&mut self, sample: Vec<u8>) -> Result<()> {
        if self.settings.recipe.training.min_sample.is_none() {
            return Err(Error::invalid("these settings leave no codewords for a shared dictionary"));
        } else if sample.is_empty() {
            return Err(Error::invalid("the inputs hold no text to train on"));
        }
        self.encode(|encoder| encoder.dictionaries().train(sample))
    }
}
