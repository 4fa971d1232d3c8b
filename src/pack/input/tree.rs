//! Packs files and folders from the file system.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use super::compressed::Compression;
use super::file::{self, FileContent, changed, open_regular};
use super::sample::{Sampler, text_len};
use super::walk::{Found, Tree};
use crate::disk::{Identity, identity};
use crate::error::{Escaped, Result, Within};
use crate::format::record::Extent;
use crate::meta::Metadata;
use crate::pack::settings::LARGE_INPUT;
use crate::pack::writer::{Writer, stored_path};

/// For each file with several names, as it is and decompressed: its first name, and what that got.
type FirstLinks = HashMap<(Identity, bool), (PathBuf, Extent)>;

impl Writer<'_> {
    /// Adds each of `inputs`, which are relative to `base`, and all below it. `"."` adds the
    /// contents of `base`. The dictionary is trained on a sample from all of them.
    ///
    /// An input that cannot be read, or that changes meanwhile, is a warning and not an error; see
    /// [`Writer::on_warning`]. If none of `inputs` exists, that is an error.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let (corpus, path) = (folder.path(), folder.path().join("corpus.vfa"));
    /// # std::fs::write(corpus.join("a.txt"), "text")?;
    /// let mut writer = vfar::Writer::create(&path, &Default::default())?;
    /// writer.add_tree(corpus, &["."])?;
    /// assert_eq!(writer.finish()?.files, 1);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn add_tree(&mut self, base: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<()> {
        self.add_walk(&self.tree(base.as_ref(), inputs)?)
    }

    pub(crate) fn add_walk(&mut self, tree: &Tree) -> Result<()> {
        let (decompress, mut total, mut on_disk) = (self.options.decompress, 0u64, 0u64);
        for found in tree.walk().flatten() {
            self.meter.progress.go_on()?;
            total = total.saturating_add(text_len(&found, decompress));
            on_disk = on_disk.saturating_add(found.len());
            if decompress && found.compression.is_none() {
                let name = stored_path(&found.name);
                self.claim(&name, &name);
            }
        }
        self.meter.expect(Some(on_disk));
        let block_len =
            if total > LARGE_INPUT { self.settings.large_block_len } else { self.settings.block_len };
        self.encode(|encoder| encoder.set_block_len(block_len))?;
        let (window, mut first_links) = (decompress.then_some(self.settings.window), FirstLinks::new());
        let sample = |sampler: &mut Sampler| sampler.tree(tree, window);
        // The length of what is decompressed is a guess.
        self.with_sample(total, total == on_disk, sample, |writer| {
            for found in tree.walk() {
                let end = writer.meter.read().saturating_add(found.as_ref().map_or(0, Found::len));
                let added = found.and_then(|found| writer.add_found(&found, &mut first_links));
                writer.meter.reach(end);
                writer.excuse(added)?;
            }
            Ok(())
        })
    }

    pub(crate) fn tree(&self, base: &Path, inputs: &[impl AsRef<Path>]) -> Result<Tree> {
        Tree::new(base, inputs, self.exclude.clone(), self.own_files.clone())
    }

    fn add_found(&mut self, found: &Found, first_links: &mut FirstLinks) -> Result<()> {
        let Found { path, meta, .. } = found;
        let plain =
            found.compression.and_then(|format| Some((format, self.decompressed_name(&found.name, format)?)));
        let name = plain.as_ref().map_or(&found.name, |plain| &plain.1);
        let key = Some((identity(meta), plain.is_some())).filter(|_| meta.nlink() > 1 && !meta.is_dir());
        let extent =
            |writer: &Self, name: &Path| writer.entry(&stored_path(name)).map(|record| record.extent);
        // Another input, such as `../a` after `a`, may have taken the first name since.
        if let Some((first, stored)) = key.and_then(|key| first_links.get(&key))
            && extent(self, first) == Some(*stored)
        {
            return self.add_hard_link(name, first);
        }
        if meta.is_file() {
            self.add_regular(found, name, plain.as_ref().map(|plain| plain.0))?;
        } else {
            let stored = self.metadata(path, meta)?;
            self.add(name, &stored)?;
        }
        if let Some((key, extent)) = key.and_then(|key| Some((key, extent(self, name)?))) {
            first_links.insert(key, (name.clone(), extent));
        }
        Ok(())
    }

    fn add_regular(&mut self, found: &Found, name: &Path, format: Option<Compression>) -> Result<()> {
        let (path, place) = (&found.path, Escaped::path(&found.path));
        let file = open_regular(path).within(&place)?;
        let before = file.metadata().within(&place)?;
        let meta = self.metadata(path, &before)?;
        let mut content = FileContent::new(&file, before.len(), self.meter.clone());
        match format {
            Some(format) => self.add_decompressed(path, name, &meta, format, &mut content)?,
            None => self.add_content(name, path, &meta, &mut content)?,
        }
        // The change time also moves when the file is removed, or its other time is set back.
        let stamp = |meta: &fs::Metadata| {
            (identity(meta), meta.len(), meta.mtime(), meta.mtime_nsec(), meta.ctime(), meta.ctime_nsec())
        };
        let unchanged = file
            .metadata()
            .is_ok_and(|after| after.nlink() == found.meta.nlink() && stamp(&after) == stamp(&found.meta));
        // Files that the kernel makes up may hold more than their stated length.
        let longer = || before.len() == 0 && file.read_at(&mut [0], 0).is_ok_and(|len| len > 0);
        if !unchanged || !content.has_ended() || longer() {
            self.warn(&changed(path));
        }
        Ok(())
    }

    /// An entry whose extended attributes cannot be read is stored without them.
    pub(crate) fn metadata(&mut self, path: &Path, meta: &fs::Metadata) -> Result<Metadata> {
        let mut stored = file::metadata(path, meta).within(Escaped::path(path))?;
        match crate::disk::xattrs(path).within("extended attributes") {
            Ok(xattrs) => stored.xattrs = xattrs,
            Err(error) => self.warn(&error.within(Escaped::path(path))),
        }
        Ok(stored)
    }
}
