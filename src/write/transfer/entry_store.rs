//! Looks up the path and metadata of entries in any order.
//!
//! Extraction, recovery, compaction and merging visit files in storage order, but the index is in name order,
//! and each lookup there decodes a page of up to 1,024 entries. If the two orders differ, nearly every lookup
//! misses the page cache. So the entries are first copied, in one walk, to a store in which each can be read
//! by itself.

use std::os::unix::ffi::OsStrExt;
use std::sync::Mutex;

use crate::codec::bits::varint::{self, Cursor};
use crate::error::Result;
use crate::format::hashes::Fingerprint;
use crate::format::journal::Record;
use crate::format::record::{self, Extent, KINDS};
use crate::meta::{Kind, Metadata, Timestamp};
use crate::read::Archive;
use crate::read::worklist::Worklist;
use crate::util::parallel::lock;
use crate::util::spill::{SpillBuffer, Table};
use crate::write::transfer::entries;

/// The memory for the encoded records and for their locations. Any more goes to temporary files.
const RECORD_MEMORY: usize = 12 << 20;
const LOCATION_MEMORY: usize = 4 << 20;
/// An entry whose path and metadata are longer than this is looked up in the index. The index shares and
/// compresses paths, so without a limit a small archive could fill the disk.
const MAX_STORED_LEN: usize = 1024;

/// The entries of one archive by id. It can be shared among threads.
pub struct EntryStore {
    archive: Archive,
    stored: Mutex<Stored>,
}

struct Stored {
    /// For each id, the offset and length of its record. The length is 0 if it is not stored.
    locations: Table<[u64; 2], 2>,
    records: SpillBuffer,
}

impl EntryStore {
    /// Copies the entries that `is_wanted` accepts, given their path and kind. The others remain available,
    /// but are looked up in the index.
    pub fn of(archive: &Archive, is_wanted: impl Fn(&[u8], Kind) -> bool) -> Result<EntryStore> {
        let store = EntryStore::empty(archive);
        let mut stored = lock(&store.stored);
        let mut encoded = Vec::new();
        for found in archive.walk() {
            let (path, entry) = found?;
            let path = path.as_os_str().as_bytes();
            let node = entry.node();
            if path.len() + record::weight(&node.meta) <= MAX_STORED_LEN && is_wanted(path, entry.kind()) {
                encoded.clear();
                encode(&mut encoded, path, &node.meta, node.extent, node.fingerprint);
                let offset = stored.records.push(&encoded)?;
                stored.locations.set(entry.id, &[offset, encoded.len() as u64])?;
            }
        }
        drop(stored);
        Ok(store)
    }

    /// A store that looks up every entry in the index. It suits a few lookups in a large archive.
    pub fn empty(archive: &Archive) -> EntryStore {
        let stored =
            Stored { locations: Table::new(LOCATION_MEMORY), records: SpillBuffer::new(RECORD_MEMORY) };
        EntryStore { archive: archive.clone(), stored: Mutex::new(stored) }
    }

    /// The entry with this id. The root's path is empty.
    pub fn get(&self, id: u32) -> Result<Record> {
        Ok(self.get_with_fingerprint(id)?.0)
    }

    /// The entry with this id, and the fingerprint of its contents if the index has one.
    pub fn get_with_fingerprint(&self, id: u32) -> Result<(Record, Option<Fingerprint>)> {
        let stored = lock(&self.stored);
        let is_listed = u64::from(id) < stored.locations.len();
        let [offset, len] = if is_listed { stored.locations.get(id.into())? } else { [0, 0] };
        let mut encoded = vec![0; len as usize];
        stored.records.read(offset, &mut encoded)?;
        drop(stored);
        if encoded.is_empty() { entries::record(&self.archive, id) } else { decode(&encoded) }
    }
}

/// The entries of an archive in storage order, for a command that copies all of them.
pub struct FilesInStorageOrder {
    pub list: Worklist,
    entries: EntryStore,
}

impl FilesInStorageOrder {
    pub fn new(archive: &Archive) -> Result<FilesInStorageOrder> {
        let entries = EntryStore::of(archive, |_, kind| kind != Kind::Directory)?;
        Ok(FilesInStorageOrder { list: Worklist::all(archive)?, entries })
    }

    /// All the names of the next file that is not a directory, if its text starts before `end`.
    pub fn next_before(&mut self, end: u64) -> Result<Option<Vec<entries::Name>>> {
        let Some(names) = self.list.next_if(|extent| extent.start < end)? else { return Ok(None) };
        names.iter().map(|item| self.entries.get_with_fingerprint(item.id)).collect::<Result<_>>().map(Some)
    }
}

fn encode(out: &mut Vec<u8>, path: &[u8], meta: &Metadata, extent: Extent, fingerprint: Option<Fingerprint>) {
    let Metadata { kind, mode, uid, gid, mtime, target, device, xattrs } = meta;
    varint::put_bytes(out, path);
    varint::put(out, extent.start);
    varint::put(out, extent.len);
    out.push(KINDS.iter().position(|known| known == kind).expect("every kind is listed") as u8);
    for number in [*mode, *uid, *gid, device.0, device.1, mtime.nanos] {
        varint::put(out, number.into());
    }
    varint::put_signed(out, mtime.seconds);
    varint::put_bytes(out, target);
    varint::put(out, xattrs.len() as u64);
    for (name, value) in xattrs {
        varint::put_bytes(out, name);
        varint::put_bytes(out, value);
    }
    if let Some(Fingerprint { hash, start }) = fingerprint {
        out.extend(hash);
        out.extend(start.to_le_bytes());
    }
}

fn decode(encoded: &[u8]) -> Result<(Record, Option<Fingerprint>)> {
    let string = |cursor: &mut Cursor| cursor.bytes(encoded.len(), "a string").map(<[u8]>::to_vec);
    let cursor = &mut Cursor::new(encoded);
    let path = string(cursor)?;
    let extent = Extent { start: cursor.varint()?, len: cursor.varint()? };
    let kind = KINDS[cursor.count(KINDS.len() - 1, "a kind")?];
    let mut numbers = [0; 6];
    for number in &mut numbers {
        *number = cursor.varint()? as u32;
    }
    let [mode, uid, gid, major, minor, nanos] = numbers;
    let mtime = Timestamp { seconds: cursor.signed()?, nanos };
    let target = string(cursor)?;
    let xattrs =
        (0..cursor.varint()?).map(|_| Ok((string(cursor)?, string(cursor)?))).collect::<Result<_>>()?;
    let fingerprint = match cursor.rest() {
        [] => None,
        _ => Some(Fingerprint { hash: cursor.array()?, start: u32::from_le_bytes(cursor.array()?) }),
    };
    let meta = Metadata { kind, mode, uid, gid, mtime, target, device: (major, minor), xattrs };
    Ok((Record { path, meta, extent }, fingerprint))
}
