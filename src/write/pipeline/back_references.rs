//! Finds long repeats of earlier blocks, at any distance, so that they can be stored as back-references.
//!
//! The text is cut into content-defined chunks of about 500 bytes, at the end of a line if one is near. The
//! strong hash of every stored chunk goes into a log. A run of new chunks whose hashes are consecutive in the
//! log is a repeat. The log is a ring buffer, so memory is bounded, and the earlier text itself is not kept.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use hashbrown::HashMap;
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

use crate::codec::bits::huge::prefetch;
use crate::codec::bits::mix::random_word;
use crate::codec::encode::coder::Draft;
use crate::codec::encode::table::Table;
use crate::codec::head::{BackReference, MIN_REFERENCE_LEN};
use crate::util::parallel;

const MIN_CHUNK: usize = 192;
const MAX_CHUNK: usize = 4096;
/// Beyond the minimum length, each byte ends the chunk with a probability of 1 in 2^`CUT_BITS`.
const CUT_BITS: u32 = 8;
/// A chunk is extended by up to this many bytes to reach the end of its line.
const LINE_REACH: usize = 256;

/// The table of the gear hash: a random word for each byte value.
static GEAR: [u64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 {
        table[i] = random_word(i as u64);
        i += 1;
    }
    table
};

/// This many blocks at a time are cut into chunks, in parallel.
const BATCH: usize = 512;

/// A chunk's hash. The CRC selects a slot, so that the archive is the same in every run. The tag is POLYVAL
/// with a random key, so for any input, two different chunks share a tag with a probability below 2^-119.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Hash {
    crc: u32,
    tag: [u8; 16],
}

/// A chunk that is stored as literal text.
#[derive(Clone, Copy)]
struct LogEntry {
    hash: Hash,
    /// Whether the chunk directly follows the previous entry's chunk, in the same block.
    follows: bool,
    /// The number of its block, modulo 2^16.
    block: u16,
    start: u64,
}

/// A chunk's hash and its range in its block.
type HashedChunk = (Hash, Range<usize>);

/// A run of repeated chunks, which may become a back-reference.
struct Run {
    chunks: Range<usize>,
    at: usize,
    len: usize,
    target: u64,
    block: u16,
}

/// Remembers the chunks of earlier blocks, and finds them in later ones.
pub struct RepeatFinder {
    keyed: Polyval,
    min_share: usize,
    block: u16,
    capacity: usize,
    log: Table<LogEntry>,
    next: usize,
    /// A hash table of positions in the log. A slot may be stale, so every hit is checked against the log.
    slots: Table<[u32; 2]>,
}

/// The length of the chunk that `text` starts with.
fn chunk_len(text: &[u8]) -> usize {
    let text = &text[..text.len().min(MAX_CHUNK)];
    let roll = |hash: u64, &byte: &u8| (hash << 1).wrapping_add(GEAR[usize::from(byte)]);
    let Some((head, tail)) = text.split_at_checked(MIN_CHUNK) else { return text.len() };
    let mut hash = head[MIN_CHUNK - 64..].iter().fold(0, roll);
    let cut = tail.iter().position(|byte| {
        hash = roll(hash, byte);
        hash >> (64 - CUT_BITS) == 0
    });
    let Some(cut) = cut.map(|cut| MIN_CHUNK + cut) else {
        return memchr::memrchr(b'\n', tail)
            .filter(|_| text.len() == MAX_CHUNK)
            .map_or(text.len(), |end| MIN_CHUNK + end + 1);
    };
    cut + memchr::memchr(b'\n', &text[cut..text.len().min(cut + LINE_REACH)]).unwrap_or(0) + 1
}

impl RepeatFinder {
    /// A finder that remembers the last `capacity` chunks, at about 40 bytes each. A block refers back to two
    /// adjacent earlier blocks only if they supply `min_share` 256ths of it.
    pub fn new(capacity: usize, min_share: usize) -> RepeatFinder {
        let key = [0u8, 1].map(|half| RandomState::new().hash_one(half).to_le_bytes());
        let keyed = Polyval::new(key.as_flattened().try_into().expect("sixteen bytes"));
        RepeatFinder {
            keyed,
            min_share,
            block: 0,
            capacity,
            log: Table::default(),
            next: 0,
            slots: Table::filled([0; 2], 256),
        }
    }

    fn slot(&self, hash: &Hash) -> usize {
        ((u64::from(hash.crc) * self.slots.len() as u64) >> 32) as usize
    }

    fn find(&self, hash: &Hash) -> Option<usize> {
        let holds = |&index: &usize| self.log.get(index).is_some_and(|logged| logged.hash == *hash);
        self.slots[self.slot(hash)].map(|index| index as usize).into_iter().find(holds)
    }

    fn index(&mut self, index: usize) {
        let slot = self.slot(&self.log[index].hash);
        self.slots[slot] = [index as u32, self.slots[slot][0]];
    }

    fn remember(&mut self, logged: LogEntry) {
        if self.log.len() < self.capacity {
            if self.log.len() == self.slots.len() {
                self.slots = Table::filled([0; 2], (4 * self.log.len()).min(self.capacity));
                for index in 0..self.log.len() {
                    self.index(index);
                }
                let mut log = Table::with_capacity(self.slots.len());
                log.extend_from_slice(&self.log);
                self.log = log;
            }
            self.log.push(logged);
        }
        self.log[self.next] = logged;
        self.index(self.next);
        self.next = (self.next + 1) % self.capacity;
    }

    /// Finds the back-references of the blocks that have none yet, and remembers their literal text.
    pub fn find_back_references<'d>(&mut self, drafts: impl Iterator<Item = &'d mut Draft>, threads: usize) {
        let mut drafts: Vec<_> =
            drafts.filter(|draft| draft.back_references.is_empty() && self.capacity > 0).collect();
        for drafts in drafts.chunks_mut(BATCH) {
            let chunks = parallel::map(threads, drafts.iter(), |(), draft| self.chunks(&draft.text));
            for (draft, chunks) in drafts.iter_mut().zip(chunks) {
                draft.back_references = self.back_references(draft.start, draft.text.len(), &chunks);
            }
        }
    }

    fn chunks(&self, text: &[u8]) -> Vec<HashedChunk> {
        let mut chunks = Vec::with_capacity(text.len() / 400);
        let mut at = 0;
        while at < text.len() {
            let chunk = &text[at..at + chunk_len(&text[at..])];
            let mut keyed = self.keyed.clone();
            keyed.update_padded(chunk);
            keyed.update_padded(&chunk.len().to_le_bytes());
            chunks.push((
                Hash { crc: crc32fast::hash(chunk), tag: keyed.finalize().into() },
                at..at + chunk.len(),
            ));
            at += chunk.len();
        }
        chunks
    }

    fn back_references(
        &mut self,
        start: u64,
        block_len: usize,
        chunks: &[HashedChunk],
    ) -> Vec<BackReference> {
        for (hash, _) in chunks {
            prefetch(&self.slots, self.slot(hash));
        }
        for (hash, _) in chunks {
            for index in self.slots[self.slot(hash)] {
                prefetch(&self.log, index as usize);
            }
        }
        let runs = self.runs(chunks);
        let runs = self.worthwhile(runs, block_len);

        self.block = self.block.wrapping_add(1);
        let mut back_references = Vec::with_capacity(runs.len());
        let mut copied = 0;
        let mut next = 0;
        for run in runs {
            self.remember_all(start, &chunks[next..run.chunks.start]);
            back_references.push(BackReference {
                at: run.at,
                len: run.len,
                target: run.target,
                literal_before: run.at - copied,
            });
            copied += run.len;
            next = run.chunks.end;
        }
        self.remember_all(start, &chunks[next..]);
        back_references
    }

    fn remember_all(&mut self, start: u64, chunks: &[HashedChunk]) {
        for (i, (hash, range)) in chunks.iter().enumerate() {
            self.remember(LogEntry {
                hash: *hash,
                follows: i > 0,
                block: self.block,
                start: start + range.start as u64,
            });
        }
    }

    /// The runs of chunks that are consecutive in the log and long enough for a back-reference.
    fn runs(&self, chunks: &[HashedChunk]) -> Vec<Run> {
        let mut runs = Vec::new();
        let mut i = 0;
        while let Some((hash, range)) = chunks.get(i) {
            i += 1;
            let Some(first) = self.find(hash) else { continue };
            // The entry at `next` is the oldest in the ring, so it does not continue the newest.
            let later = (first + 1..self.log.len())
                .take_while(|&index| index != self.next)
                .map(|index| &self.log[index]);
            let more =
                later.zip(&chunks[i..]).take_while(|(old, new)| old.follows && old.hash == new.0).count();
            let len = chunks[i - 1 + more].1.end - range.start;
            let LogEntry { block, start, .. } = self.log[first];
            if len >= MIN_REFERENCE_LEN {
                runs.push(Run { chunks: i - 1..i + more, at: range.start, len, target: start, block });
                i += more;
            }
        }
        runs
    }

    /// Keeps the runs that are worth a back-reference. A reader must decode every block that is referred to,
    /// which pays only if that block supplies a large enough share of the new one.
    fn worthwhile(&self, mut runs: Vec<Run>, block_len: usize) -> Vec<Run> {
        let mut supplies: HashMap<u16, usize> = HashMap::new();
        for run in &runs {
            *supplies.entry(run.block).or_default() += run.len;
        }
        let supply = |block: u16| supplies.get(&block).copied().unwrap_or(0) * 256;
        // A block-sized repeat usually straddles two earlier blocks, so adjacent blocks are counted together.
        let supplies_enough =
            |first: u16| supply(first) + supply(first.wrapping_add(1)) >= block_len * self.min_share;
        runs.retain(|run| supplies_enough(run.block) || supplies_enough(run.block.wrapping_sub(1)));
        runs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edited_text_is_mostly_back_references_to_equal_bytes() {
        let mut rng = fastrand::Rng::with_seed(7);
        let first: Vec<u8> =
            (0..200_000).map(|_| if rng.u8(..40) == 0 { b'\n' } else { rng.lowercase() as u8 }).collect();
        let mut second = first.clone();
        second.splice(50_000..50_010, *b"an edit");
        for capacity in [150, 10_000] {
            let mut finder = RepeatFinder::new(capacity, 32);
            let mut drafts = [(0, &first), (200_000, &second)].map(|(start, text)| Draft {
                start,
                text: text.clone(),
                back_references: Vec::new(),
            });
            finder.find_back_references(drafts.iter_mut(), 2);
            assert!(drafts[0].back_references.is_empty());
            let back_references = &drafts[1].back_references;
            assert!(back_references.iter().all(|reference| second[reference.at..][..reference.len]
                == first[reference.target as usize..][..reference.len]));
            let copied: usize = back_references.iter().map(|reference| reference.len).sum();
            assert!(copied > if capacity == 150 { 40_000 } else { 197_000 }, "{copied}");
        }
    }
}
