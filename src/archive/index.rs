//! Reads an archive's index a page at a time, and checks the rules that span pages.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::source::Source;
use crate::error::{Error, Result, Within};
use crate::format::frame::{self, FrameKind, Place};
use crate::format::header::{self, END_LEN, HEADER_LEN};
use crate::format::index::{MAX_ROOT, Root, Totals};
use crate::format::pages::{self, Node, Row};
use crate::format::record::{MAX_DEPTH, MAX_PATH, bad_entry};
use crate::meta::Kind;

/// A block as the index has it.
#[derive(Clone, Copy, Debug)]
pub struct Located {
    pub number: u64,
    pub row: Row,
    /// The newlines in all the text before it.
    pub newlines_before: u64,
}

/// A page of rows, with the keys that are searched kept dense.
pub struct BlockPage {
    /// The number of its first block.
    pub first: u64,
    pub rows: Vec<Row>,
    pub ends: Vec<u64>,
    pub newlines_at_ends: Vec<u64>,
}

impl BlockPage {
    pub fn block(&self, index: usize) -> Located {
        let row = self.rows[index];
        let newlines_before = self.newlines_at_ends[index] - u64::from(row.head.newlines);
        Located { number: self.first + index as u64, row, newlines_before }
    }
}

#[derive(Clone)]
pub struct Index {
    pub source: Arc<dyn Source>,
    /// Where the archive ends. An unfinished append may have left bytes after it.
    pub len: u64,
    pub root: Root,
}

/// A folder whose children are still to come.
struct Folder {
    id: u64,
    children: Range<u64>,
    depth: usize,
    /// The length of its path and slash.
    prefix: usize,
}

impl Index {
    /// Reads the root of the archive that ends at `len`.
    pub fn read(source: Arc<dyn Source>, len: u64) -> Result<Index> {
        if len < (HEADER_LEN + END_LEN) as u64 {
            return Err(Error::truncated("the file ends before its index"));
        }
        let end = Place { offset: len - END_LEN as u64, len: END_LEN as u32 };
        let offset = header::read_end(&source.read_place(end)?, end.offset)?;
        let size =
            end.offset.checked_sub(offset).filter(|&size| size <= (frame::HEADER_LEN + MAX_ROOT) as u64);
        let size = size.ok_or_else(|| Error::damaged("the end frame does not point to a root"))?;
        let place = Place { offset, len: size as u32 };
        let root = source.read_frame(place, FrameKind::Root, |payload| Root::read(payload, offset))?;
        Ok(Index { source, len, root })
    }

    pub fn totals_before(&self, page: usize) -> Totals {
        page.checked_sub(1).map(|page| self.root.block_pages[page].1).unwrap_or_default()
    }

    pub fn block_page(&self, page: usize) -> Result<BlockPage> {
        let (before, (place, after)) = (self.totals_before(page), self.root.block_pages[page]);
        let count = (after.blocks - before.blocks) as usize;
        let parse = |payload: &[u8]| pages::read_rows(payload, place.offset, count, before.bytes);
        let rows = self.source.read_frame(place, FrameKind::BlockPage, parse).within("index")?;
        let ends: Vec<u64> = rows.iter().map(|row| row.head.end()).collect();
        let (mut newlines, mut newlines_at_ends) = (before.newlines, Vec::with_capacity(count));
        for row in &rows {
            newlines += u64::from(row.head.newlines);
            newlines_at_ends.push(newlines);
        }
        let known = |row: &Row| row.head.dictionary as usize <= self.root.dictionaries.len();
        if (ends[count - 1], newlines) != (after.bytes, after.newlines) || !rows.iter().all(known) {
            return Err(Error::damaged("a page of the index disagrees with its root"));
        }
        Ok(BlockPage { first: before.blocks, rows, ends, newlines_at_ends })
    }

    /// The numbers of the entries in a page.
    pub fn ids(&self, page: usize) -> Range<u64> {
        let pages = &self.root.entry_pages;
        page.checked_sub(1).map_or(0, |page| pages[page].1)..pages[page].1
    }

    pub fn entry_page(&self, page: usize) -> Result<Vec<Node>> {
        let (entries, text_len) = (self.root.entries(), self.root.totals().bytes);
        let parse = |payload: &[u8]| pages::read_nodes(payload, self.ids(page), entries, text_len);
        self.source.read_frame(self.root.entry_pages[page].0, FrameKind::EntryPage, parse).within("index")
    }

    pub fn blocks(&self) -> impl Iterator<Item = Result<Located>> {
        (0..self.root.block_pages.len()).flat_map(|page| match self.block_page(page) {
            Ok(page) => (0..page.rows.len()).map(|index| Ok(page.block(index))).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    pub fn nodes(&self) -> impl Iterator<Item = Result<(u64, Node)>> {
        (0..self.root.entry_pages.len()).flat_map(|page| match self.entry_page(page) {
            Ok(nodes) => self.ids(page).zip(nodes).map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    /// Checks that the entries form a tree, and add up. `node_of` looks up a hard link's file.
    pub fn check_tree(&self, node_of: impl Fn(u64) -> Result<Node>) -> Result<()> {
        let (mut waiting, mut previous) = (VecDeque::<Folder>::new(), None::<Node>);
        let (mut files, mut bytes) = (0, 0u64);
        for found in self.nodes() {
            let (id, node) = found?;
            let refuse = |fault| Err(bad_entry(&node.name, fault).within("index"));
            let (mut depth, mut prefix) = (0, 0);
            if id > 0 {
                let holds = |folder: &&mut Folder| (folder.id, folder.children.start) == (node.parent, id);
                let Some(folder) = waiting.front_mut().filter(holds) else {
                    return refuse("it is not in the folder that it names");
                };
                (depth, prefix) = (folder.depth + 1, folder.prefix + node.name.len() + 1);
                folder.children.start += 1;
                waiting.pop_front_if(|folder| folder.children.is_empty());
            }
            if previous.is_some_and(|last| last.parent == node.parent && last.name >= node.name) {
                return refuse("the name is repeated or out of order");
            } else if depth > MAX_DEPTH || prefix > MAX_PATH + 1 {
                return refuse("the path is longer or deeper than the format's limit");
            } else if node.inode == id {
                bytes = bytes.saturating_add(node.extent.len);
            } else {
                let first = node_of(node.inode)?;
                if (first.inode, &first.meta, first.extent) != (node.inode, &node.meta, node.extent) {
                    return refuse("it differs from the entry that it is a hard link to");
                }
            }
            if !node.children.is_empty() {
                waiting.push_back(Folder { id, children: node.children.clone(), depth, prefix });
            }
            files += u64::from(node.meta.kind == Kind::File);
            previous = Some(node);
        }
        if !waiting.is_empty() {
            return Err(Error::damaged("a folder holds the entries of another").within("index"));
        } else if (files, bytes) != (self.root.files, self.root.input_bytes) {
            return Err(Error::damaged("the root miscounts the files").within("index"));
        }
        Ok(())
    }
}
