//! Finds files that are already in the archive, by a strong hash.

use std::io::Read;

use hashbrown::{HashMap, HashSet};

use super::content::{Content, PIECE, fill, is_zeros};
use crate::archive::Archive;
use crate::archive::reader::Reader;
use crate::format::record::Extent;

/// 192 bits of BLAKE3.
pub type Digest = [u8; 24];

/// Hashes a file piece by piece. Runs of zero pieces count by their length, so a hole of any size
/// is quick, and is the same as zeros that were read.
#[derive(Default)]
pub struct Digester {
    data: blake3::Hasher,
    holes: blake3::Hasher,
    zeros: u64,
}

impl Digester {
    pub fn zeros(&mut self, len: u64) {
        self.zeros += len;
    }

    /// Takes whole pieces, and at last what is left.
    pub fn update(&mut self, bytes: &[u8]) {
        for piece in bytes.chunks(PIECE) {
            if piece.len() == PIECE && is_zeros(piece) {
                self.zeros(PIECE as u64);
            } else {
                self.end_hole();
                self.data.update(piece);
            }
        }
    }

    fn end_hole(&mut self) {
        if self.zeros > 0 {
            self.holes
                .update(&self.data.count().to_le_bytes())
                .update(&std::mem::take(&mut self.zeros).to_le_bytes());
        }
    }

    pub fn finish(mut self) -> Digest {
        self.end_hole();
        let hash = self.holes.update(self.data.finalize().as_bytes()).finalize();
        *hash.as_bytes().first_chunk().expect("32 bytes")
    }

    /// The digest and length of all that is left in `content`.
    pub fn of(content: &mut dyn Content) -> std::io::Result<(Digest, u64)> {
        let (mut digester, mut piece, mut total) = (Digester::default(), vec![0; PIECE], 0);
        loop {
            let zeros = content.skip_zeros()?;
            digester.zeros(zeros);
            let len = fill(content, &mut piece)?;
            digester.update(&piece[..len]);
            total += zeros + len as u64;
            if len < PIECE {
                return Ok((digester.finish(), total));
            }
        }
    }
}

#[derive(Default)]
pub struct Twins {
    starts: HashMap<Digest, u64>,
    /// The lengths of the files that were too long to hash before storing.
    long: HashSet<u64>,
    /// An archive being appended to, and its extents by length. Each is hashed when a new file of
    /// its length first comes.
    earlier: Option<(Archive, Vec<(u64, u64)>)>,
}

impl Twins {
    /// Also looks among the files of `archive`.
    pub fn after(archive: Archive) -> Twins {
        let extents = archive.walk().flatten().map(|(_, entry)| entry.node().extent);
        let mut extents: Vec<(u64, u64)> = extents.map(|extent| (extent.len, extent.start)).collect();
        extents.sort_unstable();
        extents.dedup();
        Twins { earlier: Some((archive, extents)), ..Twins::default() }
    }

    /// Whether a long file of this length may have a twin, and so is worth reading twice.
    pub fn has_long(&mut self, len: u64) -> bool {
        self.hash_earlier(len) || self.long.contains(&len)
    }

    pub fn find(&mut self, digest: &Digest, len: u64) -> Option<Extent> {
        self.hash_earlier(len);
        self.starts.get(digest).map(|&start| Extent::new(start, len))
    }

    pub fn insert(&mut self, digest: Digest, extent: Extent, long: bool) {
        self.starts.entry(digest).or_insert(extent.start);
        self.long.extend(long.then_some(extent.len));
    }

    pub fn memory(&self) -> usize {
        self.starts.allocation_size()
    }

    /// Hashes the earlier extents of this length, and says whether there are any.
    fn hash_earlier(&mut self, len: u64) -> bool {
        const DONE: u64 = u64::MAX;
        let Some((archive, extents)) = &mut self.earlier else { return false };
        let first = extents.partition_point(|extent| extent.0 < len);
        let found = extents.get(first).is_some_and(|extent| extent.0 == len);
        for (_, start) in extents[first..].iter_mut().take_while(|extent| extent.0 == len && extent.1 != DONE)
        {
            let left = Extent::new(std::mem::replace(start, DONE), len);
            // A damaged file is no twin: the new one is then stored.
            let digest = crate::archive::reader::with_reader(|reader| {
                Digester::of(&mut Stored { archive, reader, left })
            });
            if let Ok((digest, _)) = digest {
                self.starts.entry(digest).or_insert(left.start);
            }
        }
        found
    }
}

/// A range of an archive's text.
struct Stored<'a> {
    archive: &'a Archive,
    reader: &'a mut Reader,
    left: Extent,
}

impl Stored<'_> {
    fn advance(&mut self, len: u64) {
        self.left = Extent { start: self.left.start + len, len: self.left.len - len };
    }
}

impl Read for Stored<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = self.left.len.min(buffer.len() as u64);
        self.reader.read(&self.archive.store, self.left.start, &mut buffer[..len as usize])?;
        self.advance(len);
        Ok(len as usize)
    }
}

impl Content for Stored<'_> {
    fn skip_zeros(&mut self) -> std::io::Result<u64> {
        if self.left.len < PIECE as u64 {
            return Ok(0);
        }
        let head = self.archive.store.block_at(self.left.start)?.row.head;
        let hole =
            if head.coding == crate::block::head::Coding::Hole { head.end() - self.left.start } else { 0 };
        let len = hole.min(self.left.len) / PIECE as u64 * PIECE as u64;
        self.advance(len);
        Ok(len)
    }
}
