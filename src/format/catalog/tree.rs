//! Applies events to a tree, and finds its entries.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap};

use super::rows::{Inode, Name};
use super::shapes::Shapes;
use crate::error::{Error, Result};
use crate::format::hashes::Fingerprint;
use crate::format::journal::{Event, Record};
use crate::format::pages::Node;
use crate::format::record::{self, Extent, components};
use crate::meta::{Kind, Metadata};
use crate::util::spill::{Bytes, HashIndex, Probe, Table};

/// The most entries in an archive.
pub const MAX_ENTRIES: u64 = u32::MAX as u64 - 1;
/// What a catalog keeps in memory unless it is told otherwise: enough for a third of a million entries.
pub const MEMORY: usize = 56 << 20;

/// A tree may weigh this much, and [`WEIGHT_PER_BYTE`] more for each byte of the archive up to the
/// journal frame that makes it. That bounds the room that a reader takes to replay a journal.
pub const FREE_WEIGHT: u64 = 96 << 20;
pub const WEIGHT_PER_BYTE: u64 = 256;
/// The weights of a name, and of a version of an entry.
const NAME_WEIGHT: u64 = 48;
const INODE_WEIGHT: u64 = 32;

/// The entry at a path, or else the last one on the way there.
pub struct Deepest {
    /// A small number that only this name has.
    pub id: u32,
    /// The length of its path.
    pub len: usize,
    pub kind: Kind,
    pub has_contents: bool,
    /// What [`Catalog::set_mark`] has given it, or 0.
    pub mark: u64,
}

/// What is known of a directory that goes on in the lower tiers of an index.
#[derive(Clone, Copy)]
pub struct Below {
    /// The tier, from the lowest, and the directory's number there.
    pub place: (u32, u32),
    /// Of the whole directory.
    pub links: u32,
    pub has_contents: bool,
}

pub struct Catalog {
    pub(super) names: Table<Name, 5>,
    pub(super) text: Bytes,
    by_name: HashIndex,
    hasher: DefaultHashBuilder,
    pub(super) inodes: Table<Inode, 7>,
    pub(super) shapes: Shapes,
    /// By the numbers of their names.
    pub below: HashMap<u32, Below>,
    pub(super) has_links: bool,
    pub(super) memory: usize,
    open: Option<Record>,
}

impl Catalog {
    /// A tree of just the root, which keeps about so many bytes in memory.
    pub fn new(memory: usize) -> Result<Catalog> {
        let mut catalog = Catalog {
            names: Table::new(memory / 4),
            text: Bytes::new(memory / 8),
            by_name: HashIndex::new(memory / 7),
            hasher: DefaultHashBuilder::default(),
            inodes: Table::new(memory / 3),
            shapes: Shapes::new(memory / 16),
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

    /// Applies one event. A later entry replaces an earlier one of its path, except that a directory
    /// keeps its contents when it stays a directory. Missing directories are made. Returns the weight that this adds.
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
                    self.count_directory(name.parent, name.kind, None);
                    self.names.set(id.into(), &Name { kind: None, ..name })?;
                }
            }
        }
        Ok((self.weight() - before) as usize)
    }

    /// The entry at `path`.
    pub fn get(&self, path: &[u8]) -> Result<Option<Record>> {
        let Some((_, name)) = self.find(path)? else { return Ok(None) };
        let (meta, inode) = self.inode(name.inode)?;
        Ok(Some(Record { path: path.to_vec(), meta, extent: inode.extent }))
    }

    pub fn deepest(&self, path: &[u8]) -> Result<Deepest> {
        let (mut id, mut name, mut len) = (0, self.names.get(0)?, 0);
        for part in components(path) {
            let Some(child) = self.child(id, part)?.filter(|child| child.1.kind.is_some()) else { break };
            len += usize::from(id > 0) + part.len();
            (id, name) = child;
        }
        let has_contents = name.last_child > 0 || self.below.get(&id).is_some_and(|below| below.has_contents);
        Ok(Deepest { id, len, kind: name.kind.unwrap_or(Kind::Directory), has_contents, mark: name.mark })
    }

    pub fn set_mark(&mut self, id: u32, mark: u64) -> Result<()> {
        self.names.update(id.into(), |name| name.mark = mark)
    }

    /// Gives the file at `path` its fingerprint, if it has this extent.
    pub fn set_fingerprint(&mut self, path: &[u8], extent: Extent, fingerprint: Fingerprint) -> Result<()> {
        let Some((_, name)) = self.find(path)?.filter(|_| extent.len > 0) else { return Ok(()) };
        self.inodes.update(name.inode.into(), |inode| {
            if inode.extent == extent {
                inode.fingerprint = Some(fingerprint);
            }
        })
    }

    /// The number of a name in a directory, also if its entry has been removed.
    pub fn name_in(&self, directory: u32, name: &[u8]) -> Result<Option<u32>> {
        Ok(self.probe(directory, name)?.found)
    }

    /// Takes over what a lower tier has in a directory, under a name that is not here yet; or, with no
    /// directory, its root. `link` is the file's inode here, if another of its names has come. Returns the name's number.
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

    /// The number that the hard links to a name's file share.
    pub fn inode_of(&self, id: u32) -> Result<u32> {
        Ok(self.names.get(id.into())?.inode)
    }

    /// The names so far, with those that have been replaced.
    pub fn names(&self) -> u64 {
        self.names.len()
    }

    /// As the format defines it.
    pub fn weight(&self) -> u64 {
        self.names.len() * NAME_WEIGHT
            + self.text.len()
            + self.inodes.len() * INODE_WEIGHT
            + self.shapes.weight
    }

    pub(super) fn inode(&self, number: u32) -> Result<(Metadata, Inode)> {
        let inode = self.inodes.get(number.into())?;
        Ok((self.shapes.get(inode.shape, inode.mtime)?, inode))
    }

    pub(super) fn spell(&self, name: &Name, out: &mut Vec<u8>) -> Result<()> {
        out.resize(name.len.into(), 0);
        self.text.read(name.start, out)
    }

    fn probe(&self, parent: u32, wanted: &[u8]) -> Result<Probe> {
        let mut bytes = Vec::new();
        self.by_name.probe(self.hasher.hash_one((parent, wanted)), |id| {
            let name = self.names.get(id.into())?;
            self.spell(&name, &mut bytes)?;
            Ok(name.parent == parent && bytes == wanted)
        })
    }

    fn child(&self, parent: u32, name: &[u8]) -> Result<Option<(u32, Name)>> {
        self.probe(parent, name)?.found.map(|id| Ok((id, self.names.get(id.into())?))).transpose()
    }

    fn find(&self, path: &[u8]) -> Result<Option<(u32, Name)>> {
        let Deepest { id, len, .. } = self.deepest(path)?;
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
        let shape = self.shapes.number(meta)?;
        Ok(self.inodes.push(&Inode { extent, mtime: meta.mtime, shape, fingerprint })? as u32)
    }

    fn insert(&mut self, record: &Record, inode: Option<u32>) -> Result<()> {
        let (mut parts, mut id) = (components(&record.path), 0);
        let last = parts.next_back();
        for name in parts {
            id = match self.child(id, name)? {
                Some((child, Name { kind: Some(Kind::Directory), .. })) => child,
                _ => {
                    // A directory that nothing describes takes after what first needed it.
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

    /// Gives a name in a directory its entry, and returns the name's number.
    fn put(&mut self, parent: u32, name: &[u8], inode: u32, kind: Kind) -> Result<u32> {
        let probe = self.probe(parent, name)?;
        let old = probe.found.map(|id| Ok::<_, Error>((id, self.names.get(id.into())?))).transpose()?;
        self.count_directory(parent, old.and_then(|old| old.1.kind), Some(kind));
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
        let (id, mut sibling) = (self.names.len() as u32, 0);
        self.names
            .update(parent.into(), |directory| sibling = std::mem::replace(&mut directory.last_child, id))?;
        let (start, len) = (self.text.push(name)?, name.len() as u16);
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

    /// Keeps the link count of a directory whose other contents lie below, as one of its entries changes.
    fn count_directory(&mut self, parent: u32, old: Option<Kind>, new: Option<Kind>) {
        if let Some(below) = self.below.get_mut(&parent) {
            let [old, new] = [old, new].map(|kind| u32::from(kind == Some(Kind::Directory)));
            below.links = below.links.saturating_add(new).saturating_sub(old).max(2);
        }
    }
}
