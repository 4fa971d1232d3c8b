//! The index's pages: rows for blocks, and nodes for entries.

use std::ops::Range;

use super::frame::{self, Place};
use super::record::{self, Columns, Cursors, Extent, bad_entry};
use crate::bits::varint::{self, Cursor};
use crate::block::head::Head;
use crate::error::{Error, Result};
use crate::meta::{Kind, Metadata};

/// The most rows or nodes in a page.
pub const MAX_PAGE: usize = 1024;

/// What the index says about a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    pub head: Head,
    /// A length of 0 marks a lost block, in an index that was rebuilt after damage.
    pub place: Place,
    pub local_rules: u32,
}

/// Appends a place, as its distance from the end of the one before.
pub fn put_place(out: &mut Vec<u8>, place: Place, last_end: &mut u64) {
    varint::put_signed(out, place.offset.wrapping_sub(*last_end) as i64);
    varint::put(out, place.len.into());
    *last_end = place.end();
}

/// Reads a place, which must end at or before `limit`.
pub fn read_place(cursor: &mut Cursor, last_end: &mut u64, limit: u64) -> Result<Place> {
    let offset = last_end.wrapping_add_signed(cursor.signed()?);
    let len = cursor.count(frame::HEADER_LEN + frame::MAX_PAYLOAD, "a frame's length")? as u32;
    *last_end = offset.saturating_add(len.into());
    if *last_end > limit {
        return Err(Error::damaged("the index names a frame that does not precede it"));
    }
    Ok(Place { offset, len })
}

pub fn write_rows(rows: &[Row]) -> Vec<u8> {
    let (mut payload, mut last_end) = (Vec::new(), 0);
    for row in rows {
        row.head.write_unplaced(&mut payload);
        put_place(&mut payload, row.place, &mut last_end);
        varint::put(&mut payload, row.local_rules.into());
    }
    payload
}

/// The `count` rows of the page at `offset`, whose first block starts at `start`.
pub fn read_rows(payload: &[u8], offset: u64, count: usize, mut start: u64) -> Result<Vec<Row>> {
    let (mut cursor, mut last_end, mut rows) = (Cursor::new(payload), 0, Vec::with_capacity(count));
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

/// What the index says about an entry. Entries are numbered breadth first from the root, 0, so a
/// folder's children are a range, sorted by name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub name: Vec<u8>,
    /// The root is its own parent.
    pub parent: u64,
    pub meta: Metadata,
    pub extent: Extent,
    pub children: Range<u64>,
    /// The number of the first of the entry's hard links.
    pub inode: u64,
    /// The number of hard links; for a folder, two more than its folders.
    pub links: u32,
}

/// Builds one page of nodes.
#[derive(Default)]
pub struct NodeWriter {
    columns: Columns,
    last_parent: u64,
    last_child: u64,
    pub count: usize,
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
        } else {
            varint::put(&mut columns.fields, id - node.inode);
        }
        if node.meta.kind == Kind::File {
            columns.extent(node.extent);
        }
        self.last_parent = node.parent;
        self.count += 1;
        self.weight += node.name.len() + record::weight(&node.meta);
    }

    pub fn finish(self) -> Vec<u8> {
        let mut payload = Vec::new();
        self.columns.write(&mut payload);
        payload
    }
}

/// The nodes with these numbers, in an archive of `entries` entries and `text_len` bytes of text.
pub fn read_nodes(payload: &[u8], ids: Range<u64>, entries: u64, text_len: u64) -> Result<Vec<Node>> {
    let columns = record::read_columns(&mut Cursor::new(payload))?;
    let mut cursors = Cursors::new(&columns);
    let mut nodes: Vec<Node> = Vec::with_capacity((ids.end - ids.start) as usize);
    let (mut parent, mut last_child) = (0, 0);
    for id in ids {
        parent += cursors.fields.at_most(id.saturating_sub(1) - parent, "the step to an entry's folder")?;
        let name = cursors.name()?;
        cursors.charge(name.len())?;
        let meta = cursors.metadata(name)?;
        let folder = meta.kind == Kind::Directory;
        if if id == 0 { !name.is_empty() || !folder } else { !record::is_name(name) } {
            return Err(bad_entry(name, "that cannot be a name"));
        }
        if nodes.last().is_some_and(|last| last.parent == parent && *last.name >= *name) {
            return Err(bad_entry(name, "the name is repeated or out of order"));
        }
        let links = cursors.fields.at_most(u32::MAX.into(), "a link count")? as u32;
        let (mut children, mut inode, mut extent) = (0..0, id, Extent::default());
        if folder {
            let first =
                last_child + cursors.fields.at_most(entries - last_child, "a folder's first child")?;
            last_child = first + cursors.fields.at_most(entries - first, "a folder's size")?;
            if first <= id {
                return Err(bad_entry(name, "the folder holds itself or an earlier entry"));
            }
            children = first..last_child;
        } else {
            inode -= cursors.fields.at_most(id - 1, "the distance to a hard link")?;
        }
        if meta.kind == Kind::File {
            extent = cursors.extent()?;
        }
        if extent.end() > text_len {
            return Err(bad_entry(name, "the file ends after the last block"));
        }
        nodes.push(Node { name: name.to_vec(), parent, meta, extent, children, inode, links });
    }
    cursors.end()?;
    Ok(nodes)
}
