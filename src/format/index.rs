//! The root frame, which lists the pages of one *tier* of the index, and the payload of keys frames.
//!
//! An archive that is written in one pass has one tier. Each append adds a tier on top of the others.

use super::catalog::MAX_ENTRIES;
use super::filters::{self, FilterRef};
use super::frame::{HEADER_LEN, Place};
use super::pages::{MAX_PAGE, Node, put_place, read_place};
use super::record::{Extent, MAX_NAME};
use crate::codec::bits::list::VALUE_LIMIT;
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::dictionary::base::DictionaryHeader;
use crate::codec::head::MAX_TEXT_LEN;
use crate::error::{Error, Result};
use crate::meta::Kind;
use crate::search::index::grams::REACH;

/// The maximum length of a root frame's payload.
pub const MAX_ROOT: usize = 32 << 20;
pub const MAX_TIERS: usize = 32;
/// The maximum number of items in each of a root's lists.
const MAX_LIST_LEN: u64 = 1 << 21;

/// A root's record of one dictionary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DictionaryRef {
    /// The location of all its shard frames together.
    pub place: Place,
    /// The BLAKE3 hash of the stored dictionary.
    pub hash: [u8; 32],
    pub header: DictionaryHeader,
}

impl DictionaryRef {
    pub fn new(place: Place, stored: &[u8]) -> Result<DictionaryRef> {
        Ok(DictionaryRef {
            place,
            hash: blake3::hash(stored).into(),
            header: DictionaryHeader::read(&mut Cursor::new(stored))?,
        })
    }
}

/// An amount of text, or a position in the text, counted in blocks, bytes and newlines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub blocks: u64,
    pub bytes: u64,
    pub newlines: u64,
}

impl Totals {
    pub fn plus(self, other: Totals) -> Totals {
        Totals {
            blocks: self.blocks + other.blocks,
            bytes: self.bytes + other.bytes,
            newlines: self.newlines + other.newlines,
        }
    }
}

/// The totals of a directory tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The number of entries, including the root directory.
    pub entries: u64,
    /// The number of regular files. Each hard link counts as a file.
    pub files: u64,
    /// The total size of those files, saturating at `u64::MAX`. Hard-linked files count once.
    pub input_bytes: u64,
}

impl Tally {
    /// Adds an entry to the totals. `is_first` is true if no other hard link to it has been added.
    pub fn add(&mut self, node: &Node, is_first: bool) {
        self.entries += u64::from(node.links > 0);
        self.files += u64::from(node.links > 0 && node.meta.kind == Kind::File);
        self.input_bytes = self.input_bytes.saturating_add(if is_first { node.extent.len } else { 0 });
    }
}

/// The dictionaries, blocks, key indexes and search filters of one tier, or of all tiers together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub dictionaries: Vec<DictionaryRef>,
    /// Each block page, with the cumulative totals up to the end of that page.
    pub block_pages: Vec<(Place, Totals)>,
    /// The key index of each sorted extent, in the order of the extents.
    pub keys: Vec<(Place, Extent)>,
    /// The pages of the search index, if there is one. A root lists them in archive order, and
    /// [`Contents::extend`] puts them in text order.
    pub filters: Option<Vec<FilterRef>>,
}

impl Contents {
    pub fn totals(&self) -> Totals {
        self.block_pages.last().map(|page| page.1).unwrap_or_default()
    }

    /// Validates the contents of the next higher tier, and appends them to those of the tiers so far.
    pub fn extend(&mut self, tier: Contents) -> Result<()> {
        let before = self.totals();
        if tier.totals().bytes > MAX_TEXT_LEN - before.bytes {
            return Err(Error::damaged("the text is longer than the format's limit"));
        }
        self.block_pages
            .extend(tier.block_pages.into_iter().map(|(place, after)| (place, before.plus(after))));
        for dictionary in tier.dictionaries {
            let is_base = |index: u32| {
                self.dictionaries.get(index as usize).is_some_and(|base| base.header.takes_layers())
            };
            if dictionary.header.base.is_some_and(|base| !base.checked_sub(1).is_none_or(is_base)) {
                return Err(Error::damaged("a layer's base is not an earlier Re-Pair dictionary"));
            }
            self.dictionaries.push(dictionary);
        }
        if tier.keys.iter().any(|keys| keys.1.end() > self.totals().bytes) {
            return Err(Error::damaged("a sorted file ends after the last block"));
        }
        self.keys.extend(tier.keys);
        self.keys.sort_by_key(|keys| keys.1);
        self.keys.dedup_by_key(|keys| keys.1);
        if let Some(added) = tier.filters {
            if added.iter().any(|page| page.shape.text().end + REACH as u64 > self.totals().bytes) {
                return Err(Error::damaged("search index: a page of filters ends after the last block"));
            }
            let pages = self.filters.get_or_insert_default();
            pages.extend(added);
            filters::resolve_overlaps(pages);
        }
        Ok(())
    }
}

/// The entry pages and hash pages of one tier.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EntryPages {
    /// Each entry page, with the cumulative number of entries up to the end of that page.
    pub pages: Vec<(Place, u64)>,
    /// The bounds of all pages, concatenated. A page's bound is a prefix of its first name that sorts after
    /// the last name of the previous page. Version 1 has no bounds.
    bounds: Vec<u8>,
    /// The offset in `bounds` at which each page's bound ends.
    bound_ends: Vec<u32>,
    /// Each hash page, with its number of rows and its first key.
    pub hash_pages: Vec<(Place, u32, u32)>,
}

impl EntryPages {
    pub fn entries(&self) -> u64 {
        self.pages.last().map_or(0, |page| page.1)
    }

    /// Returns the range of entry numbers in a page.
    pub fn ids(&self, page: usize) -> std::ops::Range<u64> {
        page.checked_sub(1).map_or(0, |page| self.pages[page].1)..self.pages[page].1
    }

    /// Returns the page that holds entry number `id`.
    pub fn page_of(&self, id: u64) -> usize {
        self.pages.partition_point(|page| page.1 <= id)
    }

    /// Returns a page's bound, or `None` in a version 1 tier.
    pub fn bound(&self, page: usize) -> Option<&[u8]> {
        let start = page.checked_sub(1).map_or(Some(&0), |page| self.bound_ends.get(page))?;
        Some(&self.bounds[*start as usize..*self.bound_ends.get(page)? as usize])
    }

    pub fn push(&mut self, place: Place, count: u64, bound: Option<&[u8]>) {
        self.pages.push((place, self.entries() + count));
        if let Some(bound) = bound {
            self.bounds.extend_from_slice(bound);
            self.bound_ends.push(self.bounds.len() as u32);
        }
    }
}

/// The decoded payload of a root frame.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Root {
    /// The roots of the lower tiers, lowest first.
    pub below: Vec<Place>,
    /// The totals of the visible tree of this tier and all lower ones.
    pub tally: Tally,
    pub contents: Contents,
    pub entries: EntryPages,
}

impl Root {
    /// Encodes the payload of a version 2 root frame.
    pub fn write(&self) -> Vec<u8> {
        let Root { below, tally, contents, entries } = self;
        let mut out = Vec::new();
        let mut end = 0;
        let put =
            |out: &mut Vec<u8>, fields: &[u64]| fields.iter().for_each(|&field| varint::put(out, field));
        put(&mut out, &[tally.files, tally.input_bytes]);
        let counts = [
            contents.dictionaries.len(),
            contents.block_pages.len(),
            entries.pages.len(),
            contents.keys.len(),
        ];
        put(&mut out, &counts.map(|count| count as u64));
        put(&mut out, &[entries.hash_pages.len() as u64, below.len() as u64, tally.entries]);
        for dictionary in &contents.dictionaries {
            put_place(&mut out, dictionary.place, &mut end);
            out.extend(dictionary.hash);
            dictionary.header.write(&mut out);
        }
        let mut before = Totals::default();
        for &(place, after) in &contents.block_pages {
            put_place(&mut out, place, &mut end);
            put(
                &mut out,
                &[after.blocks - before.blocks, after.bytes - before.bytes, after.newlines - before.newlines],
            );
            before = after;
        }
        for (page, &(place, after)) in entries.pages.iter().enumerate() {
            put_place(&mut out, place, &mut end);
            put(&mut out, &[after - entries.ids(page).start]);
            varint::put_bytes(&mut out, entries.bound(page).unwrap_or_default());
        }
        for &(place, extent) in &contents.keys {
            put_place(&mut out, place, &mut end);
            put(&mut out, &[extent.start, extent.len]);
        }
        for &(place, rows, first_key) in &entries.hash_pages {
            put_place(&mut out, place, &mut end);
            put(&mut out, &[rows.into(), first_key.into()]);
        }
        for &place in below {
            put_place(&mut out, place, &mut end);
        }
        if let Some(pages) = &contents.filters {
            filters::write_list(&mut out, pages, &mut end);
        }
        out
    }

    /// Decodes and validates the payload of the root frame at `offset`.
    pub fn read(payload: &[u8], offset: u64, version: u32) -> Result<Root> {
        let cursor = &mut Cursor::new(payload);
        let end = &mut 0;
        let mut root = Root::default();
        let Root { below, tally, contents, entries } = &mut root;
        (tally.files, tally.input_bytes) = (cursor.varint()?, cursor.varint()?);
        // Every item refers to a different frame, so the archive's size limits how long a list can be.
        let max_items = (offset / HEADER_LEN as u64).min(MAX_LIST_LEN);
        let mut count = || cursor.at_most(max_items, "the length of a list in the root");
        let [dictionaries, block_pages, entry_pages, keys] = [count()?, count()?, count()?, count()?];
        let mut hash_pages = 0;
        let mut tiers = 0;
        if version > 1 {
            (hash_pages, tiers) = (count()?, cursor.count(MAX_TIERS - 1, "the number of lower tiers")?);
            tally.entries = cursor.at_most(MAX_ENTRIES, "the number of entries")?;
        }
        let page_len = |cursor: &mut Cursor| match cursor.at_most(MAX_PAGE as u64, "a page's length")? {
            0 => Err(Error::damaged("a page of the index is empty")),
            len => Ok(len),
        };
        for _ in 0..dictionaries {
            let place = read_place(cursor, end, offset)?;
            contents.dictionaries.push(DictionaryRef {
                place,
                hash: cursor.array()?,
                header: DictionaryHeader::read(cursor)?,
            });
        }
        for _ in 0..block_pages {
            let place = read_place(cursor, end, offset)?;
            let before = contents.totals();
            let blocks = page_len(cursor)?;
            let bytes = cursor.at_most(MAX_TEXT_LEN - before.bytes, "a page's bytes")?;
            let newlines = cursor.at_most(bytes, "a page's newlines")?;
            contents.block_pages.push((place, before.plus(Totals { blocks, bytes, newlines })));
        }
        for _ in 0..entry_pages {
            let place = read_place(cursor, end, offset)?;
            let count = page_len(cursor)?;
            entries.push(
                place,
                count,
                (version > 1).then(|| cursor.bytes(MAX_NAME, "a page's bound")).transpose()?,
            );
        }
        for _ in 0..keys {
            let place = read_place(cursor, end, offset)?;
            let start = cursor.at_most(MAX_TEXT_LEN, "a sorted file's start")?;
            contents.keys.push((
                place,
                Extent { start, len: cursor.at_most(MAX_TEXT_LEN - start, "a sorted file's length")? },
            ));
        }
        for _ in 0..hash_pages {
            let place = read_place(cursor, end, offset)?;
            let rows = page_len(cursor)? as u32;
            entries.hash_pages.push((
                place,
                rows,
                cursor.at_most((VALUE_LIMIT - 1).into(), "a hash page's first key")? as u32,
            ));
        }
        for _ in 0..tiers {
            below.push(read_place(cursor, end, offset)?);
        }
        if version > 1 && !cursor.rest().is_empty() {
            let count = cursor.at_most(max_items, "the length of a list in the root")?;
            contents.filters = Some(filters::read_list(cursor, count, end, offset)?);
        }
        cursor.end()?;
        if version == 1 {
            tally.entries = entries.entries();
        }
        if tally.entries == 0
            || !(1..=MAX_ENTRIES).contains(&entries.entries())
            || !contents.keys.is_sorted_by(|a, b| a.1 < b.1)
        {
            return Err(Error::damaged(
                "the index has no root directory, has too many entries, or lists key indexes out of order",
            ));
        }
        // A crafted root could otherwise list one page many times, and make a reader allocate far more memory
        // than the archive's size justifies.
        let in_order = |places: &mut dyn Iterator<Item = Place>| {
            below.iter().copied().chain(places).is_sorted_by(|a, b| a.end() <= b.offset)
        };
        if !in_order(&mut contents.block_pages.iter().map(|page| page.0))
            || !in_order(&mut entries.pages.iter().map(|page| page.0))
            || !in_order(&mut entries.hash_pages.iter().map(|page| page.0))
            || !in_order(&mut contents.filters.iter().flatten().map(FilterRef::whole))
            || !entries.hash_pages.is_sorted_by_key(|page| page.2)
        {
            return Err(Error::damaged("the pages of the index overlap or are out of order"));
        }
        Ok(root)
    }
}

/// Encodes the payload of a keys frame: a sorted extent and its key index.
pub fn write_keys(extent: Extent, index: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    varint::put(&mut payload, extent.start);
    varint::put(&mut payload, extent.len);
    payload.extend_from_slice(index);
    payload
}

/// Decodes the payload of a keys frame into the sorted extent and its key index.
pub fn read_keys(payload: &[u8]) -> Result<(Extent, &[u8])> {
    let mut cursor = Cursor::new(payload);
    let start = cursor.at_most(MAX_TEXT_LEN, "a sorted file's start")?;
    let len = cursor.at_most(MAX_TEXT_LEN - start, "a sorted file's length")?;
    Ok((Extent { start, len }, cursor.rest()))
}
