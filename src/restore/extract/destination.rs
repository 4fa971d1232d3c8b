//! The directory that is extracted to, and the directories below it.
//!
//! Every directory is opened from the destination's file descriptor, one name at a time, and no symbolic link
//! is followed. So nothing can be written outside the destination, whatever it or the archive contains.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use hashbrown::HashSet;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::{Attributes, Target};
use crate::error::{Error, Escaped, Result, Within};
use crate::format::journal::Record;
use crate::format::record::components;
use crate::read::Archive;
use crate::read::worklist::Worklist;
use crate::restore::salvage::report::Report;
use crate::util::disk::Identity;
use crate::util::parallel::lock;
use crate::write::transfer::entry_store::EntryStore;

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// Opens a directory without following a symbolic link.
pub fn open_directory(parent: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    Ok(fs::openat(parent, name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?)
}

/// Splits a path into its directory, which is empty or ends in a slash, and its last name.
pub fn split_path(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1))
}

fn identity_at(directory: BorrowedFd, name: &[u8]) -> io::Result<Identity> {
    let stat = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?;
    Ok((stat.st_dev, stat.st_ino))
}

/// The directory that the caller named.
pub struct DestinationRoot {
    pub path: PathBuf,
    pub fd: Arc<OwnedFd>,
    /// Whether the directory was new or empty. Only then does it get the metadata of the archive's root.
    was_empty: bool,
    /// Whether existing files may be replaced.
    pub overwrite: bool,
    /// The archive's own file, which is never replaced.
    archive: Option<Identity>,
}

impl DestinationRoot {
    pub fn create(path: &Path, overwrite: bool, archive: Option<Identity>) -> Result<DestinationRoot> {
        let open = || {
            if path.metadata().is_ok_and(|meta| !meta.is_dir()) {
                return Err(io::Error::from(Errno::NOTDIR));
            }
            std::fs::create_dir_all(path)?;
            let fd = Arc::new(fs::open(path, DIRECTORY, Mode::empty())?);
            let was_empty = std::fs::read_dir(path)?.next().is_none();
            Ok(DestinationRoot { path: path.to_owned(), fd, was_empty, overwrite, archive })
        };
        open().within(Escaped::path(path))
    }
}

/// The state of one extraction to a directory, which all threads share.
pub struct Destination<'a> {
    pub archive: &'a Archive,
    pub records: &'a EntryStore,
    pub report: &'a Report<'a>,
    pub root: &'a DestinationRoot,
    /// When overwriting, the files that this run has created. They must not be replaced, which would happen
    /// if the file system ignores case and two names differ only in case.
    written: Mutex<HashSet<Identity>>,
    pub attributes: Attributes,
    /// The ids of the directories that get their metadata at the end.
    made: Vec<u32>,
    /// The directories that could not be created. Their contents are skipped without further messages. Each
    /// is stored as the hash of its path with a trailing slash, because paths can be long.
    blocked: HashSet<blake3::Hash>,
}

/// Opens directories for one thread. It keeps the last one open, because consecutive files are usually in the
/// same directory.
pub struct DirectoryCursor<'a> {
    pub destination: &'a Destination<'a>,
    /// The path of the open directory, with a trailing slash. It is empty for the root.
    path: Vec<u8>,
    fd: Arc<OwnedFd>,
}

impl<'a> Destination<'a> {
    /// Creates the directories of `list`. Only the owner can access them until [`Destination::finish`].
    pub fn prepare(
        archive: &'a Archive,
        list: &Worklist,
        records: &'a EntryStore,
        root: &'a DestinationRoot,
        report: &'a Report<'a>,
    ) -> Result<Destination<'a>> {
        let mut made = Vec::new();
        let mut blocked = HashSet::new();
        let destination = Destination {
            archive,
            records,
            report,
            root,
            written: Mutex::default(),
            attributes: Attributes::new(),
            made: Vec::new(),
            blocked: HashSet::new(),
        };
        let mut cursor = destination.cursor();
        for &id in &list.directories {
            let path = records.get(id)?.path;
            let (parent, name) = split_path(&path);
            let key = || blake3::Hasher::new().update(&path).update(b"/").finalize();
            if !blocked.is_empty() && blocked.contains(&blake3::hash(parent)) {
                blocked.insert(key());
                continue;
            }
            match cursor.directory(parent).and_then(|parent| destination.make_directory(parent.as_fd(), name))
            {
                Ok(true) => made.push(id),
                Ok(false) => {}
                Err(error) => {
                    blocked.insert(key());
                    destination.fail(&path, error)?;
                }
            }
        }
        Ok(Destination { made, blocked, ..destination })
    }

    /// Creates a directory if necessary. Returns whether it should get the metadata from the archive.
    fn make_directory(&self, parent: BorrowedFd, name: &[u8]) -> io::Result<bool> {
        match fs::mkdirat(parent, name, Mode::RWXU) {
            Err(Errno::EXIST) => {}
            made => return Ok(made.map(|()| true)?),
        }
        let old = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
        match (FileType::from_raw_mode(old), self.root.overwrite) {
            (FileType::Directory, false) => return Ok(false),
            (FileType::Directory, true) if Mode::from_raw_mode(old).contains(Mode::RWXU) => {}
            (FileType::Directory, true) => {
                // An earlier extraction may have made it read-only. If this fails, writing its files reports
                // the error.
                let _ = fs::chmodat(parent, name, Mode::from_raw_mode(old) | Mode::RWXU, AtFlags::empty());
            }
            (_, false) => return Err(Errno::EXIST.into()),
            (_, true) => {
                self.check_replaceable(parent, name)?;
                fs::unlinkat(parent, name, AtFlags::empty())?;
                fs::mkdirat(parent, name, Mode::RWXU)?;
            }
        }
        Ok(true)
    }

    /// Fails if the file at `name` is the archive itself, or was written by this run.
    pub fn check_replaceable(&self, directory: BorrowedFd, name: &[u8]) -> io::Result<()> {
        let old = identity_at(directory, name)?;
        if Some(old) == self.root.archive {
            return Err(io::Error::other("it is the archive being extracted, and is left as it is"));
        } else if lock(&self.written).contains(&old) {
            return Err(io::Error::other("another entry has just been extracted to this place"));
        }
        Ok(())
    }

    pub fn note_written(&self, directory: BorrowedFd, name: &[u8]) {
        if self.root.overwrite
            && let Ok(new) = identity_at(directory, name)
        {
            lock(&self.written).insert(new);
        }
    }

    pub fn cursor(&'a self) -> DirectoryCursor<'a> {
        DirectoryCursor { destination: self, path: Vec::new(), fd: Arc::clone(&self.root.fd) }
    }

    /// Whether the entry at `path` is in a directory that could not be created.
    pub fn is_blocked(&self, path: &[u8]) -> bool {
        !self.blocked.is_empty() && self.blocked.contains(&blake3::hash(split_path(path).0))
    }

    /// Reports that an entry could not be written. If the disk is full or read-only, this returns the error
    /// instead, which ends the run.
    pub fn fail(&self, path: &[u8], error: io::Error) -> Result<()> {
        use io::ErrorKind::{AlreadyExists, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let kind = error.kind();
        let error = if kind == AlreadyExists { Error::exists() } else { error.into() };
        let path = self.root.path.join(OsStr::from_bytes(path));
        let error = error.within(Escaped::path(path.strip_prefix(".").unwrap_or(&path)));
        if matches!(kind, StorageFull | QuotaExceeded | ReadOnlyFilesystem) {
            return Err(error);
        }
        self.report.problem(error);
        Ok(())
    }

    /// Restores the metadata of the directories, children before parents. It must come last, because adding a
    /// file changes a directory's time, and its mode may forbid adding one.
    pub fn finish(&self, has_root: bool) -> Result<()> {
        let root = (has_root && self.root.was_empty).then_some(&0);
        let mut cursor = self.cursor();
        for &id in self.made.iter().rev().chain(root) {
            let Record { path, meta, .. } = self.records.get(id)?;
            let path = if id == 0 { b"." } else { &path[..] };
            let (parent, name) = split_path(path);
            let opened = cursor.directory(parent).and_then(|parent| open_directory(parent.as_fd(), name));
            let restore =
                |directory: OwnedFd| self.attributes.restore(Target::Open(directory.as_fd()), name, &meta);
            if let Err(error) = opened.and_then(restore) {
                self.fail(path, error)?;
            }
        }
        Ok(())
    }
}

impl DirectoryCursor<'_> {
    /// Opens the directory at `path`, which is empty or ends in a slash.
    pub fn directory(&mut self, path: &[u8]) -> io::Result<Arc<OwnedFd>> {
        if path != self.path {
            let (mut fd, rest) = match path.strip_prefix(&self.path[..]) {
                Some(rest) => (Arc::clone(&self.fd), rest),
                None => (Arc::clone(&self.destination.root.fd), path),
            };
            for name in components(rest).filter(|name| !name.is_empty()) {
                fd = Arc::new(open_directory(fd.as_fd(), name)?);
            }
            path.clone_into(&mut self.path);
            self.fd = fd;
        }
        Ok(Arc::clone(&self.fd))
    }
}
