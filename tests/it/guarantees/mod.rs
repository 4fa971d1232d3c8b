//! Tests of the promise in spec/guarantees.md: after status 0, every byte of every input is in the archive
//! under its expected name.

mod contents;
mod delivery;
mod formats;
mod limits;
mod locking;
mod metadata;
mod model;
mod names;
mod outputs;
mod patterns;

use std::collections::BTreeMap;
use std::path::Path;

use tempfile::TempDir;
use vfar::{Archive, Kind};

use crate::common::{read, shell};

/// Creates a temporary directory, and runs `script` in it.
#[track_caller]
fn directory_after(script: &str) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    shell(directory.path(), script, 0);
    directory
}

/// Returns the contents of each regular file in an archive.
pub fn files_of(archive: &Path) -> BTreeMap<String, Vec<u8>> {
    let archive = Archive::open(archive).unwrap();
    let files = archive.walk().map(Result::unwrap).filter(|(_, entry)| entry.kind() == Kind::File);
    files.map(|(path, _)| (path.to_str().unwrap().to_owned(), read(&archive, &path))).collect()
}

/// Describes the regular files of `a.vfa` as `name=text name=text`.
fn packed(directory: &Path) -> String {
    let describe = |(name, text)| format!("{name}={}", String::from_utf8(text).unwrap().trim_end());
    files_of(&directory.join("a.vfa")).into_iter().map(describe).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_says(said: &str, words: &str) {
    assert!(said.contains(words), "{words:?} is not in: {said}");
}
