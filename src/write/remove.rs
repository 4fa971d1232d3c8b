//! Removes entries from an archive, by appending journal events that record the removals.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::writer::{Writer, to_path};
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::format::journal::Event;
use crate::meta::Kind;
use crate::read::Archive;
use crate::read::select::Selection;

impl Writer<'_> {
    /// Removes the entries that match `globs`, and everything below them. The globs are matched against the
    /// entries that the archive held before this writer was created. Returns how many of those entries were
    /// removed, including the ones below a matching directory. Their bytes stay in the archive until
    /// [`compact`](crate::compact) is called.
    ///
    /// Globs match from the root, as in [`Restore::select`](crate::Restore::select). If a glob matches
    /// nothing, the others are still applied, and then an error of kind [`NotFound`](ErrorKind::NotFound) is
    /// returned. The writer is still usable after it.
    ///
    /// ```
    /// use vfar::{Archive, Kind, Metadata, Writer};
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("notes.vfa");
    /// # let mut writer = Writer::create(&path, &Default::default())?;
    /// # writer.add_file("drafts/old.txt", &Metadata::new(Kind::File), &b"hello\n"[..])?;
    /// # writer.finish()?;
    /// let mut writer = Writer::append(&path, &Default::default())?;
    /// assert_eq!(writer.remove(&["drafts/*.txt"])?, 1);
    /// writer.finish()?;
    /// assert!(Archive::open(&path)?.stat("drafts/old.txt").is_err());
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn remove(&mut self, globs: &[impl AsRef<OsStr>]) -> Result<u64> {
        let (count, unused) = self.remove_matching(globs)?;
        unused.into_iter().next().map_or(Ok(count), Err)
    }

    /// Removes entries as [`Writer::remove`] does, but returns the count together with an error for each glob
    /// that matched nothing.
    pub(crate) fn remove_matching(&mut self, globs: &[impl AsRef<OsStr>]) -> Result<(u64, Vec<Error>)> {
        let is_root = |glob: &[u8]| glob.split(|&byte| byte == b'/').all(|part| matches!(part, b"" | b"."));
        if let Some(root) = globs.iter().map(|glob| glob.as_ref().as_bytes()).find(|glob| is_root(glob)) {
            let cause = format_args!(
                "\"{}\" is the root, which cannot be removed; use '*' to remove everything in it",
                Escaped(root)
            );
            return Err(Error::invalid(cause));
        } else if globs.is_empty() {
            return Ok((0, Vec::new()));
        }
        let Some(archive) = self.names().earlier().cloned() else {
            return Err(Error::new(ErrorKind::NotFound, "a new archive has nothing to remove"));
        };
        let selection = Selection::among(&archive, globs)?;
        let count = self.remove_selected(&archive, &selection)?;
        Ok((count, selection.unused(archive.name()).collect()))
    }

    fn remove_selected(&mut self, archive: &Archive, selection: &Selection) -> Result<u64> {
        let mut count = 0;
        let mut offer = |path: &[u8], kind: Kind| {
            // An entry is skipped if it has already been removed with its directory.
            if selection.contains(path, kind == Kind::Directory) && self.names().get(path)?.is_some() {
                count += if kind == Kind::Directory { self.count_subtree(archive, path)? } else { 1 };
                self.event(Event::Remove(path.to_vec()))?;
            }
            self.meter.progress.check_cancelled()
        };
        match selection.as_names() {
            Some(paths) => {
                for path in paths {
                    archive.find(path)?.map_or(Ok(()), |entry| offer(path, entry.kind()))?;
                }
            }
            None => {
                for found in archive.walk() {
                    let (path, entry) = found?;
                    offer(path.as_os_str().as_bytes(), entry.kind())?;
                }
            }
        }
        Ok(count)
    }

    /// Counts a directory of `archive` and the entries below it, except those that have been removed already.
    fn count_subtree(&mut self, archive: &Archive, directory: &[u8]) -> Result<u64> {
        let mut count = 0;
        for found in archive.walk_from(to_path(directory)) {
            self.meter.progress.check_cancelled()?;
            count += u64::from(self.names().get(found?.0.as_os_str().as_bytes())?.is_some());
        }
        Ok(count)
    }
}
