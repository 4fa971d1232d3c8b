//! Puts files, links and special files in their directories.
//!
//! A file takes its name only when all its bytes are at hand and checked. One that is written in
//! parts has a temporary name until then.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::Target;
use super::destination::{Cursor, Destination, split_path};
use crate::error::{Escaped, Result};
use crate::format::journal::Record;
use crate::meta::Kind;
use crate::read::worklist::Item;
use crate::restore::salvage::loss::{Loss, marked};
use crate::util::disk::{exists, rename_if_free};

const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

pub fn create(directory: BorrowedFd, name: &[u8]) -> io::Result<File> {
    Ok(fs::openat(directory, name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC, PRIVATE)?
        .into())
}

pub fn reopen(directory: BorrowedFd, name: &[u8]) -> io::Result<File> {
    Ok(fs::openat(directory, name, OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// Runs `make` with temporary names until one is free, and returns that name.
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

/// Removes the name if `filled` is an error.
fn or_remove(filled: io::Result<()>, directory: BorrowedFd, name: &[u8]) -> io::Result<()> {
    if filled.is_err() {
        let _ = fs::unlinkat(directory, name, AtFlags::empty());
    }
    filled
}

/// A file under a temporary name. It holds no descriptor, since thousands of identical files may
/// be under way at once. Dropping it removes it.
pub struct Unfinished<'a> {
    to: &'a Destination<'a>,
    directory: Vec<u8>,
    /// Empty once it has moved.
    name: Vec<u8>,
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if !self.name.is_empty()
            && let Ok(directory) = self.to.cursor().directory(&self.directory)
        {
            let _ = fs::unlinkat(directory, &self.name, AtFlags::empty());
        }
    }
}

impl<'a> Cursor<'a> {
    /// Makes an entry of any kind but a directory, given all its contents.
    pub fn put(&mut self, names: &[Item], contents: &[u8]) -> Result<()> {
        let attributes = &self.to.attributes;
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
                    return or_remove(filled, directory, name);
                }
                Kind::Symlink => fs::symlinkat(&meta.target, directory, name),
                Kind::Fifo => special(FileType::Fifo),
                Kind::Socket => special(FileType::Socket),
                Kind::CharDevice => special(FileType::CharacterDevice),
                Kind::BlockDevice => special(FileType::BlockDevice),
            }?;
            or_remove(attributes.restore(Target::Named(directory, name), own_name, meta), directory, name)
        })
    }

    /// Starts a file that is written in parts, unless it has no name that it could take.
    pub fn start_file(&mut self, names: &[Item]) -> Result<Option<Unfinished<'a>>> {
        let to = self.to;
        for item in names {
            let path = to.records.get(item.id)?.path;
            let (parent, name) = split_path(&path);
            if let Ok(directory) = self.directory(parent)
                && (to.root.overwrite || !exists(directory.as_fd(), name))
            {
                return match with_temporary_name(|name| create(directory.as_fd(), name).map(drop)) {
                    Ok(name) => Ok(Some(Unfinished { to, directory: parent.to_vec(), name })),
                    Err(error) => self.give_up(names, error).map(|()| None),
                };
            }
        }
        self.give_up(names, Errno::EXIST.into()).map(|()| None)
    }

    /// Reports that a file could not be written under any of its names.
    pub fn give_up(&mut self, names: &[Item], error: io::Error) -> Result<()> {
        for item in names {
            let path = self.to.records.get(item.id)?.path;
            if !self.to.is_blocked(&path) {
                let error = self
                    .directory(split_path(&path).0)
                    .err()
                    .unwrap_or_else(|| io::Error::new(error.kind(), error.to_string()));
                self.to.fail(&path, error)?;
            }
        }
        Ok(())
    }

    pub fn open_unfinished(&mut self, unfinished: &Unfinished) -> io::Result<File> {
        reopen(self.directory(&unfinished.directory)?.as_fd(), &unfinished.name)
    }

    /// Gives an unfinished file its names, or with a `loss`, names that say so.
    pub fn finish_file(
        &mut self,
        names: &[Item],
        mut unfinished: Unfinished,
        loss: Option<&Loss>,
    ) -> Result<()> {
        match self.directory(&unfinished.directory) {
            Ok(directory) if self.adopt(names, directory.as_fd(), &unfinished.name, loss)? => {
                unfinished.name.clear()
            }
            Ok(_) => {}
            Err(error) => self.give_up(names, error)?,
        }
        Ok(())
    }

    /// The same for any file that holds the contents. Returns whether it was moved.
    pub fn adopt(
        &mut self,
        names: &[Item],
        from: BorrowedFd,
        old: &[u8],
        loss: Option<&Loss>,
    ) -> Result<bool> {
        let (attributes, mut opened) = (&self.to.attributes, None);
        let mut moved = false;
        self.place(names, loss, |directory, name, record| {
            let complete = |file: &File| {
                let len = loss.map_or(record.extent.len, Loss::kept);
                // It may end in a hole.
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
            or_remove(copied.and_then(|_| complete(&copy)), directory, name)
        })?;
        Ok(moved)
    }

    /// Names a file of which nothing is intact.
    pub fn report_lost(&self, names: &[Item], loss: &Loss) -> Result<()> {
        let Destination { records, report, .. } = self.to;
        for item in names {
            report.file(&records.get(item.id)?.path, loss, None);
        }
        Ok(())
    }

    /// Has `make` create the entry under the first of its names that works, and links the others
    /// to that. `make` must fail if the name exists, and leave nothing behind when it fails.
    fn place(
        &mut self,
        names: &[Item],
        loss: Option<&Loss>,
        mut make: impl FnMut(BorrowedFd, &[u8], &Record) -> io::Result<()>,
    ) -> Result<()> {
        let (to, mut first) = (self.to, None::<(Arc<OwnedFd>, Vec<u8>)>);
        for item in names {
            let record = to.records.get(item.id)?;
            if to.is_blocked(&record.path) {
                continue;
            }
            let (parent, name) = split_path(&record.path);
            let placed = self.directory(parent).and_then(|directory| {
                let name = match loss {
                    Some(loss) => self.marked(&record.path, directory.as_fd(), loss),
                    None => name.to_vec(),
                };
                create_or_replace(to, directory.as_fd(), &name, |name| match &first {
                    Some((from, old)) if link(from.as_fd(), old, directory.as_fd(), name)? => Ok(()),
                    _ => make(directory.as_fd(), name, &record),
                })?;
                to.note_written(directory.as_fd(), &name);
                Ok((directory, name))
            });
            if let Some(loss) = loss {
                let saved = placed.as_ref().ok().map(|placed| &placed.1[..]);
                to.report.file(&record.path, loss, saved);
            }
            match placed {
                Ok(placed) => {
                    to.report.counts().files += u64::from(record.meta.kind == Kind::File && loss.is_none());
                    first.get_or_insert(placed);
                }
                Err(error) => to.fail(&record.path, error)?,
            }
        }
        Ok(())
    }

    /// A name for what is left of a file, which neither the directory nor the archive has.
    fn marked(&self, path: &[u8], directory: BorrowedFd, loss: &Loss) -> Vec<u8> {
        let (parent, name) = split_path(path);
        let is_listed = |name: &[u8]| matches!(self.to.archive.find(&[parent, name].concat()), Ok(Some(_)));
        marked(name, loss.mark(), |name| exists(directory, name) || is_listed(name))
    }
}

/// Makes a hard link. False means that the file system cannot, so that a copy has to do.
fn link(from: BorrowedFd, old: &[u8], directory: BorrowedFd, name: &[u8]) -> io::Result<bool> {
    static WARNED: Once = Once::new();
    match fs::linkat(from, old, directory, name, AtFlags::empty()) {
        Ok(()) => Ok(true),
        Err(error @ (Errno::PERM | Errno::NOTSUP | Errno::NOSYS | Errno::MLINK | Errno::XDEV)) => {
            WARNED.call_once(|| {
                log::warn!("{} is a copy and no hard link, as perhaps are others: {error}", Escaped(name))
            });
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

/// What was there goes only once its replacement is whole. It is never written through.
fn create_or_replace(
    to: &Destination,
    directory: BorrowedFd,
    name: &[u8],
    mut make: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    match make(name) {
        Err(error) if to.root.overwrite && error.kind() == io::ErrorKind::AlreadyExists => {}
        made => return made,
    }
    to.check_replaceable(directory, name)?;
    let temporary = with_temporary_name(make)?;
    let rename = || fs::renameat(directory, &temporary, directory, name);
    let renamed = match rename() {
        // Only an empty directory gives way.
        Err(Errno::ISDIR) => fs::unlinkat(directory, name, AtFlags::REMOVEDIR).and_then(|()| rename()),
        other => other,
    };
    or_remove(renamed.map_err(io::Error::from), directory, &temporary)
}
