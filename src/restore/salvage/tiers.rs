//! The intact tiers of a damaged index.
//!
//! One stretch of damage can take the end of one tier and the journal of the next append. Then the
//! journal makes up for the one, and the next tier for the other.

use std::ops::Range;

use hashbrown::HashMap;

use super::scan::Findings;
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

/// A tier that can stand in for a part of the journal.
pub struct StandIn {
    tier: Tier,
    /// The bytes of the archive that it was made from, and the text that they brought.
    pub frames: Range<u64>,
    pub text: Range<u64>,
}

/// The tiers that are whole, from the lowest. None is needed unless the journal has a gap.
pub fn intact(source: &dyn Source, found: &Findings) -> Result<Vec<StandIn>> {
    let Some(len) = found.index_end.filter(|_| found.journal.iter().any(|frame| frame.0.is_none())) else {
        return Ok(Vec::new());
    };
    let Ok((top, root)) = tolerate(read_end(source, len).and_then(|(_, place)| Tier::read(source, place)))?
    else {
        return Ok(Vec::new());
    };
    let (mut tiers, mut start) = (Vec::new(), 0);
    for place in root.below.iter().copied().chain([top.root]).filter(|_| !root.below.is_empty()) {
        let frames = std::mem::replace(&mut start, place.end())..place.end();
        if let Ok((tier, files_end)) = tolerate(read_whole(source, place))? {
            let text = match &found.rows {
                Some(rows) => text_before(rows, frames.start)?..text_before(rows, frames.end)?,
                None => 0..found.text_len,
            };
            tiers.push(StandIn { tier, frames, text: text.start..text.end.max(files_end) });
        }
    }
    Ok(tiers)
}

/// A tier whose pages of entries are all intact, and where the last of its files ends in the text.
fn read_whole(source: &dyn Source, place: Place) -> Result<(Tier, u64)> {
    let ((tier, _), mut end) = (Tier::read(source, place)?, 0);
    for node in tier.nodes(source, MAX_TEXT_LEN) {
        end = end.max(node?.1.extent.end());
    }
    Ok((tier, end))
}

/// Where the text of the blocks before an offset of the archive ends.
fn text_before(rows: &Table<Row, 5>, offset: u64) -> Result<u64> {
    match rows.partition_point(|row| row.place.offset < offset)?.checked_sub(1) {
        Some(last) => Ok(rows.get(last)?.head.end()),
        None => Ok(0),
    }
}

impl StandIn {
    /// Makes the changes that the tier stands for.
    pub fn apply(&self, source: &dyn Source, catalog: &mut Catalog) -> Result<()> {
        // Of the directories whose children are still to come, and of the first of each file's hard links.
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
