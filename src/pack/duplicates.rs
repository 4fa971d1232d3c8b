//! Finds files that are already in the archive, by a strong hash.

use std::io::{self, Read};

use hashbrown::{HashMap, HashSet};

use super::content::{Content, PIECE, Piece, read_pieces};
use crate::archive::Archive;
use crate::archive::reader::with_reader;
use crate::block::head::Coding;
use crate::error::Result;
use crate::format::record::Extent;

/// A file's length, and 192 bits of BLAKE3.
#[derive(Clone, Copy)]
pub struct Digest {
    pub len: u64,
    hash: [u8; 24],
}

/// Hashes a file piece by piece. Runs of zeros count by their length, so a hole of any size is
/// quick, and is the same as zeros that were read.
#[derive(Default)]
pub struct Digester {
    data: blake3::Hasher,
    holes: blake3::Hasher,
    zeros: u64,
    len: u64,
}

impl Digester {
    pub fn update(&mut self, piece: Piece) {
        self.len += piece.len();
        match piece {
            Piece::Zeros(len) => self.zeros += len,
            Piece::Data(bytes) => {
                self.end_hole();
                self.data.update(bytes);
            }
        }
    }

    fn end_hole(&mut self) {
        if self.zeros > 0 {
            self.holes.update(&self.data.count().to_le_bytes()).update(&self.zeros.to_le_bytes());
            self.zeros = 0;
        }
    }

    pub fn finish(mut self) -> Digest {
        self.end_hole();
        let hash = self.holes.update(self.data.finalize().as_bytes()).finalize();
        Digest { len: self.len, hash: *hash.as_bytes().first_chunk().expect("32 bytes") }
    }

    /// The digest of all that is left in `content`.
    pub fn of(content: &mut dyn Content) -> Result<Digest> {
        let mut digester = Digester::default();
        read_pieces(content, |piece| {
            digester.update(piece);
            Ok(())
        })?;
        Ok(digester.finish())
    }
}

#[derive(Default)]
pub struct Duplicates {
    starts: HashMap<[u8; 24], u64>,
    /// The lengths of the files that were too long to hash before storing.
    long: HashSet<u64>,
    /// An archive being appended to, and the length and start of its extents, in order. Each is
    /// hashed when a new file of its length first comes.
    earlier: Option<(Archive, Vec<(u64, u64)>)>,
}

impl Duplicates {
    /// Also looks among the files of `archive`.
    pub fn after(archive: Archive) -> Duplicates {
        let extents = archive.nodes().flatten().map(|(_, node)| (node.extent.len, node.extent.start));
        let mut extents: Vec<(u64, u64)> = extents.collect();
        extents.sort_unstable();
        extents.dedup();
        Duplicates { earlier: Some((archive, extents)), ..Duplicates::default() }
    }

    /// Whether a long file of this length may be a duplicate, and so is worth reading twice.
    pub fn has_long(&mut self, len: u64) -> bool {
        self.hash_earlier(len) || self.long.contains(&len)
    }

    pub fn find(&mut self, digest: Digest) -> Option<Extent> {
        if digest.len == 0 {
            return Some(Extent::default());
        }
        self.hash_earlier(digest.len);
        self.starts.get(&digest.hash).map(|&start| Extent::new(start, digest.len))
    }

    pub fn insert(&mut self, digest: Digest, start: u64, is_long: bool) {
        self.starts.entry(digest.hash).or_insert(start);
        if is_long {
            self.long.insert(digest.len);
        }
    }

    pub fn memory(&self) -> usize {
        self.starts.allocation_size()
    }

    /// Hashes the earlier extents of this length, and says whether there are any.
    fn hash_earlier(&mut self, len: u64) -> bool {
        const HASHED: u64 = u64::MAX;
        let Some((archive, extents)) = &mut self.earlier else { return false };
        let first = extents.partition_point(|extent| extent.0 < len);
        for (length, start) in &mut extents[first..] {
            if *length != len || *start == HASHED {
                break;
            }
            // A damaged file is no duplicate: the new one is then stored.
            if let Ok(digest) = Digester::of(&mut Stored { archive, rest: *start..*start + len }) {
                self.starts.entry(digest.hash).or_insert(*start);
            }
            *start = HASHED;
        }
        extents.get(first).is_some_and(|extent| extent.0 == len)
    }
}

/// A range of an archive's text.
struct Stored<'a> {
    archive: &'a Archive,
    rest: std::ops::Range<u64>,
}

impl Read for Stored<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.rest.end - self.rest.start).min(buffer.len() as u64) as usize;
        with_reader(|reader| reader.read(self.archive, self.rest.start, &mut buffer[..len]))?;
        self.rest.start += len as u64;
        Ok(len)
    }
}

impl Content for Stored<'_> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        if self.rest.is_empty() {
            return Ok(0);
        }
        let head = self.archive.block_at(self.rest.start)?.row.head;
        let hole =
            if head.coding == Coding::Hole { head.end().min(self.rest.end) - self.rest.start } else { 0 };
        let len = hole / PIECE as u64 * PIECE as u64;
        self.rest.start += len;
        Ok(len)
    }
}
