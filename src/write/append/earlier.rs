//! Finds an archive's files by their contents, through its pages of hashes.

use std::io::{self, Read};
use std::ops::Range;

use hashbrown::HashSet;
use quick_cache::unsync::Cache;

use crate::codec::head::Coding;
use crate::format::hashes::{self, Fingerprint, START_LEN};
use crate::format::record::Extent;
use crate::read::Archive;
use crate::read::reader::with_reader;
use crate::write::contents::content::{Content, PIECE};
use crate::write::contents::digest::{Digest, Digester};

const CACHED_PAGES: usize = 1024;
/// The most files that are tried for one hash, or one start.
const MAX_CANDIDATES: usize = 16;

/// Damage only makes it find less: the new file is then stored.
pub struct Earlier {
    pub archive: Archive,
    /// By tier and page.
    pages: Cache<(usize, usize), Vec<(u32, u32)>>,
    /// For a lowest tier of version 1, what its pages of hashes would hold.
    old_rows: Option<Vec<(u32, u32)>>,
    /// The lengths whose files without a hash have been read.
    read_lengths: HashSet<u64>,
}

impl Earlier {
    pub fn new(archive: Archive) -> Earlier {
        Earlier { archive, pages: Cache::new(CACHED_PAGES), old_rows: None, read_lengths: HashSet::new() }
    }

    /// Up to `most` files that have this key, from the newest tier down.
    fn files(&mut self, key: u32, most: usize) -> Vec<(Extent, Option<Fingerprint>)> {
        let (archive, mut ids) = (&self.archive, Vec::new());
        for (number, tier) in archive.index().tiers.iter().enumerate().rev() {
            let mut add = |rows: &[(u32, u32)]| {
                let same =
                    rows[rows.partition_point(|row| row.0 < key)..].iter().take_while(|row| row.0 == key);
                ids.extend(same.take(most - ids.len()).map(|row| tier.first_id + u64::from(row.1)));
                ids.len() < most
            };
            if tier.version == 1 {
                add(self.old_rows.get_or_insert_with(|| {
                    let nodes = tier
                        .nodes(archive.source(), archive.text_len())
                        .flatten()
                        .filter(|(_, node)| node.extent.len > 0);
                    let mut rows: Vec<_> = nodes
                        .map(|(id, node)| (hashes::length_key(node.extent.len), (id - tier.first_id) as u32))
                        .collect();
                    rows.sort_unstable();
                    rows
                }));
            }
            let pages = &tier.entries.hash_pages;
            let first = pages.partition_point(|page| page.2 < key).saturating_sub(1);
            for page in (first..pages.len()).take_while(|&page| pages[page].2 <= key) {
                let read = || tier.hash_page(archive.source(), page);
                if !self
                    .pages
                    .get_or_insert_with(&(number, page), read)
                    .ok()
                    .flatten()
                    .is_some_and(|rows| add(rows))
                {
                    break;
                }
            }
        }
        let entries = ids.into_iter().filter_map(|id| archive.entry(id).ok());
        entries.map(|entry| (entry.node().extent, entry.node().fingerprint)).collect()
    }

    /// A file with these contents. It is read back first, so that no damaged copy stands in for good input.
    pub fn find(&mut self, digest: &Digest) -> Option<Extent> {
        let listed = self.files(hashes::key(&digest.hash), MAX_CANDIDATES).into_iter();
        let mut same =
            listed.filter(|(extent, print)| extent.len == digest.len && *print == Some(digest.fingerprint()));
        same.find_map(|(extent, _)| (self.digest(extent)?.hash == digest.hash).then_some(extent))
    }

    /// The files of this length that have no hash, unless they have been asked for before.
    pub fn unhashed(&mut self, len: u64) -> Vec<Extent> {
        if self.read_lengths.contains(&len) {
            return Vec::new();
        }
        let listed = self.files(hashes::length_key(len), usize::MAX).into_iter();
        let mut extents: Vec<Extent> = listed
            .filter(|(extent, print)| extent.len == len && print.is_none())
            .map(|file| file.0)
            .collect();
        extents.sort_unstable();
        extents.dedup();
        if !extents.is_empty() {
            self.read_lengths.insert(len);
        }
        extents
    }

    /// Files that are likely to start with the [`START_LEN`] bytes that `head` starts with.
    pub fn starting_as(&mut self, head: &[u8]) -> Vec<Extent> {
        let files = self.files(hashes::start_key(head), MAX_CANDIDATES).into_iter();
        files.map(|file| file.0).filter(|extent| extent.len >= START_LEN as u64).collect()
    }

    pub fn digest(&self, extent: Extent) -> Option<Digest> {
        Digester::of(&mut Stored { archive: &self.archive, rest: extent.range() }).ok()
    }
}

/// A range of an archive's text.
struct Stored<'a> {
    archive: &'a Archive,
    rest: Range<u64>,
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
