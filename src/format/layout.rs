//! Writes one tier of the index, from a [`Catalog`] of entries and a [`Layout`] of frame locations.

use std::io::Write;

use super::catalog::Catalog;
use super::filters::{self, FilterRef};
use super::frame::{FrameKind, FrameWriter, Place};
use super::hashes;
use super::header::{self, VERSION};
use super::index::{Contents, DictionaryRef, EntryPages, MAX_ROOT, Root, Tally, Totals};
use super::pages::{self, MAX_PAGE, Node, NodeWriter, Row};
use super::record::{self, Extent};
use crate::error::{Error, Result};
use crate::util::spill::{Sorter, Table};

/// The memory budget for block rows. Further rows spill to a temporary file.
const ROW_MEMORY: usize = 2 << 20;
/// The memory budget for sorting the rows of the hash pages.
const SORT_MEMORY: usize = 8 << 20;
/// The number of entries per page, as (maximum number of names in the catalog, page length).
///
/// A lookup decodes a whole page. A tree that is too large for a reader to keep decoded therefore gets short
/// pages, although they compress slightly worse. The largest trees get long pages again, because a root could
/// not list that many short ones.
const PAGE_LENS: [(u64, usize); 4] = [(128 << 10, 256), (2 << 20, 32), (16 << 20, 64), (u64::MAX, MAX_PAGE)];
/// The part of a root that is kept free for the lists that follow those of dictionaries and block pages.
const ROOT_RESERVE: u64 = MAX_ROOT as u64 / 4;
/// The bytes of a root that dictionaries and block pages may use.
const ROOT_BUDGET: u64 = MAX_ROOT as u64 - ROOT_RESERVE;
/// The approximate bytes that one dictionary takes in a root.
const DICTIONARY_ITEM: u64 = 48;
/// The approximate bytes that one block page takes in a root.
const PAGE_ITEM: u64 = 24;
/// Key indexes are optional, and each takes space in the root. Beyond this number, only files of at least
/// [`LARGE_SORTED_FILE`] bytes get one. Beyond twice this number, no file does.
const MANY_KEYS: usize = 1 << 17;
const LARGE_SORTED_FILE: u64 = 16 << 20;

/// The locations of an archive's blocks, dictionaries, key indexes and search filters. Together with a
/// [`Catalog`], this is everything that is needed to write a tier.
pub struct Layout {
    /// One row per block, in text order. Each block starts where the previous one ends.
    rows: Table<Row, 5>,
    text_len: u64,
    /// The dictionaries of all tiers, including those from before an append.
    pub dictionaries: Vec<DictionaryRef>,
    pub keys: Vec<(Place, Extent)>,
    /// The pages of the search index, or `None` if the archive has no search index.
    pub filters: Option<Vec<FilterRef>>,
    /// How many of `dictionaries` the existing tiers already list.
    old_dictionaries: usize,
}

/// Describes the existing tiers that a new tier is written on top of.
#[derive(Default)]
pub struct LowerTiers {
    /// The roots of the tiers that are kept, lowest first.
    pub roots: Vec<Place>,
    /// The number of dictionaries that the kept tiers list.
    pub dictionaries: usize,
    /// The totals of the entries that stay visible in the kept tiers and are not in the catalog.
    pub tally: Tally,
    /// The blocks, key indexes and filters of the tiers that the new tier absorbs.
    pub absorbed: Layout,
}

impl Default for Layout {
    fn default() -> Layout {
        Layout::after(0, Vec::new())
    }
}

/// Fails if the root of one tier could not list this many blocks and dictionaries.
pub fn check_capacity(blocks: u64, dictionaries: u64) -> Result<()> {
    if (blocks / MAX_PAGE as u64 * PAGE_ITEM).saturating_add(dictionaries.saturating_mul(DICTIONARY_ITEM))
        > ROOT_BUDGET
    {
        return Err(Error::invalid(
            "the input has more text than one run can index; pack part of it, and append the rest",
        ));
    }
    Ok(())
}

impl Layout {
    /// Creates the layout for appending to an archive that has `text_len` bytes of text and these
    /// dictionaries.
    pub fn after(text_len: u64, dictionaries: Vec<DictionaryRef>) -> Layout {
        let old_dictionaries = dictionaries.len();
        Layout {
            rows: Table::new(ROW_MEMORY),
            text_len,
            dictionaries,
            keys: Vec::new(),
            filters: None,
            old_dictionaries,
        }
    }

    /// The length of the archive's text.
    pub fn text_len(&self) -> u64 {
        self.text_len
    }

    pub fn blocks(&self) -> u64 {
        self.rows.len()
    }

    pub fn push(&mut self, row: &Row) -> Result<()> {
        self.text_len = row.head.end();
        self.rows.push(row).map(drop)
    }

    /// Fails if the root of one tier could not list the blocks and dictionaries that have been added.
    pub fn check_capacity(&self) -> Result<()> {
        check_capacity(self.rows.len(), (self.dictionaries.len() - self.old_dictionaries) as u64)
    }

    /// Returns whether the index still has capacity for the key index of a sorted file of `len` bytes.
    pub fn has_capacity_for_keys(&self, len: u64) -> bool {
        self.keys.len() < if len < LARGE_SORTED_FILE { MANY_KEYS } else { 2 * MANY_KEYS }
    }

    /// Writes the tier's pages, its root and the end frame. Returns the totals of the whole tree.
    pub fn write_tier<W: Write>(
        &self,
        catalog: &Catalog,
        lower_tiers: LowerTiers,
        frames: &mut FrameWriter<W>,
    ) -> Result<Tally> {
        let (entries, tally) = write_entries(catalog, lower_tiers.tally, frames)?;
        let mut contents = Contents {
            dictionaries: self.dictionaries[lower_tiers.dictionaries..].to_vec(),
            block_pages: Vec::new(),
            keys: [&lower_tiers.absorbed.keys[..], &self.keys].concat(),
            filters: self.filters.as_ref().map(|own| {
                let mut pages: Vec<_> =
                    lower_tiers.absorbed.filters.iter().flatten().chain(own).copied().collect();
                filters::resolve_overlaps(&mut pages);
                pages.sort_by_key(|page| page.offset);
                pages
            }),
        };
        contents.keys.sort_by_key(|keys| keys.1);
        contents.keys.dedup_by_key(|keys| keys.1);
        let mut rows = lower_tiers.absorbed.rows.iter().chain(self.rows.iter()).peekable();
        while rows.peek().is_some() {
            let rows = rows.by_ref().take(MAX_PAGE).collect::<Result<Vec<_>>>()?;
            let block =
                |row: &Row| Totals { blocks: 1, bytes: row.head.len, newlines: row.head.newlines.into() };
            let totals = rows.iter().map(block).fold(contents.totals(), Totals::plus);
            contents
                .block_pages
                .push((frames.write(FrameKind::BlockPage, &pages::write_rows(&rows))?, totals));
        }
        let payload = Root { below: lower_tiers.roots, tally, contents, entries }.write();
        // Never commit an index that a reader would refuse.
        if payload.len() > MAX_ROOT || Root::read(&payload, frames.offset, VERSION).is_err() {
            return Err(Error::invalid("the index would exceed the format's limits"));
        }
        let place = frames.write(FrameKind::Tier, &payload)?;
        frames.write(FrameKind::End, &header::end(place.offset, frames.hasher.finalize()))?;
        Ok(tally)
    }
}

/// Writes the entry pages and hash pages of a catalog. Returns their list, and `tally` plus its entries.
pub fn write_entries<W: Write>(
    catalog: &Catalog,
    mut tally: Tally,
    frames: &mut FrameWriter<W>,
) -> Result<(EntryPages, Tally)> {
    let mut entries = EntryPages::default();
    let mut keys = Sorter::new(SORT_MEMORY);
    let page_len = PAGE_LENS.iter().find(|lens| catalog.names() <= lens.0).map_or(MAX_PAGE, |lens| lens.1);
    let mut nodes = catalog.nodes()?.zip(0..).peekable();
    let mut before = None::<Node>;
    while nodes.peek().is_some() {
        let mut page = NodeWriter::default();
        let mut bound = None;
        while page.count < page_len
            && page.weight < record::FRAME_WEIGHT_TARGET
            && let Some((node, id)) = nodes.next()
        {
            let node = node?;
            tally.add(&node, node.inode == id);
            for key in hashes::keys(node.extent.len, node.fingerprint) {
                keys.push_words([u64::from(key) << 32 | id])?;
            }
            page.push(id, &node);
            bound.get_or_insert_with(|| bound_between(before.as_ref(), &node).to_vec());
            before = Some(node);
        }
        let count = page.count as u64;
        entries.push(frames.write(FrameKind::EntryPage, &page.finish())?, count, bound.as_deref());
    }
    let mut keys = keys.finish()?;
    let mut rows = Vec::new();
    loop {
        rows.clear();
        while rows.len() < MAX_PAGE
            && let Some([row]) = keys.next_words()?
        {
            rows.push(((row >> 32) as u32, row as u32));
        }
        let Some(&(first, _)) = rows.first() else { return Ok((entries, tally)) };
        let place = frames.write(FrameKind::HashPage, &hashes::write_page(&rows, entries.entries()))?;
        entries.hash_pages.push((place, rows.len() as u32, first));
    }
}

/// Returns the bound of a page that starts with `node`: the shortest prefix of its name that sorts after the
/// previous name. The bound is empty if `node` is the first entry of its directory.
fn bound_between<'a>(before: Option<&Node>, node: &'a Node) -> &'a [u8] {
    let Some(before) = before.filter(|before| before.parent == node.parent && !node.name.is_empty()) else {
        return &[];
    };
    &node.name[..=before.name.iter().zip(&node.name).take_while(|(a, b)| a == b).count()]
}
