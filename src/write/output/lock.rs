//! The lock that keeps writers of one archive apart, and appending in place under that lock.
//!
//! Whatever changes or replaces an archive holds an exclusive `flock` on it, from before it reads the
//! archive until its result is on disk. Readers take no lock.
//!
//! An append first records the old archive's length in the header as the committed length, beyond which
//! readers ignore the file. It then writes the new frames and a new tier of the index after the old
//! ones. Only once those are on disk does it raise the committed length.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, Result, Within};
use crate::format::header::{Header, VERSION};
use crate::read::Archive;
use crate::read::open::OpenOptions;
use crate::util::disk::identity;
use crate::write::url;

/// An exclusive lock on a file, which is released when this value is dropped.
pub struct Lock(File);

impl Lock {
    /// Opens the file at `path` and locks it. Fails at once, with the I/O error kind `ResourceBusy`, if
    /// another writer holds the lock.
    fn acquire(path: &Path, access: &fs::OpenOptions) -> io::Result<Lock> {
        loop {
            let lock = Lock::on(access.open(path)?)?;
            // The previous holder may have replaced the file between our opening and locking it.
            if identity(&lock.0.metadata()?) == identity(&path.metadata()?) {
                return Ok(lock);
            }
        }
    }

    /// Locks a file that is already open.
    pub fn on(file: File) -> io::Result<Lock> {
        match file.try_lock() {
            Ok(()) => Ok(Lock(file)),
            Err(TryLockError::WouldBlock) => {
                Err(io::Error::new(io::ErrorKind::ResourceBusy, "another vfar is writing to it"))
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Locks a file that is about to be replaced. Returns `None` if the file cannot be opened or its file
    /// system has no locks, because replacing a file needs neither.
    pub fn for_replacing(path: &Path) -> io::Result<Option<Lock>> {
        // NFS grants an exclusive lock only on a file that is open for writing.
        for write in [false, true] {
            match Lock::acquire(path, File::options().read(!write).write(write)) {
                Ok(lock) => return Ok(Some(lock)),
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Err(error),
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough: an `Archive` or a forked child may still hold a copy of the descriptor.
        let _ = self.0.unlock();
    }
}

/// An archive that is locked for appending. Dropping it without a commit discards what was written.
pub struct Appending {
    lock: Lock,
    path: PathBuf,
    pub meta: fs::Metadata,
    /// The format version of the archive before this append.
    version: u32,
    /// The length of the archive that readers see.
    committed: u64,
    /// Where the next byte will be written.
    offset: u64,
}

impl Appending {
    /// Locks the archive at `path`, and also opens it for reading. `name` is for error messages.
    pub fn open(path: &Path, name: &str) -> Result<(Appending, Archive)> {
        url::refuse_output(path)?;
        let lock = Lock::acquire(path, File::options().read(true).write(true)).within(name)?;
        let archive = OpenOptions::new().open_with(Arc::new(lock.0.try_clone().within(name)?), name)?;
        let appending = Appending {
            meta: lock.0.metadata().within(name)?,
            lock,
            path: path.to_owned(),
            version: archive.index().version(),
            committed: archive.len(),
            offset: archive.len(),
        };
        Ok((appending, archive))
    }

    /// Rewrites the header with this version and committed length, and syncs it to disk.
    fn write_header(&self, version: u32, committed: u64) -> io::Result<()> {
        self.lock.0.write_all_at(&Header { version, committed }.bytes(), 0)?;
        self.lock.0.sync_data()
    }

    /// Fails if the archive's path now leads to another file, as after a `mv` by a program that takes no
    /// lock.
    pub fn check_in_place(&self) -> Result<()> {
        if identity(&self.path.metadata()?) != identity(&self.meta) {
            return Err(Error::io("it was replaced while being written to"));
        }
        Ok(())
    }

    /// Syncs the new bytes, and then makes them part of the archive, which is now `len` bytes long.
    pub fn commit(mut self, len: u64) -> Result<()> {
        self.lock.0.sync_data()?;
        self.check_in_place()?;
        // From here on the header may record the new length, so `drop` must not truncate the file.
        self.committed = len;
        Ok(self.write_header(VERSION, len)?)
    }
}

impl Write for Appending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.offset == self.committed {
            self.write_header(self.version, self.committed)?;
            // Discard any bytes that an interrupted append left behind.
            self.lock.0.set_len(self.committed)?;
        }
        let len = self.lock.0.write_at(bytes, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Appending {
    fn drop(&mut self) {
        if self.offset > self.committed {
            // Readers ignore these bytes anyway, so a failure here only wastes space.
            let _ = self.lock.0.set_len(self.committed);
        }
    }
}
