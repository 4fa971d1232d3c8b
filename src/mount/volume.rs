//! The logic of the file system, independent of FUSE.

use std::ffi::OsStr;
use std::sync::Mutex;

use rustix::io::Errno;

use super::ahead::Ahead;
use super::options::Options;
use crate::codec::head::Coding;
use crate::error::{Error, ErrorKind};
use crate::format::record::{Extent, bad_entry};
use crate::meta::{Kind, Timestamp};
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::util::parallel::lock;

pub type Answer<T> = Result<T, Errno>;

/// The unit of `statfs`.
pub const UNIT: u32 = 4096;
/// The longest name that is listed. A single longer one makes many kernels refuse the directory's whole
/// listing.
pub const MAX_NAME: usize = 1024;
/// The longest target of a symbolic link that Linux accepts.
const MAX_TARGET: usize = 4095;
/// `stat` must be quick, so it looks for holes only in files of at least this size, and only in their first
/// [`MAX_BLOCKS_SEEN`] blocks.
const MIN_SPARSE: u64 = 64 << 10;
const MAX_BLOCKS_SEEN: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub inode: u64,
    pub kind: Kind,
    pub mode: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// In units of 512 bytes.
    pub sectors: u64,
    pub mtime: Timestamp,
    pub device: (u32, u32),
}

pub struct Volume {
    archive: Archive,
    /// The directory that is mounted. To the kernel, its inode is 1.
    top: Entry,
    pub options: Options,
    pub ahead: Ahead,
    last_logged: Mutex<String>,
}

impl Volume {
    pub fn new(archive: Archive, options: Options) -> crate::Result<Volume> {
        // Without its root directory the mount could answer nothing, so that error is reported before
        // mounting.
        let top = archive.resolve(&options.subdir, true)?;
        archive.read_dir(&top)?;
        Ok(Volume {
            ahead: Ahead::new(archive.clone()),
            archive,
            top,
            options,
            last_logged: Mutex::default(),
        })
    }

    /// Loads what the first reads would otherwise wait for. Errors are left for those reads to report.
    pub fn warm(&self) {
        let _ = self.archive.block(0);
        let _ = self.archive.preload_dictionaries();
    }

    /// Logs an error, but not again for each of the kernel's retries.
    #[cold]
    fn fail(&self, error: Error) -> Errno {
        let mut last = lock(&self.last_logged);
        if *last != error.to_string() {
            *last = error.to_string();
            log::error!("{error}");
        }
        Errno::IO
    }

    fn entry(&self, inode: u64) -> Answer<Entry> {
        if inode == 1 {
            return Ok(self.top.clone());
        }
        self.archive.entry(inode.wrapping_sub(1)).map_err(|error| self.fail(error))
    }

    fn describe(&self, entry: &Entry) -> Answer<Stat> {
        let (node, meta) = (entry.node(), entry.metadata());
        // The kernel reads by inode, so a link that differs from its first name would give wrong bytes.
        if node.inode != entry.id {
            let first = self.entry(entry.inode())?;
            if (first.metadata(), first.node().extent) != (meta, node.extent) {
                let error = bad_entry(&node.name, "the hard link differs from its file");
                return Err(self.fail(error.within(self.archive.name())));
            }
        }
        Ok(Stat {
            inode: if entry.id == self.top.id { 1 } else { entry.inode() },
            kind: meta.kind,
            mode: meta.mode as u16,
            links: node.links,
            uid: self.options.uid.unwrap_or(meta.uid),
            gid: self.options.gid.unwrap_or(meta.gid),
            size: entry.size(),
            sectors: (node.extent.len - self.holes(node.extent)).div_ceil(512),
            mtime: meta.mtime,
            device: meta.device,
        })
    }

    /// For each block of `extent` from offset `from` on: its start, its end, and whether it is a hole. Where
    /// the index is damaged, the rest counts as data, so that a read reports the damage.
    fn runs(&self, extent: Extent, mut from: u64) -> impl Iterator<Item = (u64, u64, bool)> {
        std::iter::from_fn(move || {
            if from >= extent.len {
                return None;
            }
            let (end, hole) = match self.archive.block_at(extent.start + from).map(|block| block.row.head) {
                Ok(head) => ((head.end() - extent.start).min(extent.len), head.coding == Coding::Hole),
                Err(_) => (extent.len, false),
            };
            Some((std::mem::replace(&mut from, end), end, hole))
        })
    }

    fn holes(&self, extent: Extent) -> u64 {
        let seen = if extent.len < MIN_SPARSE { 0 } else { MAX_BLOCKS_SEEN };
        self.runs(extent, 0).take(seen).filter(|run| run.2).map(|(start, end, _)| end - start).sum()
    }

    pub fn stat(&self, inode: u64) -> Answer<Stat> {
        self.describe(&self.entry(inode)?)
    }

    pub fn lookup(&self, directory: u64, name: &[u8]) -> Answer<Option<Stat>> {
        let child = self.archive.child(&self.entry(directory)?, name).map_err(|error| self.fail(error))?;
        child.map(|child| self.describe(&child)).transpose()
    }

    /// Passes a directory's entries from position `from` on to `full`, each with the position after it, until
    /// `full` returns true because one did not fit. `.` and `..` come first.
    pub fn list(
        &self,
        inode: u64,
        from: u64,
        mut full: impl FnMut(&OsStr, &Stat, u64) -> bool,
    ) -> Answer<()> {
        let directory = self.entry(inode)?;
        let parent = if from < 2 && directory.id != self.top.id {
            self.archive.parent(&directory).map_err(|error| self.fail(error))?.inode()
        } else {
            inode
        };
        for (name, inode, next) in [(".", inode, 1), ("..", parent, 2)] {
            if from < next && full(name.as_ref(), &self.stat(inode)?, next) {
                return Ok(());
            }
        }
        // Beyond those two, a position is the id of the last entry that was listed, plus 2.
        let after = (from > 2).then(|| self.archive.entry(from - 2)).transpose();
        let mut offered = from < 2;
        let after = match after {
            Err(error) if error.kind() == ErrorKind::InvalidInput => return Ok(()),
            after => after.map_err(|error| self.fail(error))?,
        };
        for child in self.archive.children(&directory, after.as_ref()) {
            match child
                .map_err(|error| self.fail(error))
                .and_then(|child| Ok((self.describe(&child)?, child)))
            {
                Ok((_, child)) if child.name().len() > MAX_NAME => {
                    log::warn!(
                        "{}",
                        self.archive.name_in_error(&child, Error::invalid("the name is too long to list"))
                    );
                }
                Ok((stat, child)) if full(child.name(), &stat, child.id + 2) => break,
                Ok(_) => offered = true,
                // The entries before the damage are delivered. The next call starts at the damage, and fails.
                Err(_) if offered => break,
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }

    pub fn target(&self, inode: u64) -> Answer<Vec<u8>> {
        match &self.entry(inode)?.metadata().target[..] {
            [] => Err(Errno::INVAL),
            target if target.len() > MAX_TARGET => Err(Errno::NAMETOOLONG),
            target => Ok(target.to_vec()),
        }
    }

    /// Reads all of a range or fails: the kernel takes a short answer for the end of the file.
    pub fn read<'a>(&self, inode: u64, offset: u64, buffer: &'a mut [u8]) -> Answer<&'a [u8]> {
        let file = self.entry(inode)?;
        let extent = file.node().extent;
        let offset = offset.min(extent.len);
        let len = (extent.len - offset).min(buffer.len() as u64) as usize;
        match self.ahead.read(extent.start + offset, &mut buffer[..len]) {
            Ok(()) => Ok(&buffer[..len]),
            Err(error) => Err(self.fail(self.archive.name_in_error(&file, error))),
        }
    }

    /// Where the next hole, or the next data, starts. As in POSIX, the end of a file counts as a hole.
    pub fn seek(&self, inode: u64, from: u64, hole: bool) -> Answer<u64> {
        let extent = self.entry(inode)?.node().extent;
        let found = self.runs(extent, from).find(|run| run.2 == hole).map(|run| run.0);
        found.or((hole && from < extent.len).then_some(extent.len)).ok_or(Errno::NXIO)
    }

    pub fn xattr(&self, inode: u64, name: &[u8]) -> Answer<Vec<u8>> {
        let entry = self.entry(inode)?;
        let found = entry.metadata().xattrs.iter().find(|xattr| xattr.0 == name);
        found.map(|xattr| xattr.1.clone()).ok_or(Errno::NODATA)
    }

    /// The names of the extended attributes, each ended by a NUL. As on other file systems, only root sees
    /// the trusted ones.
    pub fn xattr_names(&self, inode: u64, root: bool) -> Answer<Vec<u8>> {
        let entry = self.entry(inode)?;
        let shown = entry.metadata().xattrs.iter().filter(|xattr| root || !xattr.0.starts_with(b"trusted."));
        Ok(shown.flat_map(|xattr| xattr.0.iter().copied().chain([0])).collect())
    }

    /// The contents' size in [`UNIT`]s, and the number of entries.
    pub fn usage(&self) -> (u64, u64) {
        let tally = self.archive.tally();
        (tally.input_bytes.div_ceil(UNIT.into()), tally.entries)
    }
}
