//! Deduplicates whole files by their BLAKE3 hashes, within one run and against the archive being appended to.

use hashbrown::HashSet;

use super::digest::Digest;
use crate::error::Result;
use crate::format::record::Extent;
use crate::util::spill::{HashIndex, Probe, Table};
use crate::write::append::StoredFiles;

/// The files whose contents are known to be in the archive.
pub struct Duplicates {
    /// For each file, three words of its hash and the start of its extent.
    files: Table<[u64; 4], 4>,
    index: HashIndex,
    /// The lengths of the files of at least `hash_ahead` bytes.
    long_lengths: HashSet<u64>,
    /// The archive being appended to.
    pub earlier: Option<StoredFiles>,
    /// A file shorter than this is read into memory and hashed before it is stored.
    hash_ahead: u64,
}

fn words(digest: &Digest) -> [u64; 3] {
    std::array::from_fn(|word| u64::from_le_bytes(digest.hash.as_chunks().0[word]))
}

impl Duplicates {
    /// Creates an empty table that keeps up to `memory` bytes in memory, and the rest in a temporary file.
    pub fn new(memory: usize, hash_ahead: usize) -> Duplicates {
        let files = Table::new(memory / 2);
        let index = HashIndex::new(memory / 2);
        Duplicates {
            files,
            index,
            long_lengths: HashSet::new(),
            earlier: None,
            hash_ahead: hash_ahead as u64,
        }
    }

    /// Returns whether a file that is too long to buffer may be a duplicate, judging by its length and its
    /// first bytes. If so, it is worth reading twice: once to hash it, and once to store it if it is new.
    pub fn may_have_long_file(&mut self, len: u64, head: &[u8]) -> Result<bool> {
        self.hash_old_files(len)?;
        let same_start = self.earlier.as_mut().and_then(|earlier| earlier.with_same_start(head));
        Ok(self.long_lengths.contains(&len)
            || same_start.is_some_and(|files| files.extents.iter().any(|extent| extent.len == len)))
    }

    /// Returns the extent of a stored file with this digest, if there is one.
    pub fn find(&mut self, digest: &Digest) -> Result<Option<Extent>> {
        if digest.len == 0 {
            return Ok(Some(Extent::default()));
        }
        self.hash_old_files(digest.len)?;
        if let Some(file) = self.probe(digest)?.found {
            return Ok(Some(Extent::new(self.files.get(file.into())?[3], digest.len)));
        }
        let Some(extent) = self.earlier.as_mut().and_then(|earlier| earlier.find(digest)) else {
            return Ok(None);
        };
        self.insert(digest, extent.start).map(|()| Some(extent))
    }

    /// Records that contents with this digest lie at `start` in the text.
    pub fn insert(&mut self, digest: &Digest, start: u64) -> Result<()> {
        if digest.len >= self.hash_ahead {
            self.long_lengths.insert(digest.len);
        }
        let probe = self.probe(digest)?;
        if probe.found.is_some() {
            return Ok(());
        }
        let [a, b, c] = words(digest);
        self.index.put(probe, self.files.push(&[a, b, c, start])? as u32)
    }

    fn probe(&self, digest: &Digest) -> Result<Probe> {
        let hash = words(digest);
        self.index.probe(hash[0], |file| Ok(self.files.get(file.into())?[..3] == hash))
    }

    /// Reads and hashes the old files of this length for which the index has no hash, such as those that
    /// release 1.0 packed. That is put off until a new file has the same length.
    fn hash_old_files(&mut self, len: u64) -> Result<()> {
        for extent in self.earlier.as_mut().map(|earlier| earlier.take_unhashed(len)).unwrap_or_default() {
            if let Some(digest) = self.earlier.as_ref().and_then(|earlier| earlier.digest(extent)) {
                self.insert(&digest, extent.start)?;
            }
        }
        Ok(())
    }
}
