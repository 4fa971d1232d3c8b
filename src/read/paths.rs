//! Finds entries by their paths, and walks the tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::archive::Archive;
use super::directory::ReadDir;
use super::entry::Entry;
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::format::record::{MAX_DEPTH, MAX_PATH, bad_entry, components};
use crate::meta::Kind;

/// The most symbolic links that one path may pass through, as on Linux.
const MAX_SYMLINKS: usize = 40;

impl Archive {
    /// The entry at `path`, which may be a symbolic link. `""`, `"."` and `"/"` name the root.
    pub fn stat(&self, path: impl AsRef<Path>) -> Result<Entry> {
        self.resolve(path.as_ref(), false)
    }

    /// Whether an entry has exactly this path, without following links.
    pub(super) fn holds(&self, path: &[u8]) -> bool {
        matches!(self.find(path), Ok(Some(_)))
    }

    /// The entry that has exactly this path, without following links.
    pub(crate) fn find(&self, path: &[u8]) -> Result<Option<Entry>> {
        let descend = |directory: Option<Entry>, name| {
            directory.map_or(Ok(None), |directory| self.child(&directory, name))
        };
        components(path).try_fold(Some(self.entry(0)?), descend)
    }

    /// The regular file at `path`, following symbolic links inside the archive.
    pub(crate) fn regular_file(&self, path: &Path) -> Result<Entry> {
        let entry = self.resolve(path, true)?;
        self.check_file(&entry)?;
        Ok(entry)
    }

    /// Fails unless `entry` is a regular file of this archive.
    #[inline]
    pub(crate) fn check_file(&self, entry: &Entry) -> Result<()> {
        self.check_own(entry)?;
        match entry.kind() {
            Kind::File => Ok(()),
            Kind::Directory => Err(self.name_in_error(entry, Error::invalid("is a directory"))),
            _ => Err(self.name_in_error(entry, Error::invalid("is not a regular file"))),
        }
    }

    #[inline]
    fn check_own(&self, entry: &Entry) -> Result<()> {
        if entry.archive != self.id() {
            return Err(Error::invalid("the entry belongs to another archive").within(self.name()));
        }
        Ok(())
    }

    /// The entry at `path`, following symbolic links on the way. `follow_last` also follows one at its
    /// end.
    pub(crate) fn resolve(&self, path: &Path, follow_last: bool) -> Result<Entry> {
        let fail = |cause: &str| {
            Error::new(ErrorKind::NotFound, cause).within(Escaped::path(path)).within(self.name())
        };
        let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
            path.rsplit(|&byte| byte == b'/')
                .filter(|name| !matches!(*name, b"" | b"."))
                .map(<[u8]>::to_vec)
                .collect()
        };
        let mut entry = self.entry(0)?;
        let mut rest = reversed(path.as_os_str().as_bytes());
        let mut followed = 0;
        while let Some(name) = rest.pop() {
            let child = match (entry.kind(), &name[..]) {
                (Kind::Directory, b"..") if entry.id == 0 && followed > 0 => {
                    return Err(fail("the link leads out of the archive"));
                }
                (Kind::Directory, b"..") => Some(self.parent(&entry)?),
                _ => self.child(&entry, &name)?,
            };
            let child = child.ok_or_else(|| fail("no such file in the archive"))?;
            if child.kind() != Kind::Symlink || (rest.is_empty() && !follow_last) {
                entry = child;
                continue;
            }
            followed += 1;
            match &child.metadata().target[..] {
                [b'/', ..] => return Err(fail("the link leads out of the archive")),
                _ if followed > MAX_SYMLINKS => return Err(fail("too many levels of symbolic links")),
                target => rest.extend(reversed(target)),
            }
        }
        Ok(entry)
    }

    /// The entries of a directory, sorted by name.
    pub fn read_dir(&self, directory: &Entry) -> Result<ReadDir> {
        self.check_own(directory)?;
        if directory.kind() != Kind::Directory {
            return Err(self.name_in_error(directory, Error::invalid("is not a directory")));
        }
        Ok(self.children(directory, None))
    }

    /// Every entry but the root with its path: a directory first, then its contents sorted by name.
    /// After an error the walk goes on with the next directory.
    pub fn walk(&self) -> Walk {
        let root = self.entry(0).map(|root| (self.children(&root, None), 0));
        Walk {
            failed: root.as_ref().err().cloned(),
            directories: root.into_iter().collect(),
            path: Vec::new(),
        }
    }

    /// The entry that `path` resolves to, and everything below it. Their paths start with `path` as it was
    /// given.
    pub(crate) fn walk_from(&self, path: &Path) -> impl Iterator<Item = Result<(PathBuf, Entry)>> + use<> {
        let found = self.resolve(path, true);
        let prefix = path.join("").into_os_string().into_encoded_bytes();
        let directory = found.iter().filter(|entry| entry.kind() == Kind::Directory);
        let directories = directory.map(|directory| (self.children(directory, None), prefix.len())).collect();
        if prefix.is_empty() {
            self.prefetch_index();
        }
        [found.map(|entry| (path.to_owned(), entry))].into_iter().chain(Walk {
            failed: None,
            directories,
            path: prefix,
        })
    }

    /// The path of an entry. If the index is damaged, its first components may be missing.
    pub(crate) fn path_of(&self, entry: &Entry) -> Vec<u8> {
        let up = |entry: &Entry| self.entry(entry.node().parent).ok();
        let chain = std::iter::successors(Some(entry.clone()), up)
            .take_while(|entry| entry.id != entry.node().parent)
            .take(MAX_DEPTH);
        let mut names: Vec<Vec<u8>> = chain.map(|entry| entry.node().name.clone()).collect();
        names.reverse();
        if names.is_empty() { b".".to_vec() } else { names.join(&b'/') }
    }

    /// Names the archive and the entry in an error.
    #[cold]
    pub(crate) fn name_in_error(&self, entry: &Entry, error: Error) -> Error {
        error.within(Escaped(&self.path_of(entry))).within(self.name())
    }
}

/// All the entries of an archive; see [`Archive::walk`].
#[derive(Debug)]
pub struct Walk {
    failed: Option<Error>,
    /// The directories being listed, outermost first, each with the length of its path including the final
    /// slash.
    directories: Vec<(ReadDir, usize)>,
    path: Vec<u8>,
}

impl Iterator for Walk {
    type Item = Result<(PathBuf, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(error) = self.failed.take() {
            return Some(Err(error));
        }
        loop {
            let depth = self.directories.len();
            let (directory, prefix) = self.directories.last_mut()?;
            let entry = match directory.next() {
                Some(Ok(entry)) => entry,
                Some(Err(error)) => return Some(Err(error)),
                None => {
                    self.directories.pop();
                    continue;
                }
            };
            self.path.truncate(*prefix);
            self.path.extend_from_slice(&entry.node().name);
            if depth > MAX_DEPTH || self.path.len() > MAX_PATH {
                let error = bad_entry(&self.path, "the path is longer or deeper than the format's limit");
                return Some(Err(error.within(directory.archive.name())));
            }
            let path = PathBuf::from(OsStr::from_bytes(&self.path));
            if entry.kind() == Kind::Directory {
                self.path.push(b'/');
                let children = directory.archive.children(&entry, None);
                self.directories.push((children, self.path.len()));
            }
            return Some(Ok((path, entry)));
        }
    }
}
