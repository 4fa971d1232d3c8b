//! Writes a tier of the index, from a catalog and from where the frames lie.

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

const ROW_MEMORY: usize = 2 << 20;
const SORT_MEMORY: usize = 8 << 20;
/// A look-up decodes a whole page. So in a tree that a reader cannot keep decoded, pages are short,
/// though that makes them a little larger; and in one whose pages a root could not list, they are long.
const PAGE_LENS: [(u64, usize); 4] = [(128 << 10, 256), (2 << 20, 32), (16 << 20, 64), (u64::MAX, MAX_PAGE)];
/// The most that the root may list before its entries, and roughly what it takes for each item.
const ROOT_ROOM: u64 = MAX_ROOT as u64 / 4 * 3;
const DICTIONARY_ITEM: u64 = 48;
const PAGE_ITEM: u64 = 24;
/// Key indexes are optional. Past so many, only files of this length get one; past twice as many, none.
const MANY_KEYS: usize = 1 << 17;
const LONG_SORTED: u64 = 16 << 20;

/// Where an archive's frames lie. With a catalog, it is all that a tier is made from.
pub struct Layout {
    /// Each starts where the one before ends.
    rows: Table<Row, 5>,
    text_len: u64,
    /// Those of all tiers.
    pub dictionaries: Vec<DictionaryRef>,
    pub keys: Vec<(Place, Extent)>,
    /// Set if the archive has a search index.
    pub filters: Option<Vec<FilterRef>>,
    /// How many of the dictionaries earlier tiers list.
    old_dictionaries: usize,
}

/// What a new tier lies over.
#[derive(Default)]
pub struct Footing {
    /// The roots of the tiers that stay, from the lowest.
    pub roots: Vec<Place>,
    /// How many dictionaries they list.
    pub dictionaries: usize,
    /// Of the entries that they show and the catalog lacks.
    pub tally: Tally,
    /// The rows, keys and filters of the tiers that the new one takes the place of.
    pub absorbed: Layout,
}

impl Default for Layout {
    fn default() -> Layout {
        Layout::after(0, Vec::new())
    }
}

/// Fails unless one tier can list so many blocks and dictionaries.
pub fn check_room(blocks: u64, dictionaries: u64) -> Result<()> {
    if (blocks / MAX_PAGE as u64 * PAGE_ITEM).saturating_add(dictionaries.saturating_mul(DICTIONARY_ITEM))
        > ROOT_ROOM
    {
        return Err(Error::invalid(
            "that is more text than one run can index; pack some, and append the rest",
        ));
    }
    Ok(())
}

impl Layout {
    /// Goes on after `text_len` bytes of text, and these dictionaries.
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

    pub fn check_room(&self) -> Result<()> {
        check_room(self.rows.len(), (self.dictionaries.len() - self.old_dictionaries) as u64)
    }

    /// Whether a sorted file of this length is to get a key index.
    pub fn takes_keys(&self, len: u64) -> bool {
        self.keys.len() < if len < LONG_SORTED { MANY_KEYS } else { 2 * MANY_KEYS }
    }

    /// Writes the pages, the root and the end frame.
    pub fn write_tier<W: Write>(
        &self,
        catalog: &Catalog,
        footing: Footing,
        frames: &mut FrameWriter<W>,
    ) -> Result<Tally> {
        let (entries, tally) = write_entries(catalog, footing.tally, frames)?;
        let mut contents = Contents {
            dictionaries: self.dictionaries[footing.dictionaries..].to_vec(),
            block_pages: Vec::new(),
            keys: [&footing.absorbed.keys[..], &self.keys].concat(),
            filters: self.filters.as_ref().map(|own| {
                let mut pages: Vec<_> =
                    footing.absorbed.filters.iter().flatten().chain(own).copied().collect();
                filters::settle(&mut pages);
                pages.sort_by_key(|page| page.offset);
                pages
            }),
        };
        contents.keys.sort_by_key(|keys| keys.1);
        contents.keys.dedup_by_key(|keys| keys.1);
        let mut rows = footing.absorbed.rows.iter().chain(self.rows.iter()).peekable();
        while rows.peek().is_some() {
            let rows = rows.by_ref().take(MAX_PAGE).collect::<Result<Vec<_>>>()?;
            let block =
                |row: &Row| Totals { blocks: 1, bytes: row.head.len, newlines: row.head.newlines.into() };
            let totals = rows.iter().map(block).fold(contents.totals(), Totals::plus);
            contents
                .block_pages
                .push((frames.write(FrameKind::BlockPage, &pages::write_rows(&rows))?, totals));
        }
        let payload = Root { below: footing.roots, tally, contents, entries }.write();
        // Never commit an index that a reader would refuse.
        if payload.len() > MAX_ROOT || Root::read(&payload, frames.offset, VERSION).is_err() {
            return Err(Error::invalid("the index would exceed the format's limits"));
        }
        let place = frames.write(FrameKind::Tier, &payload)?;
        frames.write(FrameKind::End, &header::end(place.offset, frames.hasher.finalize()))?;
        Ok(tally)
    }
}

/// Writes the pages of a catalog's entries and of their hashes, and adds the entries to `tally`.
pub fn write_entries<W: Write>(
    catalog: &Catalog,
    mut tally: Tally,
    frames: &mut FrameWriter<W>,
) -> Result<(EntryPages, Tally)> {
    let (mut entries, mut keys) = (EntryPages::default(), Sorter::new(SORT_MEMORY));
    let page_len = PAGE_LENS.iter().find(|lens| catalog.names() <= lens.0).map_or(MAX_PAGE, |lens| lens.1);
    let (mut nodes, mut before) = (catalog.nodes()?.zip(0..).peekable(), None::<Node>);
    while nodes.peek().is_some() {
        let (mut page, mut bound) = (NodeWriter::default(), None);
        while page.count < page_len
            && page.weight < record::FULL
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
    let (mut keys, mut rows) = (keys.finish()?, Vec::new());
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

/// The shortest start of a node's name that sorts after the name before it in its directory.
fn bound_between<'a>(before: Option<&Node>, node: &'a Node) -> &'a [u8] {
    let Some(before) = before.filter(|before| before.parent == node.parent && !node.name.is_empty()) else {
        return &[];
    };
    &node.name[..=before.name.iter().zip(&node.name).take_while(|(a, b)| a == b).count()]
}
