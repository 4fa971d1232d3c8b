//! Entries, and finding and listing them.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::store::Archive;
use crate::error::{Error, ErrorKind, Escaped, Result, Within};
use crate::format::pages::Node;
use crate::format::record::{MAX_DEPTH, MAX_PATH, bad_entry, components};
use crate::meta::{Kind, Metadata};

/// As on Linux.
const MAX_SYMLINKS: usize = 40;

/// A file, folder, link or special file in an archive. It is cheap to clone.
#[derive(Clone)]
pub struct Entry {
    page: Arc<[Node]>,
    index: usize,
    pub(crate) id: u64,
    /// The archive that it came from.
    archive: u64,
}

impl Entry {
    pub(crate) fn node(&self) -> &Node {
        &self.page[self.index]
    }

    /// The last part of its path; empty for the root.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(&self.node().name)
    }

    /// Its type.
    pub fn kind(&self) -> Kind {
        self.node().meta.kind
    }

    /// Its permissions, owner, time and attributes.
    pub fn metadata(&self) -> &Metadata {
        &self.node().meta
    }

    /// The length of a file, or of a symbolic link's target; otherwise 0.
    pub fn size(&self) -> u64 {
        self.node().extent.len + self.node().meta.target.len() as u64
    }

    /// A number that only hard links to the same file share. The root's is 1.
    pub fn inode(&self) -> u64 {
        self.node().inode + 1
    }

    /// Its number of hard links.
    pub fn links(&self) -> u64 {
        self.node().links.into()
    }
}

impl std::fmt::Debug for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Entry")
            .field("name", &self.name())
            .field("kind", &self.kind())
            .field("size", &self.size())
            .finish()
    }
}

impl Archive {
    /// The entry at `path`, which may be a symbolic link. `""`, `"."` and `"/"` name the root.
    pub fn stat(&self, path: impl AsRef<Path>) -> Result<Entry> {
        self.resolve(path.as_ref(), false)
    }

    /// Whether the index shows an entry whose stored path is exactly this.
    pub(super) fn holds(&self, path: &[u8]) -> bool {
        let step = |folder: Entry, name| self.child(&folder, name).ok()?;
        self.entry(0).is_ok_and(|root| components(path).try_fold(root, step).is_some())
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
            Kind::Directory => Err(self.blame(entry, Error::invalid("is a folder"))),
            _ => Err(self.blame(entry, Error::invalid("is not a regular file"))),
        }
    }

    #[inline]
    fn check_own(&self, entry: &Entry) -> Result<()> {
        if entry.archive != self.id() {
            return Err(Error::invalid("the entry belongs to another archive").within(self.name()));
        }
        Ok(())
    }

    fn resolve(&self, path: &Path, follow_last: bool) -> Result<Entry> {
        let fail = |cause: &str| {
            Error::new(ErrorKind::NotFound, cause).within(Escaped::path(path)).within(self.name())
        };
        let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
            path.rsplit(|&byte| byte == b'/')
                .filter(|name| !matches!(*name, b"" | b"."))
                .map(<[u8]>::to_vec)
                .collect()
        };
        let (mut entry, mut rest, mut followed) = (self.entry(0)?, reversed(path.as_os_str().as_bytes()), 0);
        while let Some(name) = rest.pop() {
            let child = match (entry.kind(), &name[..]) {
                (Kind::Directory, b"..") if entry.id == 0 && followed > 0 => {
                    return Err(fail("the link leads out of the archive"));
                }
                (Kind::Directory, b"..") => Some(self.entry(entry.node().parent)?),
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

    /// Entry number `id`; the root is 0.
    pub(crate) fn entry(&self, id: u64) -> Result<Entry> {
        let (page, index) = self.node(id).within(self.name())?;
        Ok(Entry { page, index, id, archive: self.id() })
    }

    /// Entry number `id`, without a look-up if it shares a page with `near`.
    fn entry_near(&self, near: Option<&Entry>, id: u64) -> Result<Entry> {
        let same_page = near.and_then(|near| {
            let index = (near.index as u64 + id)
                .checked_sub(near.id)
                .filter(|&index| index < near.page.len() as u64)?;
            Some(Entry { index: index as usize, id, ..near.clone() })
        });
        same_page.map_or_else(|| self.entry(id), Ok)
    }

    /// The entry called `name` in `folder`, by binary search.
    pub(crate) fn child(&self, folder: &Entry, name: &[u8]) -> Result<Option<Entry>> {
        let (Range { mut start, mut end }, mut last) = (folder.node().children.clone(), None);
        while start < end {
            let entry = self.entry_near(last.as_ref(), start + (end - start) / 2)?;
            self.check_parent(folder.id, &entry)?;
            match entry.node().name[..].cmp(name) {
                std::cmp::Ordering::Less => start = entry.id + 1,
                std::cmp::Ordering::Greater => end = entry.id,
                std::cmp::Ordering::Equal => return Ok(Some(entry)),
            }
            last = Some(entry);
        }
        Ok(None)
    }

    /// With one parent each, and that an earlier entry, the folders cannot but form a tree.
    fn check_parent(&self, folder: u64, entry: &Entry) -> Result<()> {
        if entry.node().parent != folder {
            return Err(bad_entry(&entry.node().name, "two folders hold it").within(self.name()));
        }
        Ok(())
    }

    /// The entries of a folder, sorted by name.
    pub fn read_dir(&self, folder: &Entry) -> Result<ReadDir> {
        self.check_own(folder)?;
        if folder.kind() != Kind::Directory {
            return Err(self.blame(folder, Error::invalid("is not a folder")));
        }
        Ok(self.children(folder, 0))
    }

    /// The entries of a folder, less the first `skip`.
    pub(crate) fn children(&self, folder: &Entry, skip: u64) -> ReadDir {
        let Range { start, end } = folder.node().children;
        ReadDir { archive: self.clone(), folder: folder.id, ids: start.saturating_add(skip)..end, last: None }
    }

    /// Every entry but the root with its path: a folder first, then its contents sorted by name.
    /// After an error the walk goes on with the next folder.
    pub fn walk(&self) -> Walk {
        let root = self.entry(0).map(|root| (self.children(&root, 0), 0));
        Walk { failed: root.as_ref().err().cloned(), folders: root.into_iter().collect(), path: Vec::new() }
    }

    /// The path of an entry, as far as the index can tell it.
    pub(crate) fn path_of(&self, entry: &Entry) -> Vec<u8> {
        let up = |entry: &Entry| self.entry(entry.node().parent).ok();
        let chain =
            std::iter::successors(Some(entry.clone()), up).take_while(|entry| entry.id != 0).take(MAX_DEPTH);
        let mut names: Vec<Vec<u8>> = chain.map(|entry| entry.node().name.clone()).collect();
        names.reverse();
        if names.is_empty() { b".".to_vec() } else { names.join(&b'/') }
    }

    /// Names the archive and the entry in an error.
    #[cold]
    pub(crate) fn blame(&self, entry: &Entry, error: Error) -> Error {
        error.within(Escaped(&self.path_of(entry))).within(self.name())
    }
}

/// The entries of one folder; see [`Archive::read_dir`]. It ends at its first error.
#[derive(Debug)]
pub struct ReadDir {
    archive: Archive,
    folder: u64,
    ids: Range<u64>,
    last: Option<Entry>,
}

impl Iterator for ReadDir {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let found = self.archive.entry_near(self.last.as_ref(), self.ids.next()?).and_then(|entry| {
            self.archive.check_parent(self.folder, &entry)?;
            if self.last.as_ref().is_some_and(|last| last.node().name >= entry.node().name) {
                return Err(bad_entry(&entry.node().name, "the name is repeated or out of order")
                    .within(self.archive.name()));
            }
            Ok(entry)
        });
        match &found {
            Ok(entry) => self.last = Some(entry.clone()),
            Err(_) => self.ids = 0..0,
        }
        Some(found)
    }
}

/// All the entries of an archive; see [`Archive::walk`].
#[derive(Debug)]
pub struct Walk {
    failed: Option<Error>,
    /// Each open folder, with the length of its path and slash.
    folders: Vec<(ReadDir, usize)>,
    path: Vec<u8>,
}

impl Iterator for Walk {
    type Item = Result<(PathBuf, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(error) = self.failed.take() {
            return Some(Err(error));
        }
        loop {
            let depth = self.folders.len();
            let (folder, prefix) = self.folders.last_mut()?;
            let entry = match folder.next() {
                Some(Ok(entry)) => entry,
                Some(Err(error)) => return Some(Err(error)),
                None => {
                    self.folders.pop();
                    continue;
                }
            };
            self.path.truncate(*prefix);
            self.path.extend_from_slice(&entry.node().name);
            if depth > MAX_DEPTH || self.path.len() > MAX_PATH {
                let error = bad_entry(&self.path, "the path is longer or deeper than the format's limit");
                return Some(Err(error.within(folder.archive.name())));
            }
            let path = PathBuf::from(OsStr::from_bytes(&self.path));
            if entry.kind() == Kind::Directory {
                self.path.push(b'/');
                let children = folder.archive.children(&entry, 0);
                self.folders.push((children, self.path.len()));
            }
            return Some(Ok((path, entry)));
        }
    }
}
