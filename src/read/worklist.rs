//! A list of entries in storage order, so that a bulk command reads each block once. A long list spills to
//! disk.

use std::os::unix::ffi::OsStrExt;

use super::archive::Archive;
use crate::error::{Result, Within};
use crate::format::pages::Node;
use crate::format::record::Extent;
use crate::meta::Kind;
use crate::util::spill::{Sorted, Sorter};

const SORT_MEMORY: usize = 16 << 20;

/// An entry that is not a directory.
#[derive(Clone, Copy)]
pub struct Item {
    pub extent: Extent,
    inode: u32,
    pub id: u32,
}

pub struct Worklist {
    /// The ids of the directories, each after its parent. The root is left out.
    pub directories: Vec<u32>,
    /// The total size of the files, with hard links counted once.
    pub bytes: u64,
    /// Entries without text first, and then the others in storage order. Hard links to one file are adjacent.
    items: Sorted,
    next: Option<Item>,
}

struct Gatherer {
    directories: Vec<u32>,
    bytes: u64,
    items: Sorter,
}

impl Worklist {
    pub fn all(archive: &Archive) -> Result<Worklist> {
        let mut list = Gatherer::new();
        for found in archive.nodes().skip(1) {
            let (id, node) = found.within(archive.name())?;
            list.push(id, &node)?;
        }
        list.finish()
    }

    /// The entries that `choose` accepts, and their ancestors.
    pub fn some(archive: &Archive, choose: impl Fn(&[u8], Kind) -> bool) -> Result<Worklist> {
        // The ancestors of the current entry, and how many of them are in the list.
        let mut above = Vec::new();
        let mut listed = 0;
        let mut list = Gatherer::new();
        let mut linked = hashbrown::HashSet::new();
        for found in archive.walk() {
            let (path, entry) = found?;
            let (path, node) = (path.as_os_str().as_bytes(), entry.node());
            above.truncate(memchr::memchr_iter(b'/', path).count());
            listed = above.len().min(listed);
            if choose(path, entry.kind()) {
                list.directories.extend(&above[listed..]);
                let is_first = node.links == 1 || node.extent.len == 0 || linked.insert(node.inode);
                list.push_as(entry.id, node, is_first)?;
                listed = above.len() + 1;
            }
            above.push(entry.id as u32);
        }
        list.finish()
    }

    /// The extent of the next file.
    pub fn peek(&self) -> Option<Extent> {
        self.next.map(|item| item.extent)
    }

    /// All the names of the next file, if there is one and its extent is wanted.
    pub fn next_if(&mut self, is_wanted: impl FnOnce(Extent) -> bool) -> Result<Option<Vec<Item>>> {
        let Some(first) = self.next.filter(|next| is_wanted(next.extent)) else { return Ok(None) };
        let mut names = Vec::with_capacity(1);
        while let Some(item) = self.next.filter(|next| next.inode == first.inode) {
            names.push(item);
            self.advance()?;
        }
        Ok(Some(names))
    }

    pub fn next(&mut self) -> Result<Option<Vec<Item>>> {
        self.next_if(|_| true)
    }

    fn advance(&mut self) -> Result<()> {
        let item = |[start, len, ids]: [u64; 3]| Item {
            extent: Extent { start, len },
            inode: (ids >> 32) as u32,
            id: ids as u32,
        };
        self.next = self.items.next_words()?.map(item);
        Ok(())
    }
}

impl Gatherer {
    fn new() -> Gatherer {
        Gatherer { directories: Vec::new(), bytes: 0, items: Sorter::new(SORT_MEMORY) }
    }

    fn push(&mut self, id: u64, node: &Node) -> Result<()> {
        self.push_as(id, node, node.inode == id)
    }

    /// Adds an entry. `is_first` is false for the second and later hard links to a file.
    fn push_as(&mut self, id: u64, node: &Node, is_first: bool) -> Result<()> {
        if node.meta.kind == Kind::Directory {
            self.directories.push(id as u32);
            return Ok(());
        }
        self.bytes = self.bytes.saturating_add(if is_first { node.extent.len } else { 0 });
        self.items.push_words([node.extent.start, node.extent.len, node.inode << 32 | id])
    }

    fn finish(self) -> Result<Worklist> {
        let mut list = Worklist {
            directories: self.directories,
            bytes: self.bytes,
            items: self.items.finish()?,
            next: None,
        };
        list.advance().map(|()| list)
    }
}
