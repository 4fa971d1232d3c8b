//! Adding to an archive in place.
//!
//! The header's committed length first fences the old archive off. New frames and a whole new
//! index then go after it, and only once they are on disk does the header move the fence.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashMap;

use crate::archive::Archive;
use crate::disk::identity;
use crate::error::{Error, Result, Within};
use crate::format::catalog::Catalog;
use crate::format::header::header;
use crate::format::index::Layout;
use crate::format::journal::{Event, Record};
use crate::meta::Kind;

/// An archive that is locked against other writers. Dropping it takes back what was written.
pub struct Appending {
    file: File,
    path: PathBuf,
    pub meta: std::fs::Metadata,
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
        Ok((Appending { file, path: path.to_owned(), meta, committed, offset: committed }, archive))
    }

    fn fence(&self, len: u64) -> io::Result<()> {
        self.file.write_all_at(&header(len), 0)?;
        self.file.sync_data()
    }

    pub fn commit(mut self, len: u64) -> Result<()> {
        self.file.sync_data()?;
        if identity(&self.path.metadata()?) != identity(&self.meta) {
            return Err(Error::io("it was replaced while being appended to"));
        }
        // From here on the header may name the new length, so nothing may be taken back.
        self.committed = len;
        Ok(self.fence(len)?)
    }
}

impl Write for Appending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.offset == self.committed {
            self.fence(self.committed)?;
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

/// Everything in an archive's index, ready to be added to.
pub fn contents(archive: &Archive) -> Result<(Catalog, Layout)> {
    let (mut catalog, mut first_links) = (Catalog::default(), HashMap::<u64, Vec<u8>>::new());
    for found in [archive.entry(0).map(|root| (PathBuf::new(), root))].into_iter().chain(archive.walk()) {
        let (path, entry) = found?;
        let (path, node) = (path.into_os_string().into_vec(), entry.node());
        let record = Record { path, meta: node.meta.clone(), extent: node.extent };
        if let Some(target) = first_links.get(&node.inode) {
            catalog.apply(&Event::Link { record, target: target.clone() })?;
            continue;
        }
        if node.links > 1 && entry.kind() != Kind::Directory {
            first_links.insert(node.inode, record.path.clone());
        }
        catalog.apply(&Event::Entry(record))?;
    }
    let rows = archive.blocks().map(|block| Ok(block?.row)).collect::<Result<_>>().within(archive.name())?;
    let root = archive.root();
    Ok((catalog, Layout { rows, dictionaries: root.dictionaries.clone(), keys: root.keys.clone() }))
}
