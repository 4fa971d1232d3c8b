//! Encodes and decodes the journal, which lists entries in the order in which they were packed.
//!
//! Each entry precedes the blocks that hold its contents. This makes it possible to extract an archive from a
//! pipe, and to rebuild a damaged index.

use super::record::{self, Columns, Cursors, Extent, bad_entry};
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::head::MAX_TEXT_LEN;
use crate::error::{Error, Result};
use crate::meta::{Kind, Metadata};

/// The maximum number of events in one journal frame.
pub const MAX_EVENTS: usize = 8192;

// The tag that starts each kind of event.
const ENTRY: u8 = 0;
const LINK: u8 = 1;
const OPEN: u8 = 2;
const CLOSE: u8 = 3;
const ABANDON: u8 = 4;
const REMOVE: u8 = 5;

/// The journal's record of one entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub path: Vec<u8>,
    pub meta: Metadata,
    /// Empty unless this is a file.
    pub extent: Extent,
}

/// One change to the archive's directory tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Adds an entry, and replaces any existing entry at its path.
    Entry(Record),
    /// Adds a hard link to the entry that is currently at `target`. The record repeats that entry's fields,
    /// so that the file can still be restored if the target's journal frame is lost.
    Link { record: Record, target: Vec<u8> },
    /// Starts a file whose length is not yet known. Its extent has a start, but no length.
    Open(Record),
    /// Completes the open file, which must have the same start, and gives its length.
    Close(Extent),
    /// Discards the open file, which could not be read to its end. If no file is open, this marks the next
    /// entry as an implied directory: one that was not itself an input.
    Abandon,
    /// Removes the entry at this path and everything below it. The path cannot be the root's.
    Remove(Vec<u8>),
}

impl Event {
    /// Returns the entry that this event describes, if there is one.
    pub fn record(&self) -> Option<&Record> {
        match self {
            Event::Entry(record) | Event::Open(record) | Event::Link { record, .. } => Some(record),
            Event::Close(_) | Event::Abandon | Event::Remove(_) => None,
        }
    }

    pub fn record_mut(&mut self) -> Option<&mut Record> {
        match self {
            Event::Entry(record) | Event::Open(record) | Event::Link { record, .. } => Some(record),
            Event::Close(_) | Event::Abandon | Event::Remove(_) => None,
        }
    }

    /// Returns the total length of the event's paths, link target and extended attributes.
    pub fn weight(&self) -> usize {
        let weight = |record: &Record| record.path.len() + record::weight(&record.meta);
        match self {
            Event::Entry(record) | Event::Open(record) => weight(record),
            Event::Link { record, target } => weight(record) + target.len(),
            Event::Remove(path) => path.len(),
            Event::Close(_) | Event::Abandon => 0,
        }
    }
}

/// Encodes the payload of a journal frame.
pub fn write(events: &[Event]) -> Vec<u8> {
    let mut columns = Columns::default();
    let mut previous = &[][..];
    for event in events {
        columns.fields.push(match event {
            Event::Entry(_) => ENTRY,
            Event::Link { .. } => LINK,
            Event::Open(_) => OPEN,
            Event::Close(_) => CLOSE,
            Event::Abandon => ABANDON,
            Event::Remove(_) => REMOVE,
        });
        let removed = if let Event::Remove(path) = event { Some(path) } else { None };
        if let Some(path) = removed.or(event.record().map(|record| &record.path)) {
            // Whole names compress better than suffixes of names, so the shared prefix ends at a slash.
            let common = path.iter().zip(previous).take_while(|(a, b)| a == b).count();
            let shared = memchr::memrchr(b'/', &path[..common]).map_or(0, |slash| slash + 1);
            varint::put(&mut columns.fields, shared as u64);
            columns.name(&path[shared..]);
            previous = path;
        }
        if let Some(record) = event.record() {
            columns.metadata(&record.meta);
        }
        match event {
            Event::Entry(record) | Event::Link { record, .. } if record.meta.kind == Kind::File => {
                columns.extent(record.extent);
            }
            Event::Open(record) => varint::put(&mut columns.fields, record.extent.start),
            Event::Close(extent) => {
                varint::put(&mut columns.fields, extent.start);
                varint::put(&mut columns.fields, extent.len);
            }
            _ => {}
        }
        if let Event::Link { target, .. } = event {
            columns.name(target);
        }
    }
    let mut payload = Vec::new();
    varint::put(&mut payload, events.len() as u64);
    columns.write(&mut payload);
    payload
}

/// Decodes and validates the payload of a journal frame.
pub fn read(payload: &[u8]) -> Result<Vec<Event>> {
    let mut cursor = Cursor::new(payload);
    let count = cursor.count(MAX_EVENTS, "the number of events")?;
    let columns = record::read_columns(&mut cursor)?;
    cursor.end()?;
    let mut cursors = Cursors::new(&columns);
    let mut path = Vec::new();
    let events = (0..count).map(|_| read_event(&mut cursors, &mut path)).collect::<Result<_>>()?;
    cursors.end()?;
    Ok(events)
}

/// Decodes one event. `path` holds the frame's previous path, and is updated.
fn read_event(cursors: &mut Cursors, path: &mut Vec<u8>) -> Result<Event> {
    let tag = cursors.fields.at_most(REMOVE.into(), "an event's tag")? as u8;
    if tag == ABANDON {
        return Ok(Event::Abandon);
    } else if tag == CLOSE {
        let start = cursors.fields.at_most(MAX_TEXT_LEN, "a file's start")?;
        return Ok(Event::Close(Extent {
            start,
            len: cursors.fields.at_most(MAX_TEXT_LEN - start, "a file's length")?,
        }));
    }
    path.truncate(cursors.fields.count(path.len(), "the length of a shared path prefix")?);
    path.extend_from_slice(cursors.name()?);
    cursors.charge(path.len())?;
    let check = |path: &[u8]| record::path_fault(path).map_or(Ok(()), |fault| Err(bad_entry(path, fault)));
    check(path)?;
    if tag == REMOVE {
        return if path.is_empty() {
            Err(Error::damaged("the journal removes the root"))
        } else {
            Ok(Event::Remove(path.clone()))
        };
    }
    let mut record = Record { path: path.clone(), meta: cursors.metadata(path)?, extent: Extent::default() };
    let file = record.meta.kind == Kind::File;
    let directory = record.meta.kind == Kind::Directory;
    if (path.is_empty() && !directory) || (tag == LINK && directory) || (tag == OPEN && !file) {
        return Err(bad_entry(path, "its file type is not allowed in this journal event"));
    }
    if tag == OPEN {
        record.extent.start = cursors.fields.at_most(MAX_TEXT_LEN, "a file's start")?;
        return Ok(Event::Open(record));
    }
    if file {
        record.extent = cursors.extent()?;
    }
    if tag == ENTRY {
        return Ok(Event::Entry(record));
    }
    let target = cursors.name()?;
    check(target)?;
    Ok(Event::Link { record, target: target.to_vec() })
}
