//! Finds the files of the archive being appended to by their contents, through the index's hash pages.

use std::cmp::Reverse;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use crate::codec::head::Coding;
use crate::format::hashes::{self, Fingerprint, MIN_WITH_START};
use crate::format::record::Extent;
use crate::read::Archive;
use crate::util::progress::Progress;
use crate::write::contents::content::{Content, PIECE_LEN};
use crate::write::contents::digest::{Digest, Digester};

/// How many decoded hash pages are cached. Each takes up to 8 KiB.
const CACHED_PAGES: usize = 1024;
/// The budget of the cache of [`Candidates`], counted in files. Each takes up to about 100 bytes.
const CACHED_CANDIDATES: u64 = 128 << 10;
/// No item counts as more than this, so that even the largest is cached. Otherwise it would be computed
/// again for every new file.
const MAX_ITEM_WEIGHT: u64 = CACHED_CANDIDATES / 4;

/// A row of a hash page: a key, and an entry's number in its tier.
type HashRow = (u32, u32);
/// A truncated BLAKE3 hash.
type ShortHash = [u8; 16];

/// The archive's files that agree with a new file in all the parts that have been compared so far.
#[derive(Clone)]
pub struct Candidates {
    /// A hash of all the comparisons that selected these files, so it identifies the set.
    id: ShortHash,
    /// Distinct extents, longest first.
    pub extents: Arc<[Extent]>,
}

/// What a cached partition of files depends on.
#[derive(PartialEq, Eq, Hash)]
enum PartitionKey {
    /// All files with this start key, as one class.
    StartKey(u32),
    /// The [`Candidates`] with this id, classified by their 64 KiB at this offset.
    Contents(ShortHash, u64),
}

/// Files, grouped by a hash that they have in common.
type Partition = HashMap<ShortHash, Arc<[Extent]>>;

#[derive(Clone)]
struct FileCount;

impl Weighter<PartitionKey, Partition> for FileCount {
    fn weight(&self, _: &PartitionKey, partition: &Partition) -> u64 {
        let files: usize = partition.values().map(|extents| extents.len()).sum();
        (files as u64 + 1).min(MAX_ITEM_WEIGHT)
    }
}

/// Looks up files in the archive being appended to. Damage is never an error here: a file that cannot be
/// read is not found, so the new file is stored in full.
pub struct StoredFiles {
    pub archive: Archive,
    /// Keyed by the tier's number and the page's number in it.
    pages: Cache<(usize, usize), Vec<HashRow>>,
    /// A tier of format version 1 has no hash pages, so its rows are computed on first use. Only the lowest
    /// tier can be of that version.
    version_1_rows: Option<Vec<HashRow>>,
    /// The lengths for which [`StoredFiles::take_unhashed`] has returned files.
    taken_lengths: HashSet<u64>,
    partitions: Cache<PartitionKey, Partition, FileCount>,
}

impl StoredFiles {
    pub fn new(archive: Archive) -> StoredFiles {
        StoredFiles {
            archive,
            pages: Cache::new(CACHED_PAGES),
            version_1_rows: None,
            taken_lengths: HashSet::new(),
            partitions: Cache::with_weighter(CACHED_CANDIDATES, FileCount),
        }
    }

    /// Returns all the files that the hash pages list under `key`, from the newest tier to the oldest.
    fn files(&mut self, key: u32) -> impl Iterator<Item = (Extent, Option<Fingerprint>)> + use<> {
        let archive = self.archive.clone();
        let mut ids = Vec::new();
        for (number, tier) in archive.index().tiers.iter().enumerate().rev() {
            let mut add = |rows: &[HashRow]| {
                let first = rows.partition_point(|row| row.0 < key);
                let matching = rows[first..].iter().take_while(|row| row.0 == key);
                ids.extend(matching.map(|row| tier.first_id + u64::from(row.1)));
            };
            if tier.version == 1 {
                add(self.version_1_rows.get_or_insert_with(|| {
                    let nodes = tier.nodes(archive.source(), archive.text_len()).flatten();
                    let mut rows: Vec<_> = nodes
                        .filter(|(_, node)| node.extent.len > 0)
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
                if let Ok(Some(rows)) = self.pages.get_or_insert_with(&(number, page), read) {
                    add(rows);
                }
            }
        }
        let entries = ids.into_iter().filter_map(move |id| archive.entry(id).ok());
        entries.map(|entry| (entry.node().extent, entry.node().fingerprint))
    }

    /// Finds a file whose contents have this digest. The file is read back and hashed first, so that good
    /// input is never deduplicated against damaged text.
    pub fn find(&mut self, digest: &Digest) -> Option<Extent> {
        let mut tried = HashSet::new();
        self.files(hashes::key(&digest.hash))
            .filter(|(extent, listed)| extent.len == digest.len && *listed == Some(digest.fingerprint()))
            .map(|(extent, _)| extent)
            .filter(|&extent| tried.insert(extent))
            .find(|&extent| self.digest(extent).is_some_and(|stored| stored.hash == digest.hash))
    }

    /// Returns the files of this length for which the index has no hash. Each is returned only once.
    pub fn take_unhashed(&mut self, len: u64) -> Vec<Extent> {
        if self.taken_lengths.contains(&len) {
            return Vec::new();
        }
        let mut extents: Vec<Extent> = self
            .files(hashes::length_key(len))
            .filter(|(extent, fingerprint)| extent.len == len && fingerprint.is_none())
            .map(|(extent, _)| extent)
            .collect();
        extents.sort_unstable();
        extents.dedup();
        if !extents.is_empty() {
            self.taken_lengths.insert(len);
        }
        extents
    }

    /// Returns all the files of 64 KiB or more that have the same start key as `head`, which means that
    /// they almost certainly share its first 4 KiB. `head` must be at least that long.
    pub fn with_same_start(&mut self, head: &[u8]) -> Option<Candidates> {
        let key = hashes::start_key(head);
        let id = short_hash(&key.to_le_bytes());
        self.class(PartitionKey::StartKey(key), id, |earlier| {
            let extents = earlier.files(key).map(|(extent, _)| extent);
            extents.filter(|extent| extent.len >= MIN_WITH_START).map(|extent| (id, extent)).collect()
        })
    }

    /// Returns those `candidates` that hold `bytes` at `offset`. `bytes` must be 64 KiB long, or else be the
    /// end of the file.
    ///
    /// This reads 64 KiB of every candidate. The hashes are cached, so many new files that share a header
    /// with many old ones cause one such pass, and not one for each new file.
    pub fn narrow(
        &mut self,
        candidates: &Candidates,
        offset: u64,
        bytes: &[u8],
        progress: &Progress,
    ) -> Option<Candidates> {
        let id_of = |bytes: &[u8]| {
            short_hash(&[&candidates.id[..], &offset.to_le_bytes(), &short_hash(bytes)].concat())
        };
        self.class(PartitionKey::Contents(candidates.id, offset), id_of(bytes), |earlier| {
            let mut extents = candidates.extents.to_vec();
            extents.retain(|extent| extent.len > offset);
            // In storage order, each dictionary is loaded only once.
            extents.sort_unstable();
            let mut buffer = vec![0; PIECE_LEN];
            let classify = |extent: Extent| {
                let old = &mut buffer[..(extent.len - offset).min(PIECE_LEN as u64) as usize];
                earlier
                    .archive
                    .with_cursor(|cursor| cursor.read(&earlier.archive, extent.start + offset, old))
                    .ok()?;
                Some((id_of(old), extent))
            };
            extents
                .into_iter()
                .take_while(|_| progress.check_cancelled().is_ok())
                .filter_map(classify)
                .collect()
        })
    }

    /// Returns the class `id` of a partition. If the partition is not cached, `classify` lists its files,
    /// each with the id of its class.
    fn class(
        &mut self,
        key: PartitionKey,
        id: ShortHash,
        classify: impl FnOnce(&mut StoredFiles) -> Vec<(ShortHash, Extent)>,
    ) -> Option<Candidates> {
        let lookup = |partition: &Partition| Some(Candidates { id, extents: partition.get(&id)?.clone() });
        if let Some(partition) = self.partitions.get(&key) {
            return lookup(partition);
        }
        let mut files = classify(self);
        files.sort_unstable_by_key(|&(id, extent)| (id, Reverse((extent.len, extent.start))));
        files.dedup();
        let classes = files.chunk_by(|a, b| a.0 == b.0);
        let partition =
            classes.map(|class| (class[0].0, class.iter().map(|file| file.1).collect())).collect();
        let found = lookup(&partition);
        self.partitions.insert(key, partition);
        found
    }

    /// Reads and hashes a stored file. Returns `None` if any of it cannot be read.
    pub fn digest(&self, extent: Extent) -> Option<Digest> {
        Digester::of(&mut StoredFile { archive: &self.archive, rest: extent.range() }).ok()
    }
}

fn short_hash(bytes: &[u8]) -> ShortHash {
    *blake3::hash(bytes).as_bytes().first_chunk().expect("a BLAKE3 hash has 32 bytes")
}

/// Reads a range of an archive's text.
struct StoredFile<'a> {
    archive: &'a Archive,
    rest: Range<u64>,
}

impl Read for StoredFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.rest.end - self.rest.start).min(buffer.len() as u64) as usize;
        self.archive.with_cursor(|cursor| cursor.read(self.archive, self.rest.start, &mut buffer[..len]))?;
        self.rest.start += len as u64;
        Ok(len)
    }
}

impl Content for StoredFile<'_> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        if self.rest.is_empty() {
            return Ok(0);
        }
        let head = self.archive.block_at(self.rest.start)?.row.head;
        let hole =
            if head.coding == Coding::Hole { head.end().min(self.rest.end) - self.rest.start } else { 0 };
        let len = hole / PIECE_LEN as u64 * PIECE_LEN as u64;
        self.rest.start += len;
        Ok(len)
    }
}
