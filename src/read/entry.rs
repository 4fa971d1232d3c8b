//! One entry of an archive.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::archive::Archive;
use crate::error::{Result, Within};
use crate::format::pages::Node;
use crate::meta::{Kind, Metadata};

/// A file, directory, link or special file in an archive. It is cheap to clone.
#[derive(Clone)]
pub struct Entry {
    page: Arc<Vec<Node>>,
    index: usize,
    pub(crate) id: u64,
    /// The id of the archive that it came from.
    pub(super) archive: u64,
}

impl Entry {
    pub(crate) fn node(&self) -> &Node {
        &self.page[self.index]
    }

    /// The last part of its path; empty for the root.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(&self.node().name)
    }

    /// Whether it is a file, a directory, a link, or a special file.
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

    /// The first 16 bytes of the BLAKE3 hash of a regular file's contents. Runs of 16 MiB of zeros or
    /// more are hashed by their lengths. A file has none if it was packed by version 1, or joined from
    /// pieces.
    pub fn hash(&self) -> Option<[u8; 16]> {
        let node = self.node();
        let is_empty = node.meta.kind == Kind::File && node.extent.len == 0;
        node.fingerprint
            .map(|print| print.hash)
            .or_else(|| blake3::hash(b"").as_bytes().first_chunk().copied().filter(|_| is_empty))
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
    /// The entry with this id; the root's is 0.
    pub(crate) fn entry(&self, id: u64) -> Result<Entry> {
        let (page, index) = self.node(id).within(self.name())?;
        Ok(Entry { page, index, id, archive: self.id() })
    }

    /// The entry with this id. It takes no look-up if it is on the same page of the index as `near`.
    pub(super) fn entry_near(&self, near: Option<&Entry>, id: u64) -> Result<Entry> {
        let same_page = near.and_then(|near| {
            let index = (near.index as u64 + id)
                .checked_sub(near.id)
                .filter(|&index| index < near.page.len() as u64)?;
            Some(Entry { index: index as usize, id, ..near.clone() })
        });
        same_page.map_or_else(|| self.entry(id), Ok)
    }
}
