//! Adding to an archive in place.
//!
//! The header's committed length first fences the old archive off. New frames and a whole new
//! index then go after it, and only once they are on disk does the header move the fence.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use super::output::{Identity, identity};
use crate::archive::Archive;
use crate::error::{Error, Result, Within};
use crate::format::header::header;
use crate::format::index::Contents;
use crate::format::journal::{Event, Record};

/// An archive that is locked against other writers. Dropping it takes back what was written.
pub struct Appending {
    file: File,
    path: PathBuf,
    pub identity: Identity,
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
                return Err(io::Error::other("another vfar is writing to it")).within(name);
            }
            Err(TryLockError::Error(error)) => return Err(error).within(name),
        }
        let archive = Archive::from_source(Box::new(file.try_clone().within(name)?), name.to_owned())?;
        let (identity, committed) = (identity(&file.metadata().within(name)?), archive.store.len);
        Ok((Appending { file, path: path.to_owned(), identity, committed, offset: committed }, archive))
    }

    fn fence(&self, len: u64) -> io::Result<()> {
        self.file.write_all_at(&header(len), 0)?;
        self.file.sync_data()
    }

    pub fn commit(mut self, len: u64) -> Result<()> {
        self.file.sync_data()?;
        if identity(&self.path.metadata()?) != self.identity {
            return Err(io::Error::other("it was replaced while being appended to").into());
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

/// The events that make an archive's tree, from the root down.
pub fn events(archive: &Archive) -> impl Iterator<Item = Result<Event>> {
    let mut first_links: HashMap<u64, Vec<u8>> = HashMap::new();
    let root = archive.entry(0).map(|root| (PathBuf::new(), root));
    std::iter::once(root).chain(archive.walk()).map(move |found| {
        let (path, entry) = found?;
        let node = entry.node();
        let record =
            Record { path: path.into_os_string().into_vec(), meta: node.meta.clone(), extent: node.extent };
        if node.links > 1 && entry.kind() != crate::Kind::Directory {
            if let Some(target) = first_links.get(&node.inode) {
                return Ok::<_, Error>(Event::Link { record, target: target.clone() });
            }
            first_links.insert(node.inode, record.path.clone());
        }
        Ok(Event::Entry(record))
    })
}

/// Everything in an archive's index, ready to be added to.
pub fn contents(archive: &Archive) -> Result<Contents> {
    let root = &archive.store.root;
    let mut contents =
        Contents { dictionaries: root.dictionaries.clone(), keys: root.keys.clone(), ..Contents::default() };
    for number in 0..archive.block_count() {
        contents.rows.push(archive.locate_block(number)?.row);
    }
    events(archive).try_for_each(|event| contents.catalog.apply(&event?))?;
    Ok(contents)
}
