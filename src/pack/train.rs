//! Training a dictionary ahead of packing.

use std::path::Path;

use super::sample;
use super::tree::open_regular;
use super::writer::Writer;
use crate::block::coder::Coder;
use crate::error::{Error, Escaped, Result, Within};

impl Writer<'_> {
    /// Trains a dictionary on a sample of `inputs`, which are found as by [`Writer::add_tree`], and
    /// adds none of them. Finished at once, the archive is a dictionary file for
    /// [`PackOptions::dictionary`](crate::PackOptions::dictionary).
    ///
    /// Inputs that hold nothing to train on, being empty or incompressible, are an error of kind
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput).
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let (corpus, path) = (folder.path(), folder.path().join("dictionary.vfa"));
    /// # std::fs::write(corpus.join("a.txt"), "to be or not to be\n".repeat(50))?;
    /// let mut writer = vfar::Writer::create(&path, &Default::default())?;
    /// writer.train(corpus, &["."])?;
    /// writer.finish()?;
    /// assert_eq!(vfar::Archive::open(&path)?.info()?.dictionaries, 1);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn train(&mut self, base: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<()> {
        let (tree, mut total) = (self.tree(base.as_ref(), inputs)?, 0u64);
        for found in tree.walk() {
            let readable = found.and_then(|found| {
                if found.meta.is_file() {
                    total = total.saturating_add(found.meta.len());
                    open_regular(&found.path).within(Escaped::path(&found.path))?;
                }
                Ok(())
            });
            self.excuse(readable)?;
        }
        self.train_on_sample(&sample::take(&tree, total, &self.settings))
    }

    pub(crate) fn train_on_sample(&mut self, sample: &[u8]) -> Result<()> {
        if self.settings.min_sample == usize::MAX {
            return Err(Error::invalid("these settings leave no codewords for a shared dictionary"));
        } else if sample.is_empty() {
            return Err(Error::invalid("the inputs hold no text to train on"));
        }
        let recipe = self.settings.recipe;
        self.guard(|cutter| {
            let (coder, stored) = Coder::train(0, sample, &recipe)?;
            cutter.director.install(coder, stored)
        })
    }
}
