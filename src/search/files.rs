//! Lists the files that the paths and globs of a search select.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::meta::Kind;
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::read::select::Selection;

/// Files with their paths. An error stands for a part of the directory tree that cannot be read.
pub type Files<'a> = Box<dyn Iterator<Item = Result<(PathBuf, Entry)>> + 'a>;

/// The regular files that `selection` matches, in name order. A symbolic link is followed only if it is
/// named, and its files then come after all others. A name that does not exist yields an error.
pub fn chosen<'a>(archive: &'a Archive, selection: &'a Selection) -> Files<'a> {
    let mut names: Vec<&Path> = selection.names().map(|name| Path::new(OsStr::from_bytes(name))).collect();
    names.sort_unstable();
    names.dedup();
    let is_stored = |name: &&Path| {
        let found = archive.find(name.as_os_str().as_bytes());
        matches!(found, Ok(Some(entry)) if entry.kind() != Kind::Symlink)
    };
    let (mut stored, others): (Vec<_>, Vec<_>) = names.into_iter().partition(is_stored);
    if selection.is_everything() || selection.as_names().is_none() {
        stored = vec![Path::new("")];
    }
    stored.dedup_by(|next, last| next.starts_with(last));
    let found = stored.into_iter().chain(others).flat_map(|name| archive.walk_from(name));
    Box::new(found.filter(|found| {
        found.as_ref().ok().is_none_or(|(path, entry)| {
            // The kind is tested first, so that a glob which matches no regular file counts as unused.
            entry.kind() == Kind::File && selection.contains(path.as_os_str().as_bytes(), false)
        })
    }))
}
