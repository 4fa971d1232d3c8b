//! The index: a root frame that lists pages, and the builder that derives it from the frames.

use std::io::Write;

use super::catalog::{Catalog, MAX_ENTRIES};
use super::frame::{FrameKind, FrameWriter, Place};
use super::header;
use super::pages::{self, MAX_PAGE, NodeWriter, Row, put_place, read_place};
use super::record::{self, Extent};
use crate::bits::varint::{self, Cursor};
use crate::block::dictionary::Preface;
use crate::block::head::MAX_TEXT_LEN;
use crate::error::{Error, Result};
use crate::meta::Kind;

/// A look-up decodes a whole page, so these are small.
const NODES_PER_PAGE: usize = 256;
/// The longest root payload.
pub const MAX_ROOT: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DictionaryRef {
    /// The whole run of its shards.
    pub place: Place,
    /// The BLAKE3 hash of the stored dictionary.
    pub hash: [u8; 32],
    pub preface: Preface,
}

impl DictionaryRef {
    pub fn new(place: Place, stored: &[u8]) -> Result<DictionaryRef> {
        Ok(DictionaryRef {
            place,
            hash: blake3::hash(stored).into(),
            preface: Preface::read(&mut Cursor::new(stored))?,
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Root {
    /// The regular files, each hard link counted.
    pub files: u64,
    /// Their sizes together, hard links counted once; it saturates.
    pub input_bytes: u64,
    pub dictionaries: Vec<DictionaryRef>,
    /// Each page of rows, with the totals at its end.
    pub block_pages: Vec<(Place, Totals)>,
    /// Each page of nodes, with the number of entries at its end.
    pub entry_pages: Vec<(Place, u64)>,
    /// The key index of each sorted extent, in the order of the extents.
    pub keys: Vec<(Place, Extent)>,
}

impl Root {
    pub fn totals(&self) -> Totals {
        self.block_pages.last().map(|page| page.1).unwrap_or_default()
    }

    pub fn entries(&self) -> u64 {
        self.entry_pages.last().map_or(0, |page| page.1)
    }

    /// Writes the pages of a catalog's entries, and lists them in place of any others.
    pub fn write_entries<W: Write>(&mut self, catalog: &Catalog, frames: &mut FrameWriter<W>) -> Result<()> {
        (self.files, self.input_bytes, self.entry_pages) = (0, 0, Vec::new());
        let (nodes, mut page) = (catalog.nodes(), NodeWriter::default());
        let entries = nodes.len() as u64;
        for (node, id) in nodes.zip(0..) {
            self.files += u64::from(node.meta.kind == Kind::File);
            self.input_bytes =
                self.input_bytes.saturating_add(if node.inode == id { node.extent.len } else { 0 });
            page.push(id, &node);
            if page.count == NODES_PER_PAGE || page.weight >= record::FULL || id + 1 == entries {
                let place = frames.write(FrameKind::EntryPage, &std::mem::take(&mut page).finish())?;
                self.entry_pages.push((place, id + 1));
            }
        }
        Ok(())
    }

    pub fn write(&self) -> Vec<u8> {
        let (mut out, mut end) = (Vec::new(), 0);
        let counts =
            [self.dictionaries.len(), self.block_pages.len(), self.entry_pages.len(), self.keys.len()];
        let put =
            |out: &mut Vec<u8>, fields: &[u64]| fields.iter().for_each(|&field| varint::put(out, field));
        put(&mut out, &[self.files, self.input_bytes]);
        put(&mut out, &counts.map(|count| count as u64));
        for dictionary in &self.dictionaries {
            put_place(&mut out, dictionary.place, &mut end);
            out.extend(dictionary.hash);
            dictionary.preface.write(&mut out);
        }
        let mut before = Totals::default();
        for &(place, after) in &self.block_pages {
            put_place(&mut out, place, &mut end);
            put(
                &mut out,
                &[after.blocks - before.blocks, after.bytes - before.bytes, after.newlines - before.newlines],
            );
            before = after;
        }
        let mut before = 0;
        for &(place, after) in &self.entry_pages {
            put_place(&mut out, place, &mut end);
            put(&mut out, &[after - std::mem::replace(&mut before, after)]);
        }
        for &(place, extent) in &self.keys {
            put_place(&mut out, place, &mut end);
            put(&mut out, &[extent.start, extent.len]);
        }
        out
    }

    /// Reads the payload of the root frame at `offset`.
    pub fn read(payload: &[u8], offset: u64) -> Result<Root> {
        let (cursor, end) = (&mut Cursor::new(payload), &mut 0);
        let mut root = Root { files: cursor.varint()?, input_bytes: cursor.varint()?, ..Root::default() };
        // Each item names a frame of its own, which bounds the counts by the archive's size.
        let most = offset / super::frame::HEADER_LEN as u64;
        let mut count = || cursor.at_most(most.min(MAX_ROOT as u64 / 16), "the length of a list in the root");
        let [dictionaries, block_pages, entry_pages, keys] = [count()?, count()?, count()?, count()?];
        let page_len = |cursor: &mut Cursor| match cursor.at_most(MAX_PAGE as u64, "a page's length")? {
            0 => Err(Error::damaged("a page of the index is empty")),
            len => Ok(len),
        };
        for _ in 0..dictionaries {
            let place = read_place(cursor, end, offset)?;
            let (hash, preface) = (cursor.array()?, Preface::read(cursor)?);
            let is_base = |index: u32| root.dictionaries.get(index as usize).is_some_and(|base| base.preface.takes_layers());
            if preface.base.is_some_and(|base| !base.checked_sub(1).is_none_or(is_base)) {
                return Err(Error::damaged("a layer's base is no earlier Re-Pair dictionary"));
            }
            root.dictionaries.push(DictionaryRef { place, hash, preface });
        }
        for _ in 0..block_pages {
            let (place, mut totals) = (read_place(cursor, end, offset)?, root.totals());
            totals.blocks += page_len(cursor)?;
            let bytes = cursor.at_most(MAX_TEXT_LEN - totals.bytes, "a page's bytes")?;
            totals.bytes += bytes;
            totals.newlines += cursor.at_most(bytes, "a page's newlines")?;
            root.block_pages.push((place, totals));
        }
        for _ in 0..entry_pages {
            root.entry_pages.push((read_place(cursor, end, offset)?, root.entries() + page_len(cursor)?));
        }
        for _ in 0..keys {
            let place = read_place(cursor, end, offset)?;
            let start = cursor.at_most(root.totals().bytes, "a sorted file's start")?;
            let len = cursor.at_most(root.totals().bytes - start, "a sorted file's length")?;
            root.keys.push((place, Extent { start, len }));
        }
        cursor.end()?;
        if !(1..=MAX_ENTRIES).contains(&root.entries()) || !root.keys.is_sorted_by(|a, b| a.1 < b.1) {
            return Err(Error::damaged(
                "the index has no root folder, too many entries, or keys out of order",
            ));
        }
        // One page named many times would take memory out of all proportion to the archive.
        if !root.block_pages.is_sorted_by(|a, b| a.0.end() <= b.0.offset)
            || !root.entry_pages.is_sorted_by(|a, b| a.0.end() <= b.0.offset)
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

/// Where an archive's frames lie. With a catalog, it is all that the index is made from.
#[derive(Default)]
pub struct Layout {
    /// Each starts where the one before ends.
    pub rows: Vec<Row>,
    pub dictionaries: Vec<DictionaryRef>,
    pub keys: Vec<(Place, Extent)>,
}

impl Layout {
    /// The length of the archive's text.
    pub fn text_len(&self) -> u64 {
        self.rows.last().map_or(0, |row| row.head.end())
    }

    /// Writes the pages, the root and the end frame.
    pub fn write_index<W: Write>(&self, catalog: &Catalog, frames: &mut FrameWriter<W>) -> Result<Root> {
        let mut root =
            Root { dictionaries: self.dictionaries.clone(), keys: self.keys.clone(), ..Root::default() };
        root.keys.sort_by_key(|keys| keys.1);
        root.keys.dedup_by_key(|keys| keys.1);
        root.write_entries(catalog, frames)?;
        for rows in self.rows.chunks(MAX_PAGE) {
            let mut totals = root.totals();
            for row in rows {
                totals.blocks += 1;
                totals.bytes += row.head.len;
                totals.newlines += u64::from(row.head.newlines);
            }
            root.block_pages.push((frames.write(FrameKind::BlockPage, &pages::write_rows(rows))?, totals));
        }
        let payload = root.write();
        // Never commit an index that a reader would refuse.
        if payload.len() > MAX_ROOT || Root::read(&payload, frames.offset).is_err() {
            return Err(Error::invalid("the index would exceed the format's limits"));
        }
        let place = frames.write(FrameKind::Root, &payload)?;
        frames.write(FrameKind::End, &header::end(place.offset))?;
        Ok(root)
    }
}
