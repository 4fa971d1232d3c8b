//! Interns metadata. Apart from the modification time, most entries have the same metadata, so each distinct
//! value is stored only once.

use std::cell::RefCell;
use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;

use crate::codec::bits::varint::{self, Cursor};
use crate::error::Result;
use crate::format::record::{self, KINDS};
use crate::meta::{Metadata, Timestamp};
use crate::util::spill::{HashIndex, SpillBuffer, Table};

/// The weight of a distinct metadata value, excluding its link target and attributes (spec/format.md, section
/// 9).
const WEIGHT: u64 = 88;

/// A set of distinct metadata values, without their modification times. Each has a numeric ID.
pub struct MetadataPool {
    encoded: SpillBuffer,
    /// For each ID, the offset and length of its value in `encoded`.
    ranges: Table<[u64; 2], 2>,
    index: HashIndex,
    hasher: DefaultHashBuilder,
    /// Caches the most recently decoded value, because consecutive entries usually share it.
    last: RefCell<Option<(u32, Metadata)>>,
    pub weight: u64,
}

fn encode(meta: &Metadata) -> Vec<u8> {
    let mut out = Vec::new();
    let kind = KINDS.iter().position(|&kind| kind == meta.kind).unwrap_or(0);
    for field in [kind as u32, meta.mode, meta.uid, meta.gid, meta.device.0, meta.device.1] {
        varint::put(&mut out, field.into());
    }
    for bytes in [&meta.target].into_iter().chain(meta.xattrs.iter().flat_map(|(name, value)| [name, value]))
    {
        varint::put_bytes(&mut out, bytes);
    }
    out
}

fn decode(bytes: &[u8]) -> Result<Metadata> {
    let mut cursor = Cursor::new(bytes);
    let mut meta = Metadata::new(KINDS[cursor.count(KINDS.len() - 1, "a kind")?]);
    for field in [&mut meta.mode, &mut meta.uid, &mut meta.gid, &mut meta.device.0, &mut meta.device.1] {
        *field = cursor.varint()? as u32;
    }
    let bytes = |cursor: &mut Cursor| cursor.bytes(usize::MAX, "a length").map(<[u8]>::to_vec);
    meta.target = bytes(&mut cursor)?;
    while !cursor.rest().is_empty() {
        meta.xattrs.push((bytes(&mut cursor)?, bytes(&mut cursor)?));
    }
    Ok(meta)
}

impl MetadataPool {
    /// Creates an empty pool. Half of `memory` holds the encoded values, and the two tables share the rest.
    pub fn new(memory: usize) -> MetadataPool {
        let encoded = SpillBuffer::new(memory / 2);
        let ranges = Table::new(memory / 4);
        let index = HashIndex::new(memory / 4);
        MetadataPool {
            encoded,
            ranges,
            index,
            hasher: DefaultHashBuilder::default(),
            last: RefCell::new(None),
            weight: 0,
        }
    }

    fn bytes(&self, id: u32) -> Result<Vec<u8>> {
        let [start, len] = self.ranges.get(id.into())?;
        let mut bytes = vec![0; len as usize];
        self.encoded.read(start, &mut bytes).map(|()| bytes)
    }

    /// Returns the metadata with this ID, with its modification time set to `mtime`.
    pub fn get(&self, id: u32, mtime: Timestamp) -> Result<Metadata> {
        let mut last = self.last.borrow_mut();
        let (_, meta) = match &mut *last {
            Some(last) if last.0 == id => last,
            other => other.insert((id, decode(&self.bytes(id)?)?)),
        };
        Ok(Metadata { mtime, ..meta.clone() })
    }

    /// Returns the ID of `meta`, ignoring its modification time, and adds it to the pool if it is new.
    pub fn intern(&mut self, meta: &Metadata) -> Result<u32> {
        let bytes = encode(meta);
        let probe = self.index.probe(self.hasher.hash_one(&bytes), |id| Ok(self.bytes(id)? == bytes))?;
        if let Some(id) = probe.found {
            return Ok(id);
        }
        self.weight += WEIGHT + record::weight(meta) as u64;
        let id = self.ranges.push(&[self.encoded.push(&bytes)?, bytes.len() as u64])? as u32;
        self.index.put(probe, id).map(|()| id)
    }
}
