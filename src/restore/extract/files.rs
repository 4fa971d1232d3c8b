//! Creates files, links and special files in the destination.
//!
//! A file gets its final name only when all its bytes have been decoded and checked. A file that is written
//! in several parts has a temporary name until then.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::Target;
use super::destination::{Destination, DirectoryCursor, split_path};
use crate::error::{Escaped, Result};
use crate::format::journal::Record;
use crate::meta::Kind;
use crate::read::worklist::Item;
use crate::restore::salvage::loss::{Loss, suffixed_name};
use crate::util::disk::{exists, rename_if_free};

/// The mode of a new file until its own mode is restored.
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// Creates a new file. It fails if the name exists, even as a symbolic link.
pub fn create(directory: BorrowedFd, name: &[u8]) -> io::Result<File> {
    Ok(fs::openat(directory, name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC, PRIVATE)?
        .into())
}

/// Opens an existing file without following a symbolic link.
pub fn reopen(directory: BorrowedFd, name: &[u8]) -> io::Result<File> {
    Ok(fs::openat(directory, name, OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// Calls `make` with new temporary names until one does not exist yet, and returns that name.
pub fn with_temporary_name(mut make: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<Vec<u8>> {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    loop {
        let name = format!(".vfar-{}-{}.partial", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        match make(name.as_bytes()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            made => return made.map(|()| name.into_bytes()),
        }
    }
}

/// Returns `filled`, and removes the file `name` if that is an error.
fn remove_on_error(filled: io::Result<()>, directory: BorrowedFd, name: &[u8]) -> io::Result<()> {
    if filled.is_err() {
        let _ = fs::unlinkat(directory, name, AtFlags::empty());
    }
    filled
}

/// A file under a temporary name, which is removed on drop. It holds no file descriptor, because thousands of
/// duplicates may be in progress at once.
pub struct TemporaryFile<'a> {
    destination: &'a Destination<'a>,
    directory: Vec<u8>,
    /// Empty once the file has been renamed.
    name: Vec<u8>,
}

impl Drop for TemporaryFile<'_> {
    fn drop(&mut self) {
        if !self.name.is_empty()
            && let Ok(directory) = self.destination.cursor().directory(&self.directory)
        {
            let _ = fs::unlinkat(directory, &self.name, AtFlags::empty());
        }
    }
}

impl<'a> DirectoryCursor<'a> {
    /// Creates an entry of any kind except a directory, under each of its hard-linked `names`.
    pub fn create_entry(&mut self, names: &[Item], contents: &[u8]) -> Result<()> {
        let attributes = &self.destination.attributes;
        self.place(names, None, |directory, name, record| {
            let meta = &record.meta;
            let own_name = split_path(&record.path).1;
            let special =
                |kind| fs::mknodat(directory, name, kind, PRIVATE, fs::makedev(meta.device.0, meta.device.1));
            match meta.kind {
                Kind::File | Kind::Directory => {
                    let mut file = create(directory, name)?;
                    let filled = file.write_all(contents);
                    let filled =
                        filled.and_then(|()| attributes.restore(Target::Open(file.as_fd()), own_name, meta));
                    return remove_on_error(filled, directory, name);
                }
                Kind::Symlink => fs::symlinkat(&meta.target, directory, name),
                Kind::Fifo => special(FileType::Fifo),
                Kind::Socket => special(FileType::Socket),
                Kind::CharDevice => special(FileType::CharacterDevice),
                Kind::BlockDevice => special(FileType::BlockDevice),
            }?;
            remove_on_error(
                attributes.restore(Target::Named(directory, name), own_name, meta),
                directory,
                name,
            )
        })
    }

    /// Creates a temporary file for contents that are written in parts. If none of its `names` is available,
    /// this reports that and returns `None`.
    pub fn start_file(&mut self, names: &[Item]) -> Result<Option<TemporaryFile<'a>>> {
        let destination = self.destination;
        for item in names {
            let path = destination.records.get(item.id)?.path;
            let (parent, name) = split_path(&path);
            if let Ok(directory) = self.directory(parent)
                && (destination.root.overwrite || !exists(directory.as_fd(), name))
            {
                return match with_temporary_name(|name| create(directory.as_fd(), name).map(drop)) {
                    Ok(name) => Ok(Some(TemporaryFile { destination, directory: parent.to_vec(), name })),
                    Err(error) => self.report_failure(names, error).map(|()| None),
                };
            }
        }
        self.report_failure(names, Errno::EXIST.into()).map(|()| None)
    }

    /// Reports that a file could not be written under any of its names.
    pub fn report_failure(&mut self, names: &[Item], error: io::Error) -> Result<()> {
        for item in names {
            let path = self.destination.records.get(item.id)?.path;
            if !self.destination.is_blocked(&path) {
                let error = self
                    .directory(split_path(&path).0)
                    .err()
                    .unwrap_or_else(|| io::Error::new(error.kind(), error.to_string()));
                self.destination.fail(&path, error)?;
            }
        }
        Ok(())
    }

    pub fn open_temporary(&mut self, temporary: &TemporaryFile) -> io::Result<File> {
        reopen(self.directory(&temporary.directory)?.as_fd(), &temporary.name)
    }

    /// Renames a temporary file to its final names. With a `loss`, they get a suffix that marks the file as
    /// damaged.
    pub fn finish_file(
        &mut self,
        names: &[Item],
        mut temporary: TemporaryFile,
        loss: Option<&Loss>,
    ) -> Result<()> {
        match self.directory(&temporary.directory) {
            Ok(directory) if self.rename_into_place(names, directory.as_fd(), &temporary.name, loss)? => {
                temporary.name.clear()
            }
            Ok(_) => {}
            Err(error) => self.report_failure(names, error)?,
        }
        Ok(())
    }

    /// Gives the existing file `old` in the directory `from` its final names and metadata. Returns true if
    /// the file was renamed, and false if it was copied or not used.
    pub fn rename_into_place(
        &mut self,
        names: &[Item],
        from: BorrowedFd,
        old: &[u8],
        loss: Option<&Loss>,
    ) -> Result<bool> {
        let attributes = &self.destination.attributes;
        let mut opened = None;
        let mut moved = false;
        self.place(names, loss, |directory, name, record| {
            let complete = |file: &File| {
                let len = loss.map_or(record.extent.len, Loss::kept);
                // The file is too short if it ends in a hole.
                if file.metadata()?.len() != len {
                    file.set_len(len)?;
                }
                attributes.restore(Target::Open(file.as_fd()), split_path(&record.path).1, &record.meta)
            };
            let file = match &mut opened {
                Some(file) => file,
                none => none.insert(reopen(from, old).and_then(|file| complete(&file).map(|()| file))?),
            };
            if !moved {
                match rename_if_free(from, old, directory, name) {
                    Err(Errno::XDEV) => {}
                    renamed => {
                        moved = renamed.is_ok();
                        return Ok(renamed?);
                    }
                }
            }
            let mut copy = create(directory, name)?;
            let copied = io::Seek::rewind(file).and_then(|()| io::copy(file, &mut copy));
            remove_on_error(copied.and_then(|_| complete(&copy)), directory, name)
        })?;
        Ok(moved)
    }

    /// Reports a file that has no intact bytes.
    pub fn report_lost(&self, names: &[Item], loss: &Loss) -> Result<()> {
        let Destination { records, report, .. } = self.destination;
        for item in names {
            report.damaged_file(&records.get(item.id)?.path, loss, None);
        }
        Ok(())
    }

    /// Creates an entry with `make` under the first of its `names` that works, and makes the others hard
    /// links to it. `make` must fail if the name exists, and must leave nothing behind when it fails.
    fn place(
        &mut self,
        names: &[Item],
        loss: Option<&Loss>,
        mut make: impl FnMut(BorrowedFd, &[u8], &Record) -> io::Result<()>,
    ) -> Result<()> {
        let destination = self.destination;
        let mut first = None::<(Arc<OwnedFd>, Vec<u8>)>;
        for item in names {
            let record = destination.records.get(item.id)?;
            if destination.is_blocked(&record.path) {
                continue;
            }
            let (parent, name) = split_path(&record.path);
            let placed = self.directory(parent).and_then(|directory| {
                let name = match loss {
                    Some(loss) => self.suffixed_name(&record.path, directory.as_fd(), loss),
                    None => name.to_vec(),
                };
                create_or_replace(destination, directory.as_fd(), &name, |name| match &first {
                    Some((from, old)) if link(from.as_fd(), old, directory.as_fd(), name)? => Ok(()),
                    _ => make(directory.as_fd(), name, &record),
                })?;
                destination.note_written(directory.as_fd(), &name);
                Ok((directory, name))
            });
            if let Some(loss) = loss {
                let saved = placed.as_ref().ok().map(|placed| &placed.1[..]);
                destination.report.damaged_file(&record.path, loss, saved);
            }
            match placed {
                Ok(placed) => {
                    destination.report.counts().files +=
                        u64::from(record.meta.kind == Kind::File && loss.is_none());
                    first.get_or_insert(placed);
                }
                Err(error) => destination.fail(&record.path, error)?,
            }
        }
        Ok(())
    }

    /// Chooses a name for the rest of a damaged file that is used neither in `directory` nor in the archive.
    fn suffixed_name(&self, path: &[u8], directory: BorrowedFd, loss: &Loss) -> Vec<u8> {
        let (parent, name) = split_path(path);
        let is_listed =
            |name: &[u8]| matches!(self.destination.archive.find(&[parent, name].concat()), Ok(Some(_)));
        suffixed_name(name, loss.suffix(), |name| exists(directory, name) || is_listed(name))
    }
}

/// Makes a hard link. Returns false if the file system cannot, in which case the caller makes a copy.
fn link(from: BorrowedFd, old: &[u8], directory: BorrowedFd, name: &[u8]) -> io::Result<bool> {
    static WARNED: Once = Once::new();
    match fs::linkat(from, old, directory, name, AtFlags::empty()) {
        Ok(()) => Ok(true),
        Err(error @ (Errno::PERM | Errno::NOTSUP | Errno::NOSYS | Errno::MLINK | Errno::XDEV)) => {
            WARNED.call_once(|| {
                log::warn!(
                    "cannot make {} a hard link, so it and perhaps others are copies: {error}",
                    Escaped(name)
                )
            });
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

/// Creates `name` with `make`. When overwriting, the new file is completed under a temporary name and then
/// renamed, so an existing file is never written to, and is kept if `make` fails.
fn create_or_replace(
    destination: &Destination,
    directory: BorrowedFd,
    name: &[u8],
    mut make: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    match make(name) {
        Err(error) if destination.root.overwrite && error.kind() == io::ErrorKind::AlreadyExists => {}
        made => return made,
    }
    destination.check_replaceable(directory, name)?;
    let temporary = with_temporary_name(make)?;
    let rename = || fs::renameat(directory, &temporary, directory, name);
    let renamed = match rename() {
        // A directory is replaced only if it is empty.
        Err(Errno::ISDIR) => fs::unlinkat(directory, name, AtFlags::REMOVEDIR).and_then(|()| rename()),
        other => other,
    };
    remove_on_error(renamed.map_err(io::Error::from), directory, &temporary)
}
