//! Chosen entries in the order of their text, so that each block is read once.

use std::os::unix::ffi::OsStrExt;

use super::store::Archive;
use crate::error::{Result, Within};
use crate::format::pages::Node;
use crate::format::record::Extent;
use crate::meta::Kind;

/// An entry that is not a folder. The order of the fields is the order of the work.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub extent: Extent,
    inode: u32,
    pub id: u32,
}

#[derive(Default)]
pub struct Worklist {
    /// Each after the folder that holds it. The root is left out.
    pub folders: Vec<u32>,
    /// In the order of the text, after those that have none. Hard links to one file are neighbours.
    pub items: Vec<Item>,
}

impl Worklist {
    pub fn all(archive: &Archive) -> Result<Worklist> {
        let mut list = Worklist::default();
        for found in archive.nodes().skip(1) {
            let (id, node) = found.within(archive.name())?;
            list.push(id, &node);
        }
        list.items.sort_unstable();
        Ok(list)
    }

    /// What `choose` accepts, and the folders on the way there.
    pub fn some(archive: &Archive, choose: impl Fn(&[u8], Kind) -> bool) -> Result<Worklist> {
        // The folders above the entry in hand, and how many of them are in the list.
        let (mut list, mut above, mut listed) = (Worklist::default(), Vec::new(), 0);
        for found in archive.walk() {
            let (path, entry) = found?;
            let path = path.as_os_str().as_bytes();
            above.truncate(memchr::memchr_iter(b'/', path).count());
            listed = above.len().min(listed);
            if choose(path, entry.kind()) {
                list.folders.extend(&above[listed..]);
                list.push(entry.id, entry.node());
                listed = above.len() + 1;
            }
            above.push(entry.id as u32);
        }
        list.items.sort_unstable();
        Ok(list)
    }

    fn push(&mut self, id: u64, node: &Node) {
        match node.meta.kind {
            Kind::Directory => self.folders.push(id as u32),
            _ => self.items.push(Item { extent: node.extent, inode: node.inode as u32, id: id as u32 }),
        }
    }

    /// The files' sizes together.
    pub fn bytes(&self) -> u64 {
        groups(&self.items).fold(0, |sum, names| sum.saturating_add(names[0].extent.len))
    }
}

/// Each file as the run of its names.
pub fn groups(items: &[Item]) -> impl Iterator<Item = &[Item]> {
    items.chunk_by(|a, b| a.inode == b.inode)
}
