//! The entries to restore, in the order to restore them.

use std::os::unix::ffi::OsStrExt;

use super::index;
use crate::archive::Archive;
use crate::archive::select::Selection;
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
pub struct Plan {
    /// Each after the folder that holds it. The root is left out.
    pub folders: Vec<u32>,
    /// In the order of the text, after those that have none. Hard links to one file are neighbours.
    pub items: Vec<Item>,
}

impl Plan {
    /// What `selection` chooses, and the folders on the way there.
    pub fn new(archive: &Archive, selection: &Selection) -> Result<Plan> {
        let mut plan = Plan::default();
        if selection.is_everything() {
            for found in index::nodes(&archive.store).skip(1) {
                let (id, node) = found.within(&archive.store.name)?;
                plan.push(id, &node);
            }
        } else {
            // The folders above the entry in hand, and how many of them are in the plan.
            let (mut above, mut planned) = (Vec::new(), 0);
            for found in archive.walk() {
                let (path, entry) = found?;
                let path = path.as_os_str().as_bytes();
                above.truncate(memchr::memchr_iter(b'/', path).count());
                planned = above.len().min(planned);
                if selection.contains(path) {
                    plan.folders.extend(&above[planned..]);
                    plan.push(entry.id, entry.node());
                    planned = above.len() + 1;
                }
                above.push(entry.id as u32);
            }
        }
        plan.items.sort_unstable();
        Ok(plan)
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
