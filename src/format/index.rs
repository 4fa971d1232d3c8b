//! A root frame: it lists the pages of one *tier* of the index. An append adds a tier over the others.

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

/// The longest root payload.
pub const MAX_ROOT: usize = 32 << 20;
pub const MAX_TIERS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DictionaryRef {
    /// The whole run of its shards.
    pub place: Place,
    /// The BLAKE3 hash of the stored dictionary.
    pub hash: [u8; 32],
    pub preface: DictionaryHeader,
}

impl DictionaryRef {
    pub fn new(place: Place, stored: &[u8]) -> Result<DictionaryRef> {
        Ok(DictionaryRef {
            place,
            hash: blake3::hash(stored).into(),
            preface: DictionaryHeader::read(&mut Cursor::new(stored))?,
        })
    }
}

/// A place in the archive's text, counted three ways.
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

/// What a tree adds up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The root included.
    pub entries: u64,
    /// The regular files, each hard link counted.
    pub files: u64,
    /// Their sizes together, hard links counted once; it saturates.
    pub input_bytes: u64,
}

impl Tally {
    /// Counts an entry. `is_first` says that no other hard link to it has been counted.
    pub fn add(&mut self, node: &Node, is_first: bool) {
        self.entries += u64::from(node.links > 0);
        self.files += u64::from(node.links > 0 && node.meta.kind == Kind::File);
        self.input_bytes = self.input_bytes.saturating_add(if is_first { node.extent.len } else { 0 });
    }
}

/// The dictionaries, blocks, key indexes and filters that one tier adds, or that all have together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub dictionaries: Vec<DictionaryRef>,
    /// Each page of rows, with the totals at its end.
    pub block_pages: Vec<(Place, Totals)>,
    /// The key index of each sorted extent, in the order of the extents.
    pub keys: Vec<(Place, Extent)>,
    /// The pages of the search index, if there is one. A root has them as they lie, and a reader by their text.
    pub filters: Option<Vec<FilterRef>>,
}

impl Contents {
    pub fn totals(&self) -> Totals {
        self.block_pages.last().map(|page| page.1).unwrap_or_default()
    }

    /// Puts a tier's after those of the tiers below it.
    pub fn extend(&mut self, tier: Contents) -> Result<()> {
        let before = self.totals();
        if tier.totals().bytes > MAX_TEXT_LEN - before.bytes {
            return Err(Error::damaged("the text is longer than the format's limit"));
        }
        self.block_pages
            .extend(tier.block_pages.into_iter().map(|(place, after)| (place, before.plus(after))));
        for dictionary in tier.dictionaries {
            let is_base = |index: u32| {
                self.dictionaries.get(index as usize).is_some_and(|base| base.preface.takes_layers())
            };
            if dictionary.preface.base.is_some_and(|base| !base.checked_sub(1).is_none_or(is_base)) {
                return Err(Error::damaged("a layer's base is no earlier Re-Pair dictionary"));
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
                return Err(Error::damaged("a page of filters ends after the last block"));
            }
            let pages = self.filters.get_or_insert_default();
            pages.extend(added);
            filters::settle(pages);
        }
        Ok(())
    }
}

/// The pages of one tier's entries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EntryPages {
    /// Each page, with the number of entries at its end.
    pub pages: Vec<(Place, u64)>,
    /// For each page, as much of its first name as tells it from the name before. Version 1 has none.
    bounds: Vec<u8>,
    bound_ends: Vec<u32>,
    /// Each page of hashes, with its rows and its first key.
    pub hash_pages: Vec<(Place, u32, u32)>,
}

impl EntryPages {
    pub fn entries(&self) -> u64 {
        self.pages.last().map_or(0, |page| page.1)
    }

    /// The numbers of the entries in a page.
    pub fn ids(&self, page: usize) -> std::ops::Range<u64> {
        page.checked_sub(1).map_or(0, |page| self.pages[page].1)..self.pages[page].1
    }

    pub fn page_of(&self, id: u64) -> usize {
        self.pages.partition_point(|page| page.1 <= id)
    }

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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Root {
    /// The roots of the tiers below, from the lowest.
    pub below: Vec<Place>,
    /// Of the whole tree.
    pub tally: Tally,
    pub contents: Contents,
    pub entries: EntryPages,
}

impl Root {
    pub fn write(&self) -> Vec<u8> {
        let (Root { below, tally, contents, entries }, mut out, mut end) = (self, Vec::new(), 0);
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
            dictionary.preface.write(&mut out);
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

    /// Reads the payload of the root frame at `offset`.
    pub fn read(payload: &[u8], offset: u64, version: u32) -> Result<Root> {
        let (cursor, end, mut root) = (&mut Cursor::new(payload), &mut 0, Root::default());
        let Root { below, tally, contents, entries } = &mut root;
        (tally.files, tally.input_bytes) = (cursor.varint()?, cursor.varint()?);
        // Each item names a frame of its own, which bounds the counts by the archive's size.
        let most = (offset / HEADER_LEN as u64).min(MAX_ROOT as u64 / 16);
        let mut count = || cursor.at_most(most, "the length of a list in the root");
        let [dictionaries, block_pages, entry_pages, keys] = [count()?, count()?, count()?, count()?];
        let (mut hash_pages, mut tiers) = (0, 0);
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
                preface: DictionaryHeader::read(cursor)?,
            });
        }
        for _ in 0..block_pages {
            let (place, before, blocks) =
                (read_place(cursor, end, offset)?, contents.totals(), page_len(cursor)?);
            let bytes = cursor.at_most(MAX_TEXT_LEN - before.bytes, "a page's bytes")?;
            let newlines = cursor.at_most(bytes, "a page's newlines")?;
            contents.block_pages.push((place, before.plus(Totals { blocks, bytes, newlines })));
        }
        for _ in 0..entry_pages {
            let (place, count) = (read_place(cursor, end, offset)?, page_len(cursor)?);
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
            let (place, rows) = (read_place(cursor, end, offset)?, page_len(cursor)? as u32);
            entries.hash_pages.push((place, rows, cursor.at_most((VALUE_LIMIT - 1).into(), "a key")? as u32));
        }
        for _ in 0..tiers {
            below.push(read_place(cursor, end, offset)?);
        }
        if version > 1 && !cursor.rest().is_empty() {
            let count = cursor.at_most(most, "the length of a list in the root")?;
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
                "the index has no root directory, too many entries, or keys out of order",
            ));
        }
        // One page named many times would take memory out of all proportion to the archive.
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

/// The payload of a keys frame.
pub fn write_keys(extent: Extent, index: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    varint::put(&mut payload, extent.start);
    varint::put(&mut payload, extent.len);
    payload.extend_from_slice(index);
    payload
}

/// The extent and the key index in a keys frame.
pub fn read_keys(payload: &[u8]) -> Result<(Extent, &[u8])> {
    let mut cursor = Cursor::new(payload);
    let start = cursor.at_most(MAX_TEXT_LEN, "a sorted file's start")?;
    let len = cursor.at_most(MAX_TEXT_LEN - start, "a sorted file's length")?;
    Ok((Extent { start, len }, cursor.rest()))
}
