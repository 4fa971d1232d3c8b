//! The journal: entries in the order they were packed, each before the blocks that hold its bytes.
//! It lets a pipe be extracted, and the index be rebuilt.

use super::record::{self, Columns, Cursors, Extent, bad_entry};
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::head::MAX_TEXT_LEN;
use crate::error::{Error, Result};
use crate::meta::{Kind, Metadata};

/// The most events in one frame.
pub const MAX_EVENTS: usize = 8192;

/// An entry as the journal states it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub path: Vec<u8>,
    pub meta: Metadata,
    /// Empty unless this is a file.
    pub extent: Extent,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Entry(Record),
    /// A hard link to the entry now at `target`. The record repeats that entry's fields, so that
    /// it can stand alone if the target's frame is lost.
    Link {
        record: Record,
        target: Vec<u8>,
    },
    /// A file whose length is not yet known. Its extent has a start and no length.
    Open(Record),
    /// The file opened at this start has this length.
    Close(Extent),
    /// The open file could not be read to its end, and is not part of the archive. With no file
    /// open, this marks the directory that comes next as a stand-in: no input described it.
    Abandon,
    /// What is at this path, which is not the root's, goes with all below it.
    Remove(Vec<u8>),
}

impl Event {
    /// The entry that it names, if it names one.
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

    /// Roughly the bytes that the event holds.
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

/// The payload of a journal frame.
pub fn write(events: &[Event]) -> Vec<u8> {
    let (mut columns, mut previous) = (Columns::default(), &[][..]);
    for event in events {
        columns.fields.push(match event {
            Event::Entry(_) => 0,
            Event::Link { .. } => 1,
            Event::Open(_) => 2,
            Event::Close(_) => 3,
            Event::Abandon => 4,
            Event::Remove(_) => 5,
        });
        let removed = if let Event::Remove(path) = event { Some(path) } else { None };
        if let Some(path) = removed.or(event.record().map(|record| &record.path)) {
            // Whole names compress better than the ends of names, so only directories are shared.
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

pub fn read(payload: &[u8]) -> Result<Vec<Event>> {
    let mut cursor = Cursor::new(payload);
    let count = cursor.count(MAX_EVENTS, "the number of events")?;
    let columns = record::read_columns(&mut cursor)?;
    cursor.end()?;
    let (mut cursors, mut path) = (Cursors::new(&columns), Vec::new());
    let events = (0..count).map(|_| read_event(&mut cursors, &mut path)).collect::<Result<_>>()?;
    cursors.end()?;
    Ok(events)
}

fn read_event(cursors: &mut Cursors, path: &mut Vec<u8>) -> Result<Event> {
    let tag = cursors.fields.at_most(5, "an event's tag")?;
    if tag == 4 {
        return Ok(Event::Abandon);
    } else if tag == 3 {
        let start = cursors.fields.at_most(MAX_TEXT_LEN, "a file's start")?;
        return Ok(Event::Close(Extent {
            start,
            len: cursors.fields.at_most(MAX_TEXT_LEN - start, "a file's length")?,
        }));
    }
    path.truncate(cursors.fields.count(path.len(), "a shared prefix")?);
    path.extend_from_slice(cursors.name()?);
    cursors.charge(path.len())?;
    let check = |path: &[u8]| record::path_fault(path).map_or(Ok(()), |fault| Err(bad_entry(path, fault)));
    check(path)?;
    if tag == 5 {
        return if path.is_empty() {
            Err(Error::damaged("the journal removes the root"))
        } else {
            Ok(Event::Remove(path.clone()))
        };
    }
    let mut record = Record { path: path.clone(), meta: cursors.metadata(path)?, extent: Extent::default() };
    let (file, directory) = (record.meta.kind == Kind::File, record.meta.kind == Kind::Directory);
    if (path.is_empty() && !directory) || (tag == 1 && directory) || (tag == 2 && !file) {
        return Err(bad_entry(path, "its kind does not suit its event"));
    }
    if tag == 2 {
        record.extent.start = cursors.fields.at_most(MAX_TEXT_LEN, "a file's start")?;
        return Ok(Event::Open(record));
    }
    if file {
        record.extent = cursors.extent()?;
    }
    if tag == 0 {
        return Ok(Event::Entry(record));
    }
    let target = cursors.name()?;
    check(target)?;
    Ok(Event::Link { record, target: target.to_vec() })
}
