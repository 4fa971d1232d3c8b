//! Finds the files that a set of globs selects, following symbolic links inside the archive.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use hashbrown::HashMap;

use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::format::record::Extent;
use crate::meta::Kind;
use crate::read::Archive;
use crate::read::select::Selection;
use crate::util::progress::Progress;

/// The most warnings that are kept for one archive. Later ones are only counted.
const MAX_WARNINGS: usize = 20;

/// A selected file.
#[derive(Clone, Copy)]
pub struct Shard {
    /// The entry that the globs matched, which may be a symbolic link.
    pub entry_id: u64,
    pub extent: Extent,
}

impl Shard {
    /// The path under which the file was selected.
    pub fn path(&self, archive: &Archive) -> Result<Vec<u8>> {
        Ok(archive.path_of(&archive.entry(self.entry_id)?))
    }

    /// Adds the names of the archive and the file to an error.
    pub fn name_in_error(&self, archive: &Archive, error: Error) -> Error {
        archive.entry(self.entry_id).map_or_else(|other| other, |entry| archive.name_in_error(&entry, error))
    }
}

/// A list of warnings that stays short even if each of a million files causes one.
#[derive(Default)]
pub struct Warnings {
    kept: Vec<Error>,
    dropped: u64,
}

impl Warnings {
    pub fn push(&mut self, warning: Error) {
        if self.kept.len() < MAX_WARNINGS {
            self.kept.push(warning);
        } else {
            self.dropped += 1;
        }
    }

    /// Returns the first 20 warnings, and one that counts the rest.
    pub fn finish(mut self, archive: &Archive) -> Vec<Error> {
        if self.dropped > 0 {
            let cause = format_args!("further warnings are not shown ({} more)", self.dropped);
            self.kept.push(Error::invalid(cause).within(archive.name()));
        }
        self.kept
    }
}

/// The result of [`select`].
pub struct Selected {
    /// The files, in the order of [`Archive::walk`].
    pub shards: Vec<Shard>,
    /// Each glob that matches nothing, with the error that says so.
    pub unmatched: Vec<(OsString, Error)>,
}

/// Finds the regular files that `globs` select, directly or through a symbolic link.
///
/// Without globs, every regular file is selected under its own name. Links are then not followed, since
/// they could only add duplicates. A selected link whose target cannot be read gives a warning.
pub fn select(
    archive: &Archive,
    globs: &[OsString],
    progress: &Progress,
    warnings: &mut Warnings,
) -> Result<Selected> {
    let selection = Selection::among(archive, globs)?;
    let mut shards = Vec::new();
    // For each file that a selected link points to: the first such link.
    let mut link_targets = HashMap::new();
    archive.prefetch_index();
    for found in archive.walk() {
        progress.check_cancelled()?;
        let (path, entry) = found?;
        let is_selected = || selection.contains(path.as_os_str().as_bytes(), false);
        match entry.kind() {
            Kind::File if is_selected() => {
                shards.push(Shard { entry_id: entry.id, extent: entry.node().extent });
            }
            Kind::Symlink if is_selected() => match archive.resolve(&path, true) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                Err(_) => {
                    let target = Escaped(&entry.metadata().target);
                    let cause =
                        format_args!("skipped: it is a link to {target}, which is not in the archive");
                    warnings.push(archive.name_in_error(&entry, Error::invalid(cause)));
                }
                Ok(_) if selection.is_everything() => {}
                Ok(target) if target.kind() == Kind::File => {
                    let shard = Shard { entry_id: entry.id, extent: target.node().extent };
                    if let Some(earlier) = link_targets.insert(target.id, shard) {
                        warnings.push(read_twice(archive, shard, earlier)?);
                    }
                    shards.push(shard);
                }
                Ok(target) => {
                    let target = archive.path_of(&target);
                    let cause =
                        format_args!("skipped: it is a link to {}, which is not a file", Escaped(&target));
                    warnings.push(archive.name_in_error(&entry, Error::invalid(cause)));
                }
            },
            _ => {}
        }
    }
    for &shard in &shards {
        if let Some(&link) = link_targets.get(&shard.entry_id) {
            warnings.push(read_twice(archive, link, shard)?);
        }
    }
    let unmatched = (0..globs.len()).filter(|&number| !selection.has_chosen(number));
    let unmatched = unmatched.map(|number| globs[number].clone()).zip(selection.unused(archive.name()));
    Ok(Selected { shards, unmatched: unmatched.collect() })
}

fn read_twice(archive: &Archive, link: Shard, other: Shard) -> Result<Error> {
    let other = other.path(archive)?;
    let cause = format_args!("it is the same file as {}, so its records appear twice", Escaped(&other));
    Ok(link.name_in_error(archive, Error::invalid(cause)))
}
