//! Reads a whole index page by page, past the caches, and checks the rules that span pages.

use std::collections::VecDeque;
use std::ops::Range;

use super::report::tolerate;
use super::scan::{Found, RowDigest};
use super::sources::Shared;
use crate::archive::Archive;
use crate::archive::store::{self, Located, Store};
use crate::error::{Error, Result, Within};
use crate::format::frame::{FrameKind, Place};
use crate::format::index::Totals;
use crate::format::pages::{self, Node};
use crate::format::record::{Extent, MAX_DEPTH, MAX_PATH, bad_entry};
use crate::meta::Kind;

fn flatten<T>(page: Result<Vec<T>>) -> impl Iterator<Item = Result<T>> {
    let failed = page.as_ref().err().map(|error| Err(error.clone().within("index")));
    page.into_iter().flatten().map(Ok).chain(failed)
}

/// Every entry with its number, from the root on.
pub fn nodes(store: &Store) -> impl Iterator<Item = Result<(u64, Node)>> {
    let (root, mut next) = (&store.root, 0);
    root.entry_pages.iter().flat_map(move |&(place, end)| {
        let ids = std::mem::replace(&mut next, end)..end;
        let read =
            |payload: &[u8]| pages::read_nodes(payload, ids.clone(), root.entries(), root.totals().bytes);
        let nodes = store.frame(place, FrameKind::EntryPage, read);
        flatten(nodes.map(|nodes| ids.zip(nodes).collect()))
    })
}

/// Every block.
pub fn blocks(store: &Store) -> impl Iterator<Item = Result<Located>> {
    let mut next = Totals::default();
    store.root.block_pages.iter().flat_map(move |&(place, end)| {
        let mut totals = std::mem::replace(&mut next, end);
        flatten(store.frame(place, FrameKind::BlockPage, |payload| {
            let count = (end.blocks - totals.blocks) as usize;
            let (mut page, mut known) = (Vec::with_capacity(count), true);
            for row in pages::read_rows(payload, place.offset, count, totals.bytes)? {
                page.push(Located { number: totals.blocks, row, newlines_before: totals.newlines });
                let newlines = totals.newlines + u64::from(row.head.newlines);
                totals = Totals { blocks: totals.blocks + 1, bytes: row.head.end(), newlines };
                known &= row.head.dictionary as usize <= store.root.dictionaries.len();
            }
            if totals == end && known {
                Ok(page)
            } else {
                Err(Error::damaged("a page disagrees with the root"))
            }
        }))
    })
}

/// The archive that ends at `len`, or else what is wrong with its index. All the index is read.
pub fn open(source: &Shared, name: &str, len: u64) -> Result<Result<Archive>> {
    tolerate(store::read_root(source, len).and_then(|root| {
        let store = Store::with_root(Box::new(source.clone()), name.to_owned(), len, root);
        blocks(&store).try_for_each(|block| block.map(drop))?;
        check_tree(&store)?;
        Ok(Archive { store: store.into() })
    }))
    .within(name)
}

/// A folder whose children are still to come.
struct Folder {
    id: u64,
    children: Range<u64>,
    depth: usize,
    /// The length of its path and slash.
    prefix: usize,
}

fn check_tree(store: &Store) -> Result<()> {
    let (mut waiting, mut previous) = (VecDeque::<Folder>::new(), None::<Node>);
    let (mut files, mut bytes) = (0, 0u64);
    for found in nodes(store) {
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
        } else if node.inode != id {
            let (page, index) = store.node(node.inode)?;
            let first = &page[index];
            if (first.inode, &first.meta, first.extent) != (node.inode, &node.meta, node.extent) {
                return refuse("it differs from the entry that it is a hard link to");
            }
        }
        if !node.children.is_empty() {
            waiting.push_back(Folder { id, children: node.children.clone(), depth, prefix });
        }
        files += u64::from(node.meta.kind == Kind::File);
        bytes = bytes.saturating_add(if node.inode == id { node.extent.len } else { 0 });
        previous = Some(node);
    }
    if !waiting.is_empty() {
        return Err(Error::damaged("a folder holds the entries of another").within("index"));
    } else if (files, bytes) != (store.root.files, store.root.input_bytes) {
        return Err(Error::damaged("the root miscounts the files").within("index"));
    }
    Ok(())
}

pub fn disagreement(with: &str) -> Error {
    Error::damaged(format_args!("the index disagrees with the {with}"))
}

/// Checks that the index lists exactly the blocks, dictionaries and keys that a scan has found.
pub fn check_frames(store: &Store, found: &Found) -> Result<()> {
    let mut digest = RowDigest::default();
    blocks(store).try_for_each(|block| block.map(|block| digest.add(block.row)))?;
    let is_there = |listed: &(Place, Extent)| {
        let at = found.keys.binary_search_by_key(&listed.0.offset, |keys| keys.0.offset);
        at.is_ok_and(|at| found.keys[at] == *listed)
    };
    if digest.finish() != found.digest.finish() {
        Err(disagreement("blocks"))
    } else if store.root.dictionaries != found.dictionaries {
        Err(disagreement("dictionaries"))
    } else if !store.root.keys.iter().all(is_there) {
        Err(disagreement("key indexes"))
    } else {
        Ok(())
    }
}
