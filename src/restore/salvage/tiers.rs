//! Finds the intact tiers of a damaged index, which can replace lost parts of the journal.
//!
//! One damaged range can destroy both the end of a tier and the journal of the following append. The earlier
//! journal then replaces the lost tier, and the following tier replaces the lost journal.

use std::ops::Range;

use hashbrown::HashMap;

use super::findings::Findings;
use crate::codec::head::MAX_TEXT_LEN;
use crate::error::{Result, tolerate};
use crate::format::catalog::Catalog;
use crate::format::frame::Place;
use crate::format::journal::{Event, Record};
use crate::format::pages::Row;
use crate::format::record;
use crate::meta::Kind;
use crate::read::index::{Tier, read_end};
use crate::source::bytes::Source;
use crate::util::spill::Table;

/// A tier that can be replayed instead of a part of the journal.
pub struct IntactTier {
    tier: Tier,
    /// The range of the archive that the tier describes.
    pub frames: Range<u64>,
    /// The range of the text that was added with the tier.
    pub text: Range<u64>,
}

/// The intact tiers, from the lowest. Returns none if the journal has no gap, because they are then not
/// needed.
pub fn intact(source: &dyn Source, found: &Findings) -> Result<Vec<IntactTier>> {
    let Some(len) = found.index_end.filter(|_| found.journal.iter().any(|frame| frame.0.is_none())) else {
        return Ok(Vec::new());
    };
    let Ok((top, root)) = tolerate(read_end(source, len).and_then(|(_, place)| Tier::read(source, place)))?
    else {
        return Ok(Vec::new());
    };
    let mut tiers = Vec::new();
    let mut start = 0;
    for place in root.below.iter().copied().chain([top.root]).filter(|_| !root.below.is_empty()) {
        let frames = std::mem::replace(&mut start, place.end())..place.end();
        if let Ok((tier, files_end)) = tolerate(read_whole(source, place))? {
            let text = match &found.rows {
                Some(rows) => text_before(rows, frames.start)?..text_before(rows, frames.end)?,
                None => 0..found.text_len,
            };
            tiers.push(IntactTier { tier, frames, text: text.start..text.end.max(files_end) });
        }
    }
    Ok(tiers)
}

/// Reads a tier and checks all its entry pages. Also returns the end of its last file in the text.
fn read_whole(source: &dyn Source, place: Place) -> Result<(Tier, u64)> {
    let (tier, _) = Tier::read(source, place)?;
    let mut end = 0;
    for node in tier.nodes(source, MAX_TEXT_LEN) {
        end = end.max(node?.1.extent.end());
    }
    Ok((tier, end))
}

/// The length of the text in the blocks that are stored before `offset` in the archive.
fn text_before(rows: &Table<Row, 5>, offset: u64) -> Result<u64> {
    match rows.partition_point(|row| row.place.offset < offset)?.checked_sub(1) {
        Some(last) => Ok(rows.get(last)?.head.end()),
        None => Ok(0),
    }
}

impl IntactTier {
    /// Applies the tier's additions and removals to `catalog`.
    pub fn apply(&self, source: &dyn Source, catalog: &mut Catalog) -> Result<()> {
        // Maps an id to its path and the end of its children. It holds the directories whose children have
        // not all been seen, and the first name of each hard-linked file.
        let mut paths = HashMap::<u64, (Vec<u8>, u64)>::new();
        for found in self.tier.nodes(source, MAX_TEXT_LEN) {
            let (id, node) = found?;
            let path = match paths.get(&node.parent) {
                _ if node.parent == 0 => node.name.clone(),
                Some((directory, _)) => [directory, &b"/"[..], &node.name].concat(),
                None => {
                    return Err(record::bad_entry(&node.name, "it is not in the directory that it names"));
                }
            };
            if let Some(fault) = record::path_fault(&path) {
                return Err(record::bad_entry(&path, fault));
            }
            if paths.get(&node.parent).is_some_and(|directory| directory.1 == id + 1) {
                paths.remove(&node.parent);
            }
            let is_directory = node.meta.kind == Kind::Directory;
            if node.links == 0 || (is_directory && node.below.is_none()) {
                catalog.apply(&Event::Remove(path.clone()))?;
            }
            if node.links == 0 {
                continue;
            }
            let record = Record { path: path.clone(), meta: node.meta, extent: node.extent };
            match paths.get(&node.inode).filter(|_| node.inode != id && !is_directory) {
                Some((target, _)) => catalog.apply(&Event::Link { record, target: target.clone() })?,
                None => catalog.apply(&Event::Entry(record))?,
            };
            if let Some(fingerprint) = node.fingerprint {
                catalog.set_fingerprint(&path, node.extent, fingerprint)?;
            }
            if !node.children.is_empty() || (!is_directory && node.links > 1 && node.inode == id) {
                paths.insert(id, (path, node.children.end));
            }
        }
        Ok(())
    }
}
