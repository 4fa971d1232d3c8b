//! Applies journal events to the catalog, and looks up entries by path.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap};

use super::metadata::MetadataPool;
use super::rows::{Inode, Name};
use crate::error::{Error, Result};
use crate::format::hashes::Fingerprint;
use crate::format::journal::{Event, Record};
use crate::format::pages::Node;
use crate::format::record::{self, Extent, components};
use crate::meta::{Kind, Metadata};
use crate::util::spill::{HashIndex, Probe, SpillBuffer, Table};

/// The maximum number of entries in an archive.
pub const MAX_ENTRIES: u64 = u32::MAX as u64 - 1;
/// The default memory budget of a catalog. About 330,000 entries fit before it spills to disk.
pub const MEMORY: usize = 56 << 20;

/// The weight that any journal's tree may have, however short the archive is. The limit on weight bounds the
/// memory that a reader needs to replay a journal (spec/format.md, section 9).
pub const FREE_WEIGHT: u64 = 96 << 20;
/// The additional weight allowed for each byte of the archive, up to the end of the current journal frame.
pub const WEIGHT_PER_BYTE: u64 = 256;
/// The weight of a name, in addition to its length.
const NAME_WEIGHT: u64 = 48;
/// The weight of an entry that is not a hard link.
const INODE_WEIGHT: u64 = 32;

/// The divisors that split a catalog's memory budget among its tables, roughly in proportion to the bytes
/// that each table needs per entry.
mod budget_divisor {
    pub const NAMES: usize = 4;
    pub const NAME_BYTES: usize = 8;
    pub const NAME_INDEX: usize = 7;
    pub const INODES: usize = 3;
    pub const METADATA: usize = 16;
}

/// The entry at a path or, if there is none, its deepest existing ancestor.
pub struct DeepestEntry {
    /// The ID of the entry's name. IDs are unique, and are assigned consecutively.
    pub id: u32,
    /// The length of the entry's path, which is a prefix of the path that was looked up.
    pub len: usize,
    pub kind: Kind,
    pub has_contents: bool,
    /// The value that [`Catalog::set_mark`] attached to the name, or 0.
    pub mark: u64,
}

/// Describes a directory that has further children in the lower tiers of the index.
#[derive(Clone, Copy)]
pub struct LowerDirectory {
    /// The lower tier's number, counted from the lowest, and the directory's entry number in that tier.
    pub place: (u32, u32),
    /// The directory's link count, including its subdirectories in all tiers.
    pub links: u32,
    pub has_contents: bool,
}

/// A mutable directory tree with a bounded memory footprint.
pub struct Catalog {
    pub(super) names: Table<Name, 5>,
    pub(super) name_bytes: SpillBuffer,
    by_name: HashIndex,
    hasher: DefaultHashBuilder,
    pub(super) inodes: Table<Inode, 7>,
    pub(super) metadata: MetadataPool,
    /// The directories that continue in lower tiers, keyed by name ID.
    pub below: HashMap<u32, LowerDirectory>,
    pub(super) has_links: bool,
    pub(super) memory: usize,
    open: Option<Record>,
}

impl Catalog {
    /// Creates a tree that has only a root directory, with a memory budget of about `memory` bytes.
    pub fn new(memory: usize) -> Result<Catalog> {
        let mut catalog = Catalog {
            names: Table::new(memory / budget_divisor::NAMES),
            name_bytes: SpillBuffer::new(memory / budget_divisor::NAME_BYTES),
            by_name: HashIndex::new(memory / budget_divisor::NAME_INDEX),
            hasher: DefaultHashBuilder::default(),
            inodes: Table::new(memory / budget_divisor::INODES),
            metadata: MetadataPool::new(memory / budget_divisor::METADATA),
            below: HashMap::new(),
            has_links: false,
            memory,
            open: None,
        };
        let inode = catalog.new_inode(&Metadata::new(Kind::Directory), Extent::default(), None)?;
        let kind = Some(Kind::Directory);
        let root = Name {
            start: 0,
            len: 0,
            parent: 0,
            inode,
            kind,
            is_replaced: false,
            hides: false,
            last_child: 0,
            sibling: 0,
            mark: 0,
        };
        catalog.names.push(&root)?;
        Ok(catalog)
    }

    /// Applies one event, and returns the weight that it adds to the tree.
    ///
    /// An entry replaces any earlier entry at its path, except that a directory that replaces a directory
    /// keeps the existing contents. Missing ancestors are created.
    pub fn apply(&mut self, event: &Event) -> Result<usize> {
        let before = self.weight();
        match event {
            Event::Entry(record) => self.insert(record, None)?,
            Event::Link { record, target } => {
                let inode = self.find(target)?.map(|(_, name)| name.inode);
                let found = inode.map(|inode| self.inode(inode)).transpose()?;
                let is_same = found.is_some_and(|(meta, inode)| {
                    (meta, inode.extent) == (record.meta.clone(), record.extent)
                });
                self.has_links |= is_same;
                self.insert(record, inode.filter(|_| is_same))?;
            }
            Event::Open(record) => self.open = Some(record.clone()),
            Event::Close(extent) => match self.open.take_if(|open| open.extent.start == extent.start) {
                Some(open) => {
                    self.insert(&Record { extent: Extent::new(extent.start, extent.len), ..open }, None)?
                }
                None => return Err(Error::damaged("the journal closes a file that is not open")),
            },
            Event::Abandon => self.open = None,
            Event::Remove(path) => {
                if let Some((id, name)) = self.find(path)?.filter(|found| found.0 > 0) {
                    self.update_link_count(name.parent, name.kind, None);
                    self.names.set(id.into(), &Name { kind: None, ..name })?;
                }
            }
        }
        Ok((self.weight() - before) as usize)
    }

    /// Returns the entry at `path`, if there is one.
    pub fn get(&self, path: &[u8]) -> Result<Option<Record>> {
        let Some((_, name)) = self.find(path)? else { return Ok(None) };
        let (meta, inode) = self.inode(name.inode)?;
        Ok(Some(Record { path: path.to_vec(), meta, extent: inode.extent }))
    }

    /// Returns the entry at `path` or, if there is none, its deepest existing ancestor.
    pub fn deepest(&self, path: &[u8]) -> Result<DeepestEntry> {
        let mut id = 0;
        let mut name = self.names.get(0)?;
        let mut len = 0;
        for part in components(path) {
            let Some(child) = self.child(id, part)?.filter(|child| child.1.kind.is_some()) else { break };
            len += usize::from(id > 0) + part.len();
            (id, name) = child;
        }
        let has_contents = name.last_child > 0 || self.below.get(&id).is_some_and(|below| below.has_contents);
        Ok(DeepestEntry {
            id,
            len,
            kind: name.kind.unwrap_or(Kind::Directory),
            has_contents,
            mark: name.mark,
        })
    }

    /// Attaches a value to a name, which [`Catalog::deepest`] then returns.
    pub fn set_mark(&mut self, id: u32, mark: u64) -> Result<()> {
        self.names.update(id.into(), |name| name.mark = mark)
    }

    /// Sets the fingerprint of the file at `path`, provided that the file still has this extent.
    pub fn set_fingerprint(&mut self, path: &[u8], extent: Extent, fingerprint: Fingerprint) -> Result<()> {
        let Some((_, name)) = self.find(path)?.filter(|_| extent.len > 0) else { return Ok(()) };
        self.inodes.update(name.inode.into(), |inode| {
            if inode.extent == extent {
                inode.fingerprint = Some(fingerprint);
            }
        })
    }

    /// Returns the ID of a name in a directory, even if its entry has been removed.
    pub fn name_in(&self, directory: u32, name: &[u8]) -> Result<Option<u32>> {
        Ok(self.probe(directory, name)?.found)
    }

    /// Adds an entry from a lower tier to `directory`, which must not have that name yet, and returns the
    /// name's ID.
    ///
    /// If `directory` is `None`, `node` is the lower tier's root. If another hard link to the same file has
    /// already been added, `link` is its inode number in this catalog.
    pub fn inherit(&mut self, directory: Option<u32>, node: &Node, link: Option<u32>) -> Result<u32> {
        self.has_links |= link.is_some();
        let inode = match link {
            Some(inode) => inode,
            None => self.new_inode(&node.meta, node.extent, node.fingerprint)?,
        };
        let Some(directory) = directory else {
            return self.names.update(0, |root| root.inode = inode).map(|()| 0);
        };
        let kind = (node.links > 0).then_some(node.meta.kind);
        self.add_name(self.probe(directory, &node.name)?, directory, &node.name, inode, kind, true)
    }

    /// Returns the inode number of the name with this ID. Hard links have the same inode number.
    pub fn inode_of(&self, id: u32) -> Result<u32> {
        Ok(self.names.get(id.into())?.inode)
    }

    /// Returns the number of names that have been added, including replaced ones.
    pub fn names(&self) -> u64 {
        self.names.len()
    }

    /// Returns the tree's weight, as section 9 of spec/format.md defines it.
    pub fn weight(&self) -> u64 {
        self.names.len() * NAME_WEIGHT
            + self.name_bytes.len()
            + self.inodes.len() * INODE_WEIGHT
            + self.metadata.weight
    }

    pub(super) fn inode(&self, number: u32) -> Result<(Metadata, Inode)> {
        let inode = self.inodes.get(number.into())?;
        Ok((self.metadata.get(inode.metadata_id, inode.mtime)?, inode))
    }

    /// Replaces `out` with the bytes of a name.
    pub(super) fn read_name(&self, name: &Name, out: &mut Vec<u8>) -> Result<()> {
        out.resize(name.len.into(), 0);
        self.name_bytes.read(name.start, out)
    }

    fn probe(&self, parent: u32, wanted: &[u8]) -> Result<Probe> {
        let mut bytes = Vec::new();
        self.by_name.probe(self.hasher.hash_one((parent, wanted)), |id| {
            let name = self.names.get(id.into())?;
            self.read_name(&name, &mut bytes)?;
            Ok(name.parent == parent && bytes == wanted)
        })
    }

    fn child(&self, parent: u32, name: &[u8]) -> Result<Option<(u32, Name)>> {
        self.probe(parent, name)?.found.map(|id| Ok((id, self.names.get(id.into())?))).transpose()
    }

    fn find(&self, path: &[u8]) -> Result<Option<(u32, Name)>> {
        let DeepestEntry { id, len, .. } = self.deepest(path)?;
        (len == path.len()).then(|| Ok((id, self.names.get(id.into())?))).transpose()
    }

    fn new_inode(
        &mut self,
        meta: &Metadata,
        extent: Extent,
        fingerprint: Option<Fingerprint>,
    ) -> Result<u32> {
        if self.names.len().max(self.inodes.len()) + record::MAX_DEPTH as u64 >= MAX_ENTRIES {
            return Err(Error::invalid("there are more entries than the format's limit"));
        }
        let metadata_id = self.metadata.intern(meta)?;
        Ok(self.inodes.push(&Inode { extent, mtime: meta.mtime, metadata_id, fingerprint })? as u32)
    }

    fn insert(&mut self, record: &Record, inode: Option<u32>) -> Result<()> {
        let mut parts = components(&record.path);
        let mut id = 0;
        let last = parts.next_back();
        for name in parts {
            id = match self.child(id, name)? {
                Some((child, Name { kind: Some(Kind::Directory), .. })) => child,
                _ => {
                    // A missing ancestor gets the owner and time of the first entry that needs it.
                    let Metadata { uid, gid, mtime, .. } = record.meta;
                    let meta = Metadata { uid, gid, mtime, ..Metadata::new(Kind::Directory) };
                    let inode = self.new_inode(&meta, Extent::default(), None)?;
                    self.put(id, name, inode, Kind::Directory)?
                }
            };
        }
        let inode = inode.map_or_else(|| self.new_inode(&record.meta, record.extent, None), Ok)?;
        match last {
            Some(name) => self.put(id, name, inode, record.meta.kind).map(drop),
            None => self.names.update(0, |root| root.inode = inode),
        }
    }

    /// Points a name in a directory at an inode, replacing any existing entry, and returns the name's ID.
    fn put(&mut self, parent: u32, name: &[u8], inode: u32, kind: Kind) -> Result<u32> {
        let probe = self.probe(parent, name)?;
        let old = probe.found.map(|id| Ok::<_, Error>((id, self.names.get(id.into())?))).transpose()?;
        self.update_link_count(parent, old.and_then(|old| old.1.kind), Some(kind));
        let Some((id, old)) = old else {
            return self.add_name(probe, parent, name, inode, Some(kind), false);
        };
        if old.kind.is_some_and(|old| (old == Kind::Directory) == (kind == Kind::Directory)) {
            return self.names.set(id.into(), &Name { inode, kind: Some(kind), ..old }).map(|()| id);
        }
        self.names.set(id.into(), &Name { is_replaced: true, ..old })?;
        self.add_name(probe, parent, name, inode, Some(kind), old.hides)
    }

    fn add_name(
        &mut self,
        probe: Probe,
        parent: u32,
        name: &[u8],
        inode: u32,
        kind: Option<Kind>,
        hides: bool,
    ) -> Result<u32> {
        if self.names.len() >= MAX_ENTRIES {
            return Err(Error::invalid("there are more entries than the format's limit"));
        }
        let id = self.names.len() as u32;
        let mut sibling = 0;
        self.names
            .update(parent.into(), |directory| sibling = std::mem::replace(&mut directory.last_child, id))?;
        let start = self.name_bytes.push(name)?;
        let len = name.len() as u16;
        self.names.push(&Name {
            start,
            len,
            parent,
            inode,
            kind,
            is_replaced: false,
            hides,
            last_child: 0,
            sibling,
            mark: 0,
        })?;
        self.by_name.put(probe, id).map(|()| id)
    }

    /// Updates the link count of a directory that continues in a lower tier, when one of its children changes
    /// from kind `old` to kind `new`.
    fn update_link_count(&mut self, parent: u32, old: Option<Kind>, new: Option<Kind>) {
        if let Some(below) = self.below.get_mut(&parent) {
            let [old, new] = [old, new].map(|kind| u32::from(kind == Some(Kind::Directory)));
            below.links = below.links.saturating_add(new).saturating_sub(old).max(2);
        }
    }
}
