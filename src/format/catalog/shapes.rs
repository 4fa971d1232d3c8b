//! Metadata less its time, which most entries share.

use std::cell::RefCell;
use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;

use crate::codec::bits::varint::{self, Cursor};
use crate::error::Result;
use crate::format::record::{self, KINDS};
use crate::meta::{Metadata, Timestamp};
use crate::util::spill::{Bytes, HashIndex, Table};

/// What a shape weighs in a journal's tree, beyond its target and attributes.
const WEIGHT: u64 = 88;

pub struct Shapes {
    text: Bytes,
    /// Where each starts in the text, and its length.
    places: Table<[u64; 2], 2>,
    index: HashIndex,
    hasher: DefaultHashBuilder,
    /// The last one asked for, as neighbours are mostly alike.
    last: RefCell<Option<(u32, Metadata)>>,
    pub weight: u64,
}

fn encode(meta: &Metadata) -> Vec<u8> {
    let (mut out, kind) = (Vec::new(), KINDS.iter().position(|&kind| kind == meta.kind).unwrap_or(0));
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

impl Shapes {
    pub fn new(memory: usize) -> Shapes {
        let (text, places, index) =
            (Bytes::new(memory / 2), Table::new(memory / 4), HashIndex::new(memory / 4));
        Shapes {
            text,
            places,
            index,
            hasher: DefaultHashBuilder::default(),
            last: RefCell::new(None),
            weight: 0,
        }
    }

    fn bytes(&self, shape: u32) -> Result<Vec<u8>> {
        let [start, len] = self.places.get(shape.into())?;
        let mut bytes = vec![0; len as usize];
        self.text.read(start, &mut bytes).map(|()| bytes)
    }

    pub fn get(&self, shape: u32, mtime: Timestamp) -> Result<Metadata> {
        let mut last = self.last.borrow_mut();
        let (_, meta) = match &mut *last {
            Some(last) if last.0 == shape => last,
            other => other.insert((shape, decode(&self.bytes(shape)?)?)),
        };
        Ok(Metadata { mtime, ..meta.clone() })
    }

    /// The number of this metadata's shape, which is added if it is new.
    pub fn number(&mut self, meta: &Metadata) -> Result<u32> {
        let bytes = encode(meta);
        let probe =
            self.index.probe(self.hasher.hash_one(&bytes), |shape| Ok(self.bytes(shape)? == bytes))?;
        if let Some(shape) = probe.found {
            return Ok(shape);
        }
        self.weight += WEIGHT + record::weight(meta) as u64;
        let shape = self.places.push(&[self.text.push(&bytes)?, bytes.len() as u64])? as u32;
        self.index.put(probe, shape).map(|()| shape)
    }
}
