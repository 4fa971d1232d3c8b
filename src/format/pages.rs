//! Encodes and decodes the pages of the index. A block page holds a [`Row`] for each block, and an entry page
//! holds a [`Node`] for each entry.

use std::ops::Range;

use super::frame::{self, Place};
use super::hashes::{Fingerprint, MIN_WITH_START};
use super::record::{self, Columns, Cursors, Extent, bad_entry};
use crate::codec::bits::list::VALUE_LIMIT;
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::head::{Coding, Head};
use crate::error::{Error, Result};
use crate::meta::{Kind, Metadata};
use crate::util::spill::{self, halves, pair};

/// The maximum number of rows or nodes in a page.
pub const MAX_PAGE: usize = 1024;
/// A block's newline count fits in this many bits: only a hole can be longer than 128 MiB, and a hole has no
/// newlines.
const NEWLINE_BITS: u32 = 28;

/// The index's record of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    pub head: Head,
    /// The location of the block's frame. In an index that was rebuilt after damage, a length of 0 means that
    /// the block is lost.
    pub place: Place,
    pub local_rules: u32,
}

impl spill::Row<5> for Row {
    fn to_words(&self) -> [u64; 5] {
        let Row { head, place, local_rules } = *self;
        let kind = (head.coding as u32) << NEWLINE_BITS | head.newlines;
        [head.start, head.len, pair(kind, head.dictionary), place.offset, pair(place.len, local_rules)]
    }

    fn from_words([start, len, kind, offset, sizes]: [u64; 5]) -> Row {
        let (kind, dictionary) = halves(kind);
        let (frame_len, local_rules) = halves(sizes);
        let coding = Coding::from_byte((kind >> NEWLINE_BITS) as u8).unwrap_or_default();
        let head = Head { start, len, newlines: kind % (1 << NEWLINE_BITS), coding, dictionary };
        Row { head, place: Place { offset, len: frame_len }, local_rules }
    }
}

/// Appends a place, with its offset coded relative to `last_end`, and then moves `last_end` to its end.
pub fn put_place(out: &mut Vec<u8>, place: Place, last_end: &mut u64) {
    varint::put_signed(out, place.offset.wrapping_sub(*last_end) as i64);
    varint::put(out, place.len.into());
    *last_end = place.end();
}

/// Reads a place that [`put_place`] wrote. It must end at or before the archive offset `limit`.
pub fn read_place(cursor: &mut Cursor, last_end: &mut u64, limit: u64) -> Result<Place> {
    let offset = last_end.wrapping_add_signed(cursor.signed()?);
    let len = cursor.count(frame::HEADER_LEN + frame::MAX_PAYLOAD, "a frame's length")? as u32;
    *last_end = offset.saturating_add(len.into());
    if *last_end > limit {
        return Err(Error::damaged("the index refers to a frame that does not precede it"));
    }
    Ok(Place { offset, len })
}

/// Encodes the payload of a block page.
pub fn write_rows(rows: &[Row]) -> Vec<u8> {
    let mut payload = Vec::new();
    let mut last_end = 0;
    for row in rows {
        row.head.write_unplaced(&mut payload);
        put_place(&mut payload, row.place, &mut last_end);
        varint::put(&mut payload, row.local_rules.into());
    }
    payload
}

/// Decodes the `count` rows of the block page at `offset`, whose first block is at text offset `start`.
pub fn read_rows(payload: &[u8], offset: u64, count: usize, mut start: u64) -> Result<Vec<Row>> {
    let mut cursor = Cursor::new(payload);
    let mut last_end = 0;
    let mut rows = Vec::with_capacity(count);
    for _ in 0..count {
        let head = Head::read_unplaced(&mut cursor, start)?;
        let place = read_place(&mut cursor, &mut last_end, offset)?;
        let local_rules = cursor.at_most(u32::MAX.into(), "a block's rule count")? as u32;
        rows.push(Row { head, place, local_rules });
        start = head.end();
    }
    cursor.end()?;
    Ok(rows)
}

/// The index's record of one entry.
///
/// A tier numbers its entries breadth first, starting with the root as 0. The children of a directory
/// therefore have consecutive numbers, and are sorted by name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub name: Vec<u8>,
    /// The number of the parent directory. The root is its own parent.
    pub parent: u64,
    pub meta: Metadata,
    pub extent: Extent,
    pub children: Range<u64>,
    /// The entry number of the first hard link to the same file.
    pub inode: u64,
    /// The number of hard links. For a directory, it is 2 plus the number of subdirectories. A count of 0
    /// marks a tombstone, which hides the entries with this name in lower tiers.
    pub links: u32,
    /// For a directory that has more children in a lower tier: that tier's number, counted from the lowest,
    /// and the directory's entry number in it.
    pub below: Option<(u32, u32)>,
    pub fingerprint: Option<Fingerprint>,
}

/// Builds the payload of one entry page.
#[derive(Default)]
pub struct NodeWriter {
    columns: Columns,
    hashes: Vec<u8>,
    last_parent: u64,
    last_child: u64,
    pub count: usize,
    /// The bytes of names, link targets and attributes so far, which count towards a frame's limit.
    pub weight: usize,
}

impl NodeWriter {
    pub fn push(&mut self, id: u64, node: &Node) {
        let columns = &mut self.columns;
        varint::put(&mut columns.fields, node.parent - self.last_parent);
        columns.name(&node.name);
        columns.metadata(&node.meta);
        varint::put(&mut columns.fields, node.links.into());
        if node.meta.kind == Kind::Directory {
            varint::put(&mut columns.fields, node.children.start - self.last_child);
            varint::put(&mut columns.fields, node.children.end - node.children.start);
            self.last_child = node.children.end;
            varint::put(&mut columns.fields, node.below.map_or(0, |below| u64::from(below.0) + 1));
            if let Some((_, number)) = node.below {
                varint::put(&mut columns.fields, number.into());
            }
        } else {
            varint::put(&mut columns.fields, id - node.inode);
        }
        if node.meta.kind == Kind::File {
            columns.extent(node.extent);
        }
        if node.extent.len > 0 {
            columns.fields.push(node.fingerprint.is_some().into());
            if let Some(Fingerprint { hash, start }) = node.fingerprint {
                self.hashes.extend(hash);
                self.hashes.extend(
                    (node.extent.len >= MIN_WITH_START).then_some(start.to_le_bytes()).iter().flatten(),
                );
            }
        }
        self.last_parent = node.parent;
        self.count += 1;
        self.weight += node.name.len() + record::weight(&node.meta);
    }

    pub fn finish(self) -> Vec<u8> {
        let mut payload = Vec::new();
        self.columns.write(&mut payload);
        payload.extend(self.hashes);
        payload
    }
}

/// Decodes and validates an entry page, which holds the entries numbered `ids`. Its tier has `entries`
/// entries in all, and the archive has `text_len` bytes of text.
pub fn read_nodes(
    payload: &[u8],
    version: u32,
    ids: Range<u64>,
    entries: u64,
    text_len: u64,
) -> Result<Vec<Node>> {
    let mut hashes = Cursor::new(payload);
    let columns = record::read_columns(&mut hashes)?;
    let mut cursors = Cursors::new(&columns);
    let mut nodes: Vec<Node> = Vec::with_capacity((ids.end - ids.start) as usize);
    let mut parent = 0;
    let mut last_child = 0;
    for id in ids {
        parent +=
            cursors.fields.at_most(id.saturating_sub(1) - parent, "the delta of an entry's parent number")?;
        let name = cursors.name()?;
        cursors.charge(name.len())?;
        let meta = cursors.metadata(name)?;
        let directory = meta.kind == Kind::Directory;
        let is_valid = if id == 0 { name.is_empty() && directory } else { record::is_name(name) };
        if !is_valid {
            return Err(bad_entry(name, "the name is not valid"));
        }
        if nodes.last().is_some_and(|last| last.parent == parent && *last.name >= *name) {
            return Err(bad_entry(name, "the name is repeated or out of order"));
        }
        let links = cursors.fields.at_most(u32::MAX.into(), "a link count")? as u32;
        let mut children = 0..0;
        let mut inode = id;
        let mut extent = Extent::default();
        let mut below = None;
        let mut fingerprint = None;
        if directory {
            let first =
                last_child + cursors.fields.at_most(entries - last_child, "a directory's first child")?;
            last_child = first + cursors.fields.at_most(entries - first, "a directory's size")?;
            if first <= id {
                return Err(bad_entry(name, "the directory contains itself or an earlier entry"));
            }
            children = first..last_child;
            if version > 1
                && let Some(tier) = cursors.fields.at_most(u32::MAX.into(), "a tier's number")?.checked_sub(1)
            {
                below =
                    Some((tier as u32, cursors.fields.at_most(u32::MAX.into(), "an entry's number")? as u32));
            }
        } else {
            inode -= cursors.fields.at_most(id - 1, "the distance to a hard link")?;
        }
        if meta.kind == Kind::File {
            extent = cursors.extent()?;
        }
        if extent.end() > text_len {
            return Err(bad_entry(name, "the file ends after the last block"));
        }
        if version > 1 && extent.len > 0 && cursors.fields.at_most(1, "a file's hash flag")? == 1 {
            let hash = hashes.array()?;
            let start = if extent.len >= MIN_WITH_START { u32::from_le_bytes(hashes.array()?) } else { 0 };
            fingerprint = Some(Fingerprint { hash, start: start % VALUE_LIMIT });
        }
        if links == 0 && (version == 1 || meta.kind != Kind::File || extent.len > 0 || inode != id) {
            return Err(bad_entry(name, "its link count is 0"));
        }
        nodes.push(Node {
            name: name.to_vec(),
            parent,
            meta,
            extent,
            children,
            inode,
            links,
            below,
            fingerprint,
        });
    }
    cursors.end()?;
    hashes.end()?;
    Ok(nodes)
}
