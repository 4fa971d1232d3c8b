//! Packs files and directories from the file system.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use super::compressed::Compression;
use super::file::{self, FileContent, changed};
use super::read_ahead::{self, LoadedFile};
use super::sample::InputSample;
use super::survey::Survey;
use super::walk::{Found, Tree};
use crate::error::{Escaped, Result, Within};
use crate::meta::Metadata;
use crate::util::disk::{self, Identity, identity};
use crate::write::add::{EntryContents, Handling, NewEntry};
use crate::write::names::Origin;
use crate::write::writer::{Writer, stored_path};

/// The first stored path of each file that has hard links. The key is the file's identity and whether it was
/// decompressed.
type FirstLinks = HashMap<(Identity, bool), Vec<u8>>;

impl Writer<'_> {
    /// Adds each of `inputs`, which are relative to `base`, and everything below them. The input `"."` adds
    /// the contents of `base`.
    ///
    /// An input that cannot be read, that changes while it is read, or whose name another input has, gives a
    /// warning instead of an error; see [`Writer::on_warning`]. It is an error if none of `inputs` exists, or
    /// if the archive would replace one of them. If `inputs` is empty and nothing else is added,
    /// [`Writer::finish`] refuses to replace an existing archive.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let (corpus, path) = (directory.path(), directory.path().join("corpus.vfa"));
    /// # std::fs::write(corpus.join("a.txt"), "text")?;
    /// let mut writer = vfar::Writer::create(&path, &Default::default())?;
    /// writer.add_tree(corpus, &["."])?;
    /// assert_eq!(writer.finish()?.files, 1);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn add_tree(&mut self, base: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<()> {
        self.had_empty_list |= inputs.is_empty();
        self.add_walk(&self.tree(base.as_ref(), inputs)?)
    }

    /// Prepares to walk `inputs` with this writer's options.
    pub(crate) fn tree(&self, base: &Path, inputs: &[impl AsRef<Path>]) -> Result<Tree> {
        Tree::new(base, inputs, &self.options, self.output_files.clone())
    }

    /// Walks the tree once to measure it, and reports the problems that this finds.
    pub(super) fn survey(&mut self, tree: &Tree) -> Result<Survey> {
        let survey = Survey::of(tree, self.options.decompress, &self.meter.progress);
        // This failure must be permanent: if the caller ignored it and finished, the archive would replace an
        // input.
        let mut survey = self.encode(|_| survey)?;
        for warning in survey.warnings.drain(..) {
            self.warn(&warning);
        }
        if let Some(notice) = survey.notice.take() {
            self.notice(notice);
        }
        Ok(survey)
    }

    /// Adds every entry of a prepared tree.
    pub(crate) fn add_walk(&mut self, tree: &Tree) -> Result<()> {
        let survey = self.survey(tree)?;
        self.meter.announce(Some(survey.on_disk));
        self.settings.check_capacity(survey.allocated)?;
        let window = self.options.decompress.then_some(self.settings.window);
        let mut first_links = FirstLinks::new();
        // One batch is read while the previous one is written, so each gets half of the read-ahead budget.
        let batch_bytes = self.settings.hash_ahead as u64 / 2;
        let sample = |sampler: &mut InputSample| sampler.tree(tree, window);
        self.with_sample(survey.text_len, survey.text_len == survey.on_disk, sample, |writer| {
            read_ahead::walk(tree, writer.settings.threads, batch_bytes, |(found, loaded)| {
                let end = writer.meter.read().saturating_add(found.as_ref().map_or(0, Found::len));
                let added =
                    found.and_then(|found| writer.add_found(&found, loaded, &survey, &mut first_links));
                writer.meter.reach(end);
                writer.downgrade_to_warning(added)
            })
        })
    }

    /// Adds one entry of the walk. `loaded` has its contents if they were read ahead.
    fn add_found(
        &mut self,
        found: &Found,
        loaded: Option<LoadedFile>,
        survey: &Survey,
        first_links: &mut FirstLinks,
    ) -> Result<()> {
        let Found { path, meta, .. } = found;
        if let Some(warning) = &found.unfollowed {
            self.warn(warning);
        }
        if found.is_input {
            self.add_directories_above(path, &found.name, meta)?;
        }
        let own = NewEntry {
            path: &found.name,
            display_path: path,
            origin: found.origin(),
            handling: Handling::AsGiven,
        };
        let is_reserved = |name: &[u8]| survey.plain.contains(&Origin::of(name));
        let plain = found.compression.and_then(|format| self.decompressed_name(own, format, is_reserved));
        let entry = match &plain {
            Some(plain) => own.renamed(plain),
            None if found.compression.is_some() => own.left_compressed(),
            None => own,
        };
        let key = found.has_other_names().then(|| (identity(meta), plain.is_some()));
        if let Some(first) = key.and_then(|key| first_links.get(&key)) {
            return self.put_link(entry, first);
        }
        if let Some(LoadedFile { meta, bytes, digest }) = loaded {
            self.meter.reach(self.meter.read().saturating_add(digest.len));
            self.put(entry, &meta, EntryContents::Whole(&bytes, digest))?;
        } else if meta.is_file() {
            self.add_regular(found, entry, plain.as_ref().and(found.compression))?;
        } else {
            let stored = self.metadata(path, meta)?;
            self.put(entry, &stored, EntryContents::Nothing)?;
        }
        if let Some(key) = key {
            first_links.insert(key, stored_path(entry.path));
        }
        Ok(())
    }

    /// Adds the missing ancestors of an input's `name` as implied directories. They get the owners and
    /// permissions of the real directories above `path`. They get the input's time, because their own changes
    /// with files that are not being packed.
    pub(crate) fn add_directories_above(
        &mut self,
        path: &Path,
        name: &Path,
        meta: &fs::Metadata,
    ) -> Result<()> {
        let stored = stored_path(name);
        let missing = self.missing_directories(&stored)?;
        let directories: Vec<PathBuf> =
            path.ancestors().skip(1).take(missing.len()).map(Path::to_owned).collect();
        for (name, directory) in missing.into_iter().zip(directories.iter().rev()) {
            let found = fs::metadata(directory).within(Escaped::path(directory))?;
            let implied = Metadata { mtime: file::mtime(meta), ..self.metadata(directory, &found)? };
            self.put_implied_directory(name, &implied)?;
        }
        Ok(())
    }

    /// Reads and adds a regular file, decompressing it if `format` is given. Warns if it changes meanwhile.
    fn add_regular(&mut self, found: &Found, entry: NewEntry, format: Option<Compression>) -> Result<()> {
        let path = &found.path;
        let place = Escaped::path(path);
        let file = found.open().in_part(&place)?;
        let before = file.metadata().in_part(&place)?;
        let meta = self.metadata(path, &before)?;
        let mut content = FileContent::new(&file, before.len(), self.meter.clone());
        match format {
            Some(format) => self.add_decompressed(entry, &meta, format, &mut content)?,
            None => self.put(entry, &meta, EntryContents::Content(&mut content))?,
        }
        // Files in /proc and similar file systems state a length of 0, but have contents.
        let longer = || before.len() == 0 && file.read_at(&mut [0], 0).is_ok_and(|len| len > 0);
        if !found.is_unchanged(&file) || !content.has_ended() || longer() {
            self.warn(&changed(path));
        }
        Ok(())
    }

    /// Reads an entry's metadata. If its extended attributes cannot be read, warns and leaves them out.
    pub(crate) fn metadata(&mut self, path: &Path, meta: &fs::Metadata) -> Result<Metadata> {
        let mut stored = file::metadata(path, meta).within(Escaped::path(path))?;
        match disk::xattrs(path, !meta.is_symlink()).in_part("extended attributes") {
            Ok(xattrs) => stored.xattrs = xattrs,
            Err(error) => self.warn(&error.within(Escaped::path(path))),
        }
        Ok(stored)
    }
}
