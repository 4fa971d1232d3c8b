//! The tree that a journal describes, compact enough to hold millions of entries.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::journal::{Event, Record};
use super::pages::Node;
use super::record::{self, Extent, components};
use crate::error::{Error, Result};
use crate::meta::{Kind, Metadata, Timestamp};

/// The most entries in an archive.
pub const MAX_ENTRIES: u64 = u32::MAX as u64 - 1;

/// A tree may weigh this much, and [`WEIGHT_PER_BYTE`] more for each byte of the archive up to the
/// journal frame that makes it. That bounds the memory of a reader that replays a journal.
pub const FREE_WEIGHT: u64 = 96 << 20;
pub const WEIGHT_PER_BYTE: u64 = 256;
/// The weights of a name, a version of an entry, and metadata that no earlier entry has.
const NAME_WEIGHT: usize = 48;
const INODE_WEIGHT: usize = 32;
const SHAPE_WEIGHT: usize = 88;

/// The entry at a path, or else the last one on the way there.
pub struct Deepest {
    /// A small number that only this name has.
    pub id: usize,
    /// The length of its path.
    pub len: usize,
    pub kind: Kind,
    pub has_contents: bool,
}

/// One name in a folder.
#[derive(Clone, Copy)]
struct Name {
    /// The bytes are `text[start..]`, up to the next name's start.
    start: u64,
    /// `GONE` once the name has been replaced, which cuts off all below it.
    parent: u32,
    inode: u32,
}

const GONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Inode {
    extent: Extent,
    seconds: i64,
    nanos: u32,
    /// Which of the shapes has the rest of its metadata.
    shape: u32,
}

pub struct Catalog {
    names: Names,
    by_name: HashTable<u32>,
    /// For each name, whether any lies below it.
    has_contents: Vec<bool>,
    inodes: Vec<Inode>,
    /// Metadata less the time, which most entries share.
    shapes: Vec<Metadata>,
    by_shape: HashTable<u32>,
    shape_bytes: usize,
    open: Option<Record>,
}

struct Names {
    all: Vec<Name>,
    text: Vec<u8>,
    hasher: DefaultHashBuilder,
}

impl Names {
    fn key(&self, id: u32) -> (u32, &[u8]) {
        let name = self.all[id as usize];
        let end = self.all.get(id as usize + 1).map_or(self.text.len(), |next| next.start as usize);
        (name.parent, &self.text[name.start as usize..end])
    }
}

impl Default for Catalog {
    /// A tree of just the root.
    fn default() -> Catalog {
        let all = vec![Name { start: 0, parent: GONE, inode: 0 }];
        let mut catalog = Catalog {
            names: Names { all, text: Vec::new(), hasher: DefaultHashBuilder::default() },
            by_name: HashTable::new(),
            has_contents: vec![false],
            inodes: Vec::new(),
            shapes: Vec::new(),
            by_shape: HashTable::new(),
            shape_bytes: 0,
            open: None,
        };
        catalog.new_inode(&Metadata::new(Kind::Directory), Extent::default());
        catalog
    }
}

impl Catalog {
    /// Applies one event. A later entry replaces an earlier one of its path, except that a folder
    /// keeps its contents when it stays a folder. Missing folders are made. Returns the weight that this adds.
    pub fn apply(&mut self, event: &Event) -> Result<usize> {
        let before = self.weight();
        self.change(event)?;
        Ok(self.weight() - before)
    }

    fn change(&mut self, event: &Event) -> Result<()> {
        match event {
            Event::Entry(record) => self.insert(record, None),
            Event::Link { record, target } => {
                let inode = self.find(target).map(|id| self.names.all[id as usize].inode);
                let same = |&inode: &u32| self.inode(inode) == (record.meta.clone(), record.extent);
                self.insert(record, inode.filter(same))
            }
            Event::Open(record) => {
                self.open = Some(record.clone());
                Ok(())
            }
            Event::Close(extent) => match self.open.take_if(|open| open.extent.start == extent.start) {
                Some(open) => {
                    self.insert(&Record { extent: Extent::new(extent.start, extent.len), ..open }, None)
                }
                None => Err(Error::damaged("the journal closes a file that is not open")),
            },
            Event::Abandon => {
                self.open = None;
                Ok(())
            }
        }
    }

    /// The entry at `path`.
    pub fn get(&self, path: &[u8]) -> Option<Record> {
        let (meta, extent) = self.inode(self.names.all[self.find(path)? as usize].inode);
        Some(Record { path: path.to_vec(), meta, extent })
    }

    pub fn deepest(&self, path: &[u8]) -> Deepest {
        let (mut id, mut len) = (0, 0);
        for name in components(path) {
            let Some(child) = self.child(id, name) else { break };
            (len, id) = (len + usize::from(id > 0) + name.len(), child);
        }
        Deepest { id: id as usize, len, kind: self.kind(id), has_contents: self.has_contents[id as usize] }
    }

    /// Roughly the bytes of memory held, with what listing the nodes will add.
    pub fn weight(&self) -> usize {
        self.names.all.len() * NAME_WEIGHT
            + self.names.text.len()
            + self.inodes.len() * INODE_WEIGHT
            + self.shape_bytes
    }

    fn inode(&self, number: u32) -> (Metadata, Extent) {
        let Inode { extent, seconds, nanos, shape } = self.inodes[number as usize];
        (Metadata { mtime: Timestamp { seconds, nanos }, ..self.shapes[shape as usize].clone() }, extent)
    }

    fn kind(&self, id: u32) -> Kind {
        self.shapes[self.inodes[self.names.all[id as usize].inode as usize].shape as usize].kind
    }

    fn is_folder(&self, id: u32) -> bool {
        self.kind(id) == Kind::Directory
    }

    fn child(&self, parent: u32, name: &[u8]) -> Option<u32> {
        let hash = self.names.hasher.hash_one((parent, name));
        self.by_name.find(hash, |&id| self.names.key(id) == (parent, name)).copied()
    }

    fn find(&self, path: &[u8]) -> Option<u32> {
        components(path).try_fold(0, |parent, name| self.child(parent, name))
    }

    fn new_inode(&mut self, meta: &Metadata, extent: Extent) -> u32 {
        let Catalog { shapes, by_shape, names, shape_bytes, .. } = self;
        let key = |m: &Metadata| {
            names.hasher.hash_one((m.kind, m.mode, m.uid, m.gid, &m.target, m.device, &m.xattrs))
        };
        let timeless = Metadata { mtime: Timestamp::default(), ..meta.clone() };
        let found =
            by_shape.entry(key(meta), |&i| shapes[i as usize] == timeless, |&i| key(&shapes[i as usize]));
        let shape = *found
            .or_insert_with(|| {
                *shape_bytes += SHAPE_WEIGHT + record::weight(meta);
                shapes.push(timeless);
                shapes.len() as u32 - 1
            })
            .get();
        self.inodes.push(Inode { extent, seconds: meta.mtime.seconds, nanos: meta.mtime.nanos, shape });
        self.inodes.len() as u32 - 1
    }

    fn insert(&mut self, record: &Record, inode: Option<u32>) -> Result<()> {
        if (self.names.all.len().max(self.inodes.len()) + record::MAX_DEPTH) as u64 >= MAX_ENTRIES {
            return Err(Error::invalid("there are more entries than the format's limit"));
        }
        let (mut parts, mut id) = (components(&record.path), 0);
        let last = parts.next_back();
        for name in parts {
            id = self.child(id, name).filter(|&child| self.is_folder(child)).unwrap_or_else(|| {
                // A folder that nothing describes takes after what first needed it.
                let Metadata { uid, gid, mtime, .. } = record.meta;
                let meta = Metadata { uid, gid, mtime, ..Metadata::new(Kind::Directory) };
                let inode = self.new_inode(&meta, Extent::default());
                self.replace(id, name, inode)
            });
        }
        let inode = inode.unwrap_or_else(|| self.new_inode(&record.meta, record.extent));
        let kept = last.map_or(Some(0), |name| self.child(id, name));
        match kept.filter(|&kept| self.is_folder(kept) == (record.meta.kind == Kind::Directory)) {
            Some(kept) => self.names.all[kept as usize].inode = inode,
            None => {
                self.replace(id, last.unwrap_or_default(), inode);
            }
        }
        Ok(())
    }

    fn replace(&mut self, parent: u32, name: &[u8], inode: u32) -> u32 {
        self.has_contents[parent as usize] = true;
        self.has_contents.push(false);
        let Catalog { names, by_name, .. } = self;
        let hash = names.hasher.hash_one((parent, name));
        if let Ok(old) = by_name.find_entry(hash, |&id| names.key(id) == (parent, name)) {
            names.all[old.remove().0 as usize].parent = GONE;
        }
        let id = names.all.len() as u32;
        names.all.push(Name { start: names.text.len() as u64, parent, inode });
        names.text.extend_from_slice(name);
        by_name.insert_unique(hash, id, |&id| names.hasher.hash_one(names.key(id)));
        id
    }

    /// The entries as the index lists them, from number 0.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = Node> {
        let names = &self.names;
        let mut sorted: Vec<u32> = (0..names.all.len() as u32).collect();
        sorted.sort_unstable_by_key(|&id| names.key(id));
        let children = move |id: u32, sorted: &[u32]| {
            let bound = |id| sorted.partition_point(|&child| names.all[child as usize].parent < id);
            if self.is_folder(id) { bound(id)..bound(id + 1) } else { 0..0 }
        };
        // Each name that can be reached, with its parent's number.
        let (mut order, mut links) = (vec![(0u32, 0u32)], vec![0u32; self.inodes.len()]);
        let mut next = 0;
        while let Some(&(id, _)) = order.get(next) {
            links[names.all[id as usize].inode as usize] += 1;
            order.extend(sorted[children(id, &sorted)].iter().map(|&child| (child, next as u32)));
            next += 1;
        }
        let (mut first_links, mut next_child) = (HashMap::new(), 1);
        order.into_iter().enumerate().map(move |(number, (id, parent))| {
            let inode = names.all[id as usize].inode;
            let (meta, extent) = self.inode(inode);
            let (name, links) = (names.key(id).1.to_vec(), links[inode as usize]);
            let inode = if links > 1 { *first_links.entry(inode).or_insert(number) } else { number } as u64;
            let mut node = Node { name, parent: parent.into(), meta, extent, children: 0..0, inode, links };
            if node.meta.kind == Kind::Directory {
                let children = &sorted[children(id, &sorted)];
                node.links = 2 + children.iter().filter(|&&child| self.is_folder(child)).count() as u32;
                node.children = next_child..next_child + children.len() as u64;
                next_child = node.children.end;
            }
            node
        })
    }
}
