//! Finds files that are already in the archive, by a strong hash.

use hashbrown::HashSet;

use super::digest::Digest;
use crate::error::Result;
use crate::format::record::Extent;
use crate::util::spill::{HashIndex, Probe, Table};
use crate::write::append::Earlier;

pub struct Duplicates {
    /// The hash and the start of each file that is known.
    files: Table<[u64; 4], 4>,
    index: HashIndex,
    /// The lengths of those that were too long to hash before storing.
    long: HashSet<u64>,
    /// The archive being appended to.
    pub earlier: Option<Earlier>,
    hash_ahead: u64,
}

fn words(digest: &Digest) -> [u64; 3] {
    std::array::from_fn(|word| u64::from_le_bytes(digest.hash.as_chunks().0[word]))
}

impl Duplicates {
    /// Keeps so many bytes in memory. Files of `hash_ahead` bytes or more count as long.
    pub fn new(memory: usize, hash_ahead: usize) -> Duplicates {
        let (files, index) = (Table::new(memory / 2), HashIndex::new(memory / 2));
        Duplicates { files, index, long: HashSet::new(), earlier: None, hash_ahead: hash_ahead as u64 }
    }

    /// Whether a long file of this length and `head` may be a duplicate, and so is worth reading twice.
    pub fn has_long(&mut self, len: u64, head: &[u8]) -> Result<bool> {
        self.learn_unhashed(len)?;
        let same_start = self.earlier.as_mut().and_then(|earlier| earlier.with_same_start(head));
        Ok(self.long.contains(&len)
            || same_start.is_some_and(|files| files.extents.iter().any(|extent| extent.len == len)))
    }

    pub fn find(&mut self, digest: &Digest) -> Result<Option<Extent>> {
        if digest.len == 0 {
            return Ok(Some(Extent::default()));
        }
        self.learn_unhashed(digest.len)?;
        if let Some(file) = self.probe(digest)?.found {
            return Ok(Some(Extent::new(self.files.get(file.into())?[3], digest.len)));
        }
        let Some(extent) = self.earlier.as_mut().and_then(|earlier| earlier.find(digest)) else {
            return Ok(None);
        };
        self.insert(digest, extent.start).map(|()| Some(extent))
    }

    pub fn insert(&mut self, digest: &Digest, start: u64) -> Result<()> {
        if digest.len >= self.hash_ahead {
            self.long.insert(digest.len);
        }
        let (probe, [a, b, c]) = (self.probe(digest)?, words(digest));
        if probe.found.is_some() {
            return Ok(());
        }
        self.index.put(probe, self.files.push(&[a, b, c, start])? as u32)
    }

    fn probe(&self, digest: &Digest) -> Result<Probe> {
        let hash = words(digest);
        self.index.probe(hash[0], |file| Ok(self.files.get(file.into())?[..3] == hash))
    }

    /// Files that the index has no hash for are read when a new file of their length first comes.
    fn learn_unhashed(&mut self, len: u64) -> Result<()> {
        for extent in self.earlier.as_mut().map(|earlier| earlier.take_unhashed(len)).unwrap_or_default() {
            if let Some(digest) = self.earlier.as_ref().and_then(|earlier| earlier.digest(extent)) {
                self.insert(&digest, extent.start)?;
            }
        }
        Ok(())
    }
}
