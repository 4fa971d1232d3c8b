//! Lists the files of an archive in storage order, together with their paths and metadata.
//!
//! The index is in the order of names. Looking each file up when its text comes would decode a page of the
//! index for every file if the two orders differ, as they do for files that are named by a hash. So the index
//! is read once, and whole entries are sorted, in a temporary file if necessary.

use crate::codec::bits::varint::{self, Cursor};
use crate::error::Result;
use crate::format::hashes::Fingerprint;
use crate::format::journal::Record;
use crate::format::pages::Node;
use crate::format::record::{Extent, KINDS};
use crate::meta::{Kind, Metadata, Timestamp};
use crate::read::Archive;
use crate::util::spill::{Sorted, Sorter};
use crate::write::transfer::entries;

const SORT_MEMORY: usize = 16 << 20;
/// The sorter takes strings of under 64 KiB. The rare entry that is longer than this is looked up instead.
const MAX_DETAILS: usize = 32 << 10;

/// One name of an entry that is not a directory.
pub struct File {
    pub record: Record,
    pub fingerprint: Option<Fingerprint>,
    /// Hard links to one file have the same inode, and are neighbours in the list.
    pub inode: u64,
}

/// The files of an archive, by the start of their text. Those that have no text come first.
pub struct FilesInStorageOrder<'a> {
    archive: &'a Archive,
    /// Each string is the extent, the inode and the id as big-endian words, and then the entry's details.
    sorted: Sorted,
    next: Option<File>,
}

impl<'a> FilesInStorageOrder<'a> {
    /// Reads the whole index. Also returns the ids of the directories below the root, each after its parent.
    pub fn new(archive: &'a Archive) -> Result<(FilesInStorageOrder<'a>, Vec<u32>)> {
        let mut sorter = Sorter::new(SORT_MEMORY);
        let mut directories = Vec::new();
        let mut details = Vec::new();
        for found in archive.walk() {
            let (path, entry) = found?;
            let node = entry.node();
            if node.meta.kind == Kind::Directory {
                directories.push(entry.id as u32);
                continue;
            }
            details.clear();
            write_details(&mut details, path.as_os_str().as_encoded_bytes(), node);
            if details.len() > MAX_DETAILS {
                details.clear();
            }
            let key = [node.extent.start, node.extent.len, node.inode, entry.id].map(u64::to_be_bytes);
            sorter.push(&[key.as_flattened(), &details])?;
        }
        let mut files = FilesInStorageOrder { archive, sorted: sorter.finish()?, next: None };
        files.next = files.read()?;
        Ok((files, directories))
    }

    /// Returns the next file, if its text starts before `end`.
    pub fn next_before(&mut self, end: u64) -> Result<Option<File>> {
        let file = self.next.take_if(|file| file.record.extent.start < end);
        if file.is_some() {
            self.next = self.read()?;
        }
        Ok(file)
    }

    fn read(&mut self) -> Result<Option<File>> {
        let Some(string) = self.sorted.next()? else { return Ok(None) };
        let mut cursor = Cursor::new(string);
        let mut word = || cursor.array().map(u64::from_be_bytes);
        let extent = Extent { start: word()?, len: word()? };
        let inode = word()?;
        let id = word()?;
        let (record, fingerprint) = if cursor.rest().is_empty() {
            entries::record(self.archive, id as u32)?
        } else {
            read_details(&mut cursor, extent)?
        };
        Ok(Some(File { record, fingerprint, inode }))
    }
}

fn write_details(out: &mut Vec<u8>, path: &[u8], node: &Node) {
    let Metadata { kind, mode, uid, gid, mtime, target, device, xattrs } = &node.meta;
    let kind = KINDS.iter().position(|listed| listed == kind).expect("every kind is listed") as u32;
    for number in [kind, *mode, *uid, *gid, mtime.nanos, device.0, device.1, xattrs.len() as u32] {
        varint::put(out, number.into());
    }
    varint::put_signed(out, mtime.seconds);
    let attributes = xattrs.iter().flat_map(|(name, value)| [&name[..], &value[..]]);
    for bytes in [path, target].into_iter().chain(attributes) {
        varint::put_bytes(out, bytes);
    }
    if let Some(Fingerprint { hash, start }) = node.fingerprint {
        out.extend(hash);
        out.extend(start.to_le_bytes());
    }
}

fn read_details(cursor: &mut Cursor, extent: Extent) -> Result<(Record, Option<Fingerprint>)> {
    let mut numbers = [0; 8];
    for number in &mut numbers {
        *number = cursor.varint()? as u32;
    }
    let [kind, mode, uid, gid, nanos, major, minor, xattr_count] = numbers;
    let mtime = Timestamp { seconds: cursor.signed()?, nanos };
    let mut bytes = || cursor.bytes(MAX_DETAILS, "a field of a sorted entry").map(<[u8]>::to_vec);
    let path = bytes()?;
    let target = bytes()?;
    let xattrs = (0..xattr_count).map(|_| Ok((bytes()?, bytes()?))).collect::<Result<_>>()?;
    let meta = Metadata {
        kind: KINDS[kind as usize],
        mode,
        uid,
        gid,
        mtime,
        target,
        device: (major, minor),
        xattrs,
    };
    let fingerprint = if cursor.rest().is_empty() {
        None
    } else {
        Some(Fingerprint { hash: cursor.array()?, start: u32::from_le_bytes(cursor.array()?) })
    };
    Ok((Record { path, meta, extent }, fingerprint))
}
