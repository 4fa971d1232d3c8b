//! Builds the tier of the index that an append adds.
//!
//! The writer's catalog starts with only the root. An old entry is imported into it when the append touches
//! its path. At the end, small tiers at the top of the index are merged into the catalog, which is then
//! written as the new tier.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use crate::error::{Result, Within};
use crate::format::catalog::{Catalog, LowerDirectory};
use crate::format::index::{MAX_ROOT, MAX_TIERS, Tally};
use crate::format::layout::{Layout, LowerTiers};
use crate::format::pages::Node;
use crate::format::record::components;
use crate::meta::Kind;
use crate::read::Archive;
use crate::read::entry::Entry;
use crate::read::index::Tier;

/// A new tier absorbs the tier below it if that is at most this many times as large. As in a log-structured
/// merge tree, the number of tiers and the number of times that an entry is rewritten are then logarithmic.
const GROWTH: u64 = 4;
/// This many blocks take about as much space in the index as one entry.
const BLOCKS_PER_ENTRY: u64 = 4;
/// The most bytes of roots that a new tier absorbs, which keeps its own root well within the format's limit.
const MAX_ABSORBED_ROOTS: usize = MAX_ROOT / 8;

/// Imports the entries of the archive being appended to into the writer's catalog, on demand.
pub struct TierBuilder {
    pub archive: Archive,
    /// The totals of the imported entries.
    imported: Tally,
    /// Maps the catalog's number for each imported directory to its id in the archive.
    directories: HashMap<u32, u64>,
    /// Maps the archive's inode for each imported file that has hard links to its inode in the catalog.
    linked: HashMap<u64, u32>,
}

impl TierBuilder {
    pub fn new(archive: Archive, catalog: &mut Catalog) -> Result<TierBuilder> {
        let root = archive.entry(0)?;
        let mut inheritance = TierBuilder {
            archive,
            imported: Tally::default(),
            directories: HashMap::new(),
            linked: HashMap::new(),
        };
        inheritance.import(catalog, None, &root)?;
        Ok(inheritance)
    }

    /// Imports the entry at `path` and the directories above it. Returns its number in the catalog, if it
    /// exists.
    pub fn import_path(&mut self, catalog: &mut Catalog, path: &[u8]) -> Result<Option<u32>> {
        let mut id = Some(0);
        for name in components(path) {
            let Some(directory) = id else { break };
            id = catalog.name_in(directory, name)?;
            if id.is_none()
                && let Some(&old) = self.directories.get(&directory)
                && let Some(child) = self.archive.child(&self.archive.entry(old)?, name)?
            {
                id = Some(self.import(catalog, Some(directory), &child)?);
            }
        }
        Ok(id)
    }

    /// Imports the entry at `path` and everything below it. That is needed before a directory is removed or
    /// replaced, so that its contents can be subtracted from the archive's totals.
    pub fn import_tree(&mut self, catalog: &mut Catalog, path: &[u8]) -> Result<()> {
        let mut waiting = Vec::from_iter(self.import_path(catalog, path)?);
        while let Some(directory) = waiting.pop() {
            let Some(&old) = self.directories.get(&directory) else { continue };
            for child in self.archive.children(&self.archive.entry(old)?, None) {
                let child = child?;
                let id = match catalog.name_in(directory, &child.node().name)? {
                    Some(id) => id,
                    None => self.import(catalog, Some(directory), &child)?,
                };
                waiting.extend((child.kind() == Kind::Directory).then_some(id));
            }
        }
        Ok(())
    }

    /// Imports one entry into a directory of the catalog, or as its root, and returns its number there.
    fn import(&mut self, catalog: &mut Catalog, directory: Option<u32>, entry: &Entry) -> Result<u32> {
        let node = entry.node();
        let link = self.linked.get(&node.inode).copied();
        let id = catalog.inherit(directory, node, link)?;
        self.imported.add(node, link.is_none());
        if entry.kind() == Kind::Directory {
            let has_contents = self.archive.children(entry, None).next().transpose()?.is_some();
            catalog
                .below
                .insert(id, LowerDirectory { place: self.place_of(entry), links: node.links, has_contents });
            self.directories.insert(id, entry.id);
        } else if node.links > 1 {
            self.linked.insert(node.inode, catalog.inode_of(id)?);
        }
        Ok(id)
    }

    /// Returns the tier that lists an entry, and the entry's number in that tier.
    fn place_of(&self, entry: &Entry) -> (u32, u32) {
        let index = self.archive.index();
        let tier = index.tier_of(entry.id);
        (tier as u32, (entry.id - index.tiers[tier].first_id) as u32)
    }

    /// Completes the catalog as the new tier, which also lists `blocks` new blocks. Returns a description of
    /// the tiers that stay below it, and the contents of those that it absorbs.
    pub fn finish(mut self, catalog: &mut Catalog, blocks: u64) -> Result<LowerTiers> {
        self.fetch_other_links(catalog)?;
        let kept = self.tiers_to_keep(catalog.names() + blocks / BLOCKS_PER_ENTRY);
        self.absorb_entries(catalog, kept)?;
        let index = self.archive.index();
        let mut absorbed = Layout::default();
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
            entries: index.tally.entries.saturating_sub(self.imported.entries),
            files: index.tally.files.saturating_sub(self.imported.files),
            input_bytes: index.tally.input_bytes.saturating_sub(self.imported.input_bytes),
        };
        Ok(LowerTiers {
            roots: index.tiers[..kept].iter().map(|tier| tier.root).collect(),
            dictionaries,
            tally,
            absorbed,
        })
    }

    /// Imports the other hard links of every imported file. All names of a file must lie in one tier, so that
    /// they agree on its link count. Finding them takes a pass over that tier.
    fn fetch_other_links(&mut self, catalog: &mut Catalog) -> Result<()> {
        let archive = self.archive.clone();
        let tiers: BTreeSet<usize> =
            self.linked.keys().map(|&inode| archive.index().tier_of(inode)).collect();
        for tier in tiers {
            for found in archive.index().tiers[tier].nodes(archive.source(), archive.text_len()) {
                let (id, node) = found.within(archive.name())?;
                if self.linked.contains_key(&node.inode) {
                    self.import_path(catalog, &archive.path_of(&archive.entry(id)?))?;
                }
            }
        }
        Ok(())
    }

    /// Returns how many of the lowest tiers are not absorbed by a new tier of `size` entries.
    fn tiers_to_keep(&self, mut size: u64) -> usize {
        let index = self.archive.index();
        // Nothing can be subtracted from a total that has saturated, so all entries must be counted again.
        if index.tally.input_bytes == u64::MAX {
            return 0;
        }
        let mut kept = index.tiers.len();
        let mut blocks = self.archive.block_count();
        let mut root_bytes = 0;
        while let Some(Tier { entries, blocks_before, root, .. }) = index.tiers[..kept].last() {
            let tier_size = entries.entries() + (blocks - blocks_before) / BLOCKS_PER_ENTRY;
            root_bytes += root.len as usize;
            if kept < MAX_TIERS && (tier_size > GROWTH * size || root_bytes > MAX_ABSORBED_ROOTS) {
                break;
            }
            kept -= 1;
            blocks = *blocks_before;
            size += tier_size;
        }
        kept
    }

    /// Imports the visible entries and the deletion markers of all but the lowest `kept` tiers, and links
    /// each imported directory to its continuation in the tiers that stay.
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
                let imported = self.import(catalog, Some(directory), &child)?;
                waiting.extend((child.kind() == Kind::Directory).then_some((imported, child.id)));
            }
            match (staying.first(), catalog.below.get_mut(&directory)) {
                (Some(part), Some(below)) => below.place = self.place_of(part),
                _ => drop(catalog.below.remove(&directory)),
            }
        }
        Ok(())
    }
}
