//! Lists a catalog's entries in the order of the index: breadth first, and by name within each directory.

use super::rows::Name;
use super::tree::Catalog;
use crate::error::Result;
use crate::format::pages::Node;
use crate::format::record::Extent;
use crate::meta::{Kind, Metadata};
use crate::util::spill::{Sorter, Table};

// A listing's working memory is a fraction of the catalog's budget, in addition to that budget. The queues
// are accessed sequentially and need little. Link counts are accessed at random, and one directory can hold
// most of the names to sort.
const QUEUE_DIVISOR: usize = 32;
const LINKS_DIVISOR: usize = 16;
const SORT_DIVISOR: usize = 6;

struct Listing<'a> {
    catalog: &'a Catalog,
    /// The breadth-first queue, indexed by node number. Each row holds the node's name ID in its high half,
    /// and its parent's node number in its low half.
    queue: Table<[u64; 1], 1>,
    /// For each inode: its link count, and the node number of its first link plus 1 (0 until that is listed).
    /// It is used only if the catalog has hard links.
    links: Table<[u64; 2], 2>,
    next: u64,
}

impl Catalog {
    /// Returns the nodes of the index in order, starting with the root.
    pub fn nodes(&self) -> Result<impl Iterator<Item = Result<Node>>> {
        let mut listing = Listing {
            catalog: self,
            queue: Table::new(self.memory / QUEUE_DIVISOR),
            links: Table::new(self.memory / LINKS_DIVISOR),
            next: 0,
        };
        listing.queue.push(&[0])?;
        if self.has_links {
            listing.count_links()?;
        }
        Ok(std::iter::from_fn(move || (listing.next < listing.queue.len()).then(|| listing.node())))
    }

    /// Calls `each` for every name in a directory that has not been replaced, in no particular order.
    fn each_child(&self, directory: &Name, mut each: impl FnMut(u32, &Name) -> Result<()>) -> Result<()> {
        let mut id = directory.last_child;
        while id > 0 {
            let name = self.names.get(id.into())?;
            if !name.is_replaced {
                each(id, &name)?;
            }
            id = name.sibling;
        }
        Ok(())
    }
}

impl Listing<'_> {
    fn count_links(&mut self) -> Result<()> {
        let mut directories = Table::<[u64; 1], 1>::new(self.catalog.memory / QUEUE_DIVISOR);
        let mut next = 0;
        directories.push(&[0])?;
        while next < directories.len() {
            self.catalog.each_child(&self.catalog.names.get(directories.get(next)?[0])?, |id, name| {
                match name.kind {
                    None => Ok(()),
                    Some(Kind::Directory) => directories.push(&[id.into()]).map(drop),
                    Some(_) => self.links.update(name.inode.into(), |[count, _]| *count += 1),
                }
            })?;
            next += 1;
        }
        Ok(())
    }

    fn node(&mut self) -> Result<Node> {
        let catalog = self.catalog;
        let number = self.next;
        self.next += 1;
        let [queued] = self.queue.get(number)?;
        let id = (queued >> 32) as u32;
        let name = catalog.names.get(queued >> 32)?;
        let mut node = Node {
            name: Vec::new(),
            parent: (queued as u32).into(),
            meta: Metadata::new(Kind::File),
            extent: Extent::default(),
            children: 0..0,
            inode: number,
            links: 0,
            below: None,
            fingerprint: None,
        };
        catalog.read_name(&name, &mut node.name)?;
        let Some(kind) = name.kind else { return Ok(node) };
        let inode;
        (node.meta, inode) = catalog.inode(name.inode)?;
        (node.extent, node.fingerprint, node.links) = (inode.extent, inode.fingerprint, 1);
        if kind == Kind::Directory {
            let first = self.queue.len();
            let below = catalog.below.get(&id);
            let directories = self.queue_children(&name, number, below.is_some())?;
            (node.children, node.below) = (first..self.queue.len(), below.map(|below| below.place));
            node.links = below.map_or(2 + directories, |below| below.links);
        } else if catalog.has_links {
            self.links.update(name.inode.into(), |[count, first]| {
                *first = if *first == 0 { number + 1 } else { *first };
                (node.links, node.inode) = (*count as u32, *first - 1);
            })?;
        }
        Ok(node)
    }

    /// Queues a directory's children in name order, and returns how many of them are directories. A removed
    /// name is queued, as a tombstone, only if it has to hide an entry in a lower tier.
    fn queue_children(&mut self, directory: &Name, number: u64, continues_below: bool) -> Result<u32> {
        let mut sorter = Sorter::new(self.catalog.memory / SORT_DIVISOR);
        let mut directories = 0;
        let mut bytes = Vec::new();
        self.catalog.each_child(directory, |id, name| {
            if name.kind.is_none() && !(name.hides && continues_below) {
                return Ok(());
            }
            directories += u32::from(name.kind == Some(Kind::Directory));
            self.catalog.read_name(name, &mut bytes)?;
            // Names contain no NUL, so the separator and the ID do not affect the sort order.
            sorter.push(&[&bytes, &[0], &id.to_ne_bytes()])
        })?;
        let mut sorted = sorter.finish()?;
        while let Some(child) = sorted.next()? {
            let id = u32::from_ne_bytes(*child.last_chunk().expect("the number ends the string"));
            self.queue.push(&[u64::from(id) << 32 | number])?;
        }
        Ok(directories)
    }
}
