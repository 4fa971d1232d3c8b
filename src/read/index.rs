//! Reads an archive's index a page at a time.
//!
//! Each tier numbers its entries from 0. An entry's *id* is unique in the archive: ids run through the tiers
//! from the newest to the oldest, so the root directory has id 0.

use std::sync::Arc;

use crate::error::{Error, Result, Within};
use crate::format::catalog::MAX_ENTRIES;
use crate::format::frame::{self, FrameKind, Place};
use crate::format::hashes;
use crate::format::header::{END_LEN, End, HEADER_LEN, V1_END_LEN};
use crate::format::index::{Contents, EntryPages, MAX_ROOT, Root, Tally, Totals};
use crate::format::pages::{self, Node, Row};
use crate::format::record::bad_entry;
use crate::source::bytes::Source;

/// A block's number and its row in the index, which is enough to read it.
#[derive(Clone, Copy, Debug)]
pub struct BlockRef {
    pub number: u64,
    pub row: Row,
    /// The newlines in all the text before it.
    pub newlines_before: u64,
}

/// A page of block rows. The two keys for binary searches have arrays of their own, to save cache misses.
pub struct BlockPage {
    /// The number of its first block.
    pub first: u64,
    pub rows: Vec<Row>,
    pub ends: Vec<u64>,
    pub newlines_at_ends: Vec<u64>,
}

impl BlockPage {
    pub fn block(&self, index: usize) -> BlockRef {
        let row = self.rows[index];
        let newlines_before = self.newlines_at_ends[index] - u64::from(row.head.newlines);
        BlockRef { number: self.first + index as u64, row, newlines_before }
    }
}

#[derive(Clone)]
pub struct Index {
    pub source: Arc<dyn Source>,
    /// Where the archive ends. An unfinished append may have left bytes after it.
    pub len: u64,
    pub digest: Option<[u8; 32]>,
    pub tally: Tally,
    /// The blocks, dictionaries and other frames of all tiers together.
    pub contents: Contents,
    /// The oldest first.
    pub tiers: Vec<Tier>,
}

#[derive(Clone)]
pub struct Tier {
    pub root: Place,
    pub version: u32,
    /// The id of its entry 0.
    pub first_id: u64,
    pub entries: EntryPages,
    /// The number of dictionaries, and of blocks, in the older tiers.
    pub dictionaries_before: usize,
    pub blocks_before: u64,
}

impl Tier {
    /// Reads the root frame at `place`. Returns its tier, numbered as if it were the only one, and its other
    /// fields.
    pub fn read(source: &dyn Source, place: Place) -> Result<(Tier, Root)> {
        if place.len as usize > frame::HEADER_LEN + MAX_ROOT {
            return Err(Error::damaged("the end frame does not point to a root"));
        }
        let bytes = source.read_place(place)?;
        let (kind, version) =
            if frame::is_kind(&bytes, FrameKind::Tier) { (FrameKind::Tier, 2) } else { (FrameKind::Root, 1) };
        let mut root = Root::read(source.check_frame(&bytes, place.offset, kind)?, place.offset, version)?;
        let entries = std::mem::take(&mut root.entries);
        Ok((
            Tier { root: place, version, first_id: 0, entries, dictionaries_before: 0, blocks_before: 0 },
            root,
        ))
    }

    /// The nodes of a page, with their entry numbers converted to ids.
    pub fn entry_page(&self, source: &dyn Source, page: usize, text_len: u64) -> Result<Vec<Node>> {
        let entries = &self.entries;
        let parse = |payload: &[u8]| {
            pages::read_nodes(payload, self.version, entries.ids(page), entries.entries(), text_len)
        };
        let mut nodes =
            source.read_frame(entries.pages[page].0, FrameKind::EntryPage, parse).in_part("index")?;
        for node in &mut nodes {
            (node.parent, node.inode) = (node.parent + self.first_id, node.inode + self.first_id);
            node.children = node.children.start + self.first_id..node.children.end + self.first_id;
        }
        Ok(nodes)
    }

    /// Every node with its id, including those that a newer tier hides.
    pub fn nodes(&self, source: &dyn Source, text_len: u64) -> impl Iterator<Item = Result<(u64, Node)>> {
        (0..self.entries.pages.len()).flat_map(move |page| match self.entry_page(source, page, text_len) {
            Ok(nodes) => {
                self.entries.ids(page).map(|number| self.first_id + number).zip(nodes).map(Ok).collect()
            }
            Err(error) => vec![Err(error)],
        })
    }

    /// The keys and entry numbers of a page of hashes.
    pub fn hash_page(&self, source: &dyn Source, page: usize) -> Result<Vec<(u32, u32)>> {
        let (place, count, first) = self.entries.hash_pages[page];
        let parse =
            |payload: &[u8]| hashes::read_page(payload, first, count as usize, self.entries.entries());
        source.read_frame(place, FrameKind::HashPage, parse).in_part("index")
    }
}

/// The end frame of the archive that ends at `len`, and where its root is.
pub fn read_end(source: &dyn Source, len: u64) -> Result<(End, Place)> {
    if len < (HEADER_LEN + V1_END_LEN) as u64 {
        return Err(Error::truncated("the file ends before its index"));
    }
    let offset = len.saturating_sub(END_LEN as u64);
    let end = End::find(&source.read_place(Place { offset, len: (len - offset) as u32 })?, len)?;
    let size = (len - end.frame_len() as u64).checked_sub(end.root).and_then(|size| size.try_into().ok());
    Ok((
        end,
        Place {
            offset: end.root,
            len: size.ok_or_else(|| Error::damaged("the end frame does not point to a root"))?,
        },
    ))
}

impl Index {
    /// Reads the roots of the archive that ends at `len`.
    pub fn read(source: Arc<dyn Source>, len: u64) -> Result<Index> {
        let (end, place) = read_end(&*source, len)?;
        let top = Tier::read(&*source, place)?;
        if top.0.version != end.version() {
            return Err(Error::damaged("the end frame does not point to a root"));
        }
        let below = top.1.below.clone();
        let tally = top.1.tally;
        let mut contents = Contents::default();
        let mut tiers = Vec::<Tier>::new();
        for read in below.iter().map(|&place| Tier::read(&*source, place).in_part("index")).chain([Ok(top)]) {
            let (tier, root) = read?;
            if root.below != below[..tiers.len()] {
                return Err(Error::damaged("the tiers of the index disagree"));
            }
            tiers.push(Tier {
                dictionaries_before: contents.dictionaries.len(),
                blocks_before: contents.totals().blocks,
                ..tier
            });
            contents.extend(root.contents)?;
        }
        let mut ids = 0;
        for tier in tiers.iter_mut().rev() {
            (tier.first_id, ids) = (ids, ids + tier.entries.entries());
        }
        if ids > MAX_ENTRIES {
            return Err(Error::damaged("the index has too many entries"));
        }
        Ok(Index { source, len, digest: end.digest, tally, contents, tiers })
    }

    pub fn version(&self) -> u32 {
        self.tiers[self.tiers.len() - 1].version
    }

    /// The position in `tiers` of the tier that has this id.
    pub fn tier_of(&self, id: u64) -> usize {
        self.tiers.partition_point(|tier| tier.first_id > id)
    }

    /// The id of the same directory in an older tier, if this node continues one.
    pub fn id_below(&self, id: u64, node: &Node) -> Result<Option<u64>> {
        let Some((tier, number)) = node.below else { return Ok(None) };
        let own = self.tier_of(id);
        let number = u64::from(number);
        match self.tiers[..own].get(tier as usize) {
            Some(tier)
                if number < tier.entries.entries() && (number == 0) == (id == self.tiers[own].first_id) =>
            {
                Ok(Some(tier.first_id + number))
            }
            _ => Err(bad_entry(&node.name, "the directory continues one that no older tier has")),
        }
    }

    pub fn totals_before(&self, page: usize) -> Totals {
        page.checked_sub(1).map(|page| self.contents.block_pages[page].1).unwrap_or_default()
    }

    pub fn block_page(&self, page: usize) -> Result<BlockPage> {
        let before = self.totals_before(page);
        let (place, after) = self.contents.block_pages[page];
        let count = (after.blocks - before.blocks) as usize;
        let parse = |payload: &[u8]| pages::read_rows(payload, place.offset, count, before.bytes);
        let rows = self.source.read_frame(place, FrameKind::BlockPage, parse).in_part("index")?;
        let ends: Vec<u64> = rows.iter().map(|row| row.head.end()).collect();
        let mut newlines = before.newlines;
        let mut newlines_at_ends = Vec::with_capacity(count);
        for row in &rows {
            newlines += u64::from(row.head.newlines);
            newlines_at_ends.push(newlines);
        }
        let known = |row: &Row| row.head.dictionary as usize <= self.contents.dictionaries.len();
        if (ends[count - 1], newlines) != (after.bytes, after.newlines) || !rows.iter().all(known) {
            return Err(Error::damaged("a page of the index disagrees with its root"));
        }
        Ok(BlockPage { first: before.blocks, rows, ends, newlines_at_ends })
    }

    /// The blocks from number `first` on, which must start a page.
    pub fn blocks(&self, first: u64) -> impl Iterator<Item = Result<BlockRef>> {
        let pages = &self.contents.block_pages;
        (pages.partition_point(|page| page.1.blocks <= first)..pages.len()).flat_map(|page| {
            match self.block_page(page) {
                Ok(page) => (0..page.rows.len()).map(|index| Ok(page.block(index))).collect(),
                Err(error) => vec![Err(error)],
            }
        })
    }
}
