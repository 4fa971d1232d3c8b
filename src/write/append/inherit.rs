//! Brings an archive's entries into a catalog as an append touches them. That catalog is the new tier.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use crate::error::{Result, Within};
use crate::format::catalog::{Below, Catalog};
use crate::format::index::{MAX_ROOT, MAX_TIERS, Tally};
use crate::format::layout::{Footing, Layout};
use crate::format::pages::Node;
use crate::format::record::components;
use crate::meta::Kind;
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::read::index::Tier;

/// A new tier takes the place of one that is at most this many times its size. So there are few tiers,
/// and each entry is written a few times in all.
const GROWTH: u64 = 4;
/// So many blocks take as much of the index as one entry.
const BLOCKS_PER_ENTRY: u64 = 4;

pub struct Inheritance {
    pub archive: Archive,
    /// Of the entries that have been brought in.
    taken: Tally,
    /// The archive's id for each of those that is a directory, by its number in the catalog.
    directories: HashMap<u32, u64>,
    /// The catalog's inode for each of those that has hard links, by the archive's.
    linked: HashMap<u64, u32>,
}

impl Inheritance {
    pub fn new(archive: Archive, catalog: &mut Catalog) -> Result<Inheritance> {
        let (root, (taken, directories, linked)) = (archive.entry(0)?, Default::default());
        let mut inheritance = Inheritance { archive, taken, directories, linked };
        inheritance.take(catalog, None, &root)?;
        Ok(inheritance)
    }

    /// Brings in the entry at `path` and the directories on the way there. Returns its number in the catalog.
    pub fn fetch(&mut self, catalog: &mut Catalog, path: &[u8]) -> Result<Option<u32>> {
        let mut id = Some(0);
        for name in components(path) {
            let Some(directory) = id else { break };
            id = catalog.name_in(directory, name)?;
            if id.is_none()
                && let Some(&old) = self.directories.get(&directory)
                && let Some(child) = self.archive.child(&self.archive.entry(old)?, name)?
            {
                id = Some(self.take(catalog, Some(directory), &child)?);
            }
        }
        Ok(id)
    }

    /// The same with all that lies below it, which has to be counted before it goes.
    pub fn fetch_all(&mut self, catalog: &mut Catalog, path: &[u8]) -> Result<()> {
        let mut waiting = Vec::from_iter(self.fetch(catalog, path)?);
        while let Some(directory) = waiting.pop() {
            let Some(&old) = self.directories.get(&directory) else { continue };
            for child in self.archive.children(&self.archive.entry(old)?, None) {
                let child = child?;
                let id = match catalog.name_in(directory, &child.node().name)? {
                    Some(id) => id,
                    None => self.take(catalog, Some(directory), &child)?,
                };
                waiting.extend((child.kind() == Kind::Directory).then_some(id));
            }
        }
        Ok(())
    }

    fn take(&mut self, catalog: &mut Catalog, directory: Option<u32>, entry: &Entry) -> Result<u32> {
        let node = entry.node();
        let link = self.linked.get(&node.inode).copied();
        let id = catalog.inherit(directory, node, link)?;
        self.taken.add(node, link.is_none());
        if entry.kind() == Kind::Directory {
            let has_contents = self.archive.children(entry, None).next().transpose()?.is_some();
            catalog.below.insert(id, Below { place: self.place_of(entry), links: node.links, has_contents });
            self.directories.insert(id, entry.id);
        } else if node.links > 1 {
            self.linked.insert(node.inode, catalog.inode_of(id)?);
        }
        Ok(id)
    }

    fn place_of(&self, entry: &Entry) -> (u32, u32) {
        let (index, tier) = (self.archive.index(), self.archive.index().tier_of(entry.id));
        (tier as u32, (entry.id - index.tiers[tier].first_id) as u32)
    }

    /// Completes the catalog as a tier that also has so many new `blocks`, and returns what it lies over.
    pub fn finish(mut self, catalog: &mut Catalog, blocks: u64) -> Result<Footing> {
        self.fetch_other_links(catalog)?;
        let kept = self.tiers_to_keep(catalog.names() + blocks / BLOCKS_PER_ENTRY);
        self.absorb_entries(catalog, kept)?;
        let (index, mut absorbed) = (self.archive.index(), Layout::default());
        let mut dictionaries = index.contents.dictionaries.len();
        if let Some(first) = index.tiers.get(kept) {
            for block in index.blocks(first.blocks_before) {
                absorbed.push(&block.within(self.archive.name())?.row)?;
            }
            let start = index.tiers[..kept].last().map_or(0, |tier| tier.root.end());
            absorbed.keys.extend(index.contents.keys.iter().filter(|keys| keys.0.offset >= start));
            let filters = index.contents.filters.iter().flatten();
            absorbed.filters = Some(filters.filter(|page| page.offset >= start).copied().collect());
            dictionaries = first.dictionaries_before;
        }
        let tally = Tally {
            entries: index.tally.entries.saturating_sub(self.taken.entries),
            files: index.tally.files.saturating_sub(self.taken.files),
            input_bytes: index.tally.input_bytes.saturating_sub(self.taken.input_bytes),
        };
        Ok(Footing {
            roots: index.tiers[..kept].iter().map(|tier| tier.root).collect(),
            dictionaries,
            tally,
            absorbed,
        })
    }

    /// All names of a file lie in one tier, so that they agree on their count. Finding them takes a
    /// pass over their tier.
    fn fetch_other_links(&mut self, catalog: &mut Catalog) -> Result<()> {
        let archive = self.archive.clone();
        let tiers: BTreeSet<usize> =
            self.linked.keys().map(|&inode| archive.index().tier_of(inode)).collect();
        for tier in tiers {
            for found in archive.index().tiers[tier].nodes(archive.source(), archive.text_len()) {
                let (id, node) = found.within(archive.name())?;
                if self.linked.contains_key(&node.inode) {
                    self.fetch(catalog, &archive.path_of(&archive.entry(id)?))?;
                }
            }
        }
        Ok(())
    }

    fn tiers_to_keep(&self, mut size: u64) -> usize {
        let index = self.archive.index();
        // A sum that has stopped at its limit cannot be brought up to date.
        if index.tally.input_bytes == u64::MAX {
            return 0;
        }
        let (mut kept, mut blocks, mut root_bytes) = (index.tiers.len(), self.archive.block_count(), 0);
        while let Some(Tier { entries, blocks_before, root, .. }) = index.tiers[..kept].last() {
            let own = entries.entries() + (blocks - blocks_before) / BLOCKS_PER_ENTRY;
            root_bytes += root.len as usize;
            if kept < MAX_TIERS && (own > GROWTH * size || root_bytes > MAX_ROOT / 8) {
                break;
            }
            (kept, blocks, size) = (kept - 1, *blocks_before, size + own);
        }
        kept
    }

    /// Brings in all that shows of the tiers from `kept` up, and makes each directory go on below them.
    fn absorb_entries(&mut self, catalog: &mut Catalog, kept: usize) -> Result<()> {
        let archive = self.archive.clone();
        let mut waiting: Vec<(u32, u64)> = self.directories.iter().map(|(&id, &old)| (id, old)).collect();
        while let Some((directory, old)) = waiting.pop() {
            let chain = archive.directory_chain(&archive.entry(old)?)?;
            let (absorbed, staying) =
                chain.split_at(chain.partition_point(|part| archive.index().tier_of(part.id) >= kept));
            for id in absorbed.iter().flat_map(|part| part.node().children.clone()) {
                let listed = archive.entry(id)?;
                if catalog.name_in(directory, &listed.node().name)?.is_some() {
                    continue;
                }
                let Some(child) = archive.child(&chain[0], &listed.node().name)? else {
                    catalog.inherit(Some(directory), &Node { links: 0, ..listed.node().clone() }, None)?;
                    continue;
                };
                let taken = self.take(catalog, Some(directory), &child)?;
                waiting.extend((child.kind() == Kind::Directory).then_some((taken, child.id)));
            }
            match (staying.first(), catalog.below.get_mut(&directory)) {
                (Some(part), Some(below)) => below.place = self.place_of(part),
                _ => drop(catalog.below.remove(&directory)),
            }
        }
        Ok(())
    }
}
