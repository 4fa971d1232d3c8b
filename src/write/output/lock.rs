//! Locks an archive, and adds to it in place.
//!
//! The header's committed length first fences the old archive off. New frames and a new tier of the
//! index then go after it, and only once they are on disk does the header move the fence.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, Result, Within};
use crate::format::header::{Header, VERSION};
use crate::read::Archive;
use crate::util::disk::identity;

/// An archive that is locked against other writers. Dropping it takes back what was written.
pub struct Appending {
    file: File,
    path: PathBuf,
    pub meta: std::fs::Metadata,
    /// The old archive's.
    version: u32,
    committed: u64,
    offset: u64,
}

impl Appending {
    /// Locks the archive and opens it for reading too. Errors call it `name`.
    pub fn open(path: &Path, name: &str) -> Result<(Appending, Archive)> {
        let file = File::options().read(true).write(true).open(path).within(name)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(Error::io("another vfar is writing to it").within(name));
            }
            Err(TryLockError::Error(error)) => return Err(error).within(name),
        }
        let archive = Archive::from_source(Arc::new(file.try_clone().within(name)?), name)?;
        let (meta, committed) = (file.metadata().within(name)?, archive.len());
        Ok((
            Appending {
                file,
                path: path.to_owned(),
                meta,
                version: archive.index().version(),
                committed,
                offset: committed,
            },
            archive,
        ))
    }

    fn fence(&self, version: u32, committed: u64) -> io::Result<()> {
        self.file.write_all_at(&Header { version, committed }.bytes(), 0)?;
        self.file.sync_data()
    }

    /// Fails if another file has taken the archive's place.
    pub fn check_in_place(&self) -> Result<()> {
        if identity(&self.path.metadata()?) != identity(&self.meta) {
            return Err(Error::io("it was replaced while being written to"));
        }
        Ok(())
    }

    pub fn commit(mut self, len: u64) -> Result<()> {
        self.file.sync_data()?;
        self.check_in_place()?;
        // From here on the header may name the new length, so nothing may be taken back.
        self.committed = len;
        Ok(self.fence(VERSION, len)?)
    }
}

impl Write for Appending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.offset == self.committed {
            self.fence(self.version, self.committed)?;
            // Drops what an unfinished append left.
            self.file.set_len(self.committed)?;
        }
        let len = self.file.write_at(bytes, self.offset)?;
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
            // Readers ignore the tail anyway; this only frees the space.
            let _ = self.file.set_len(self.committed);
        }
        // The archive that reads through a clone of the file may outlive this.
        let _ = self.file.unlock();
    }
}
