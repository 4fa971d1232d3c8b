//! Finds long repeats of earlier blocks, at any distance.
//!
//! Text is cut into chunks of some 500 bytes where its content says so, at a line's end where there
//! is one near. A run of chunks whose strong hashes follow each other in the log of stored chunks
//! is a copy. The log is a ring, so memory is bounded and the earlier text need not be kept.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use hashbrown::HashMap;
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

use crate::codec::bits::huge::prefetch;
use crate::codec::bits::mix::random_word;
use crate::codec::encode::coder::Draft;
use crate::codec::encode::table::Table;
use crate::codec::head::{Copy, MIN_COPY_LEN};
use crate::util::parallel;

const MIN_CHUNK: usize = 192;
const MAX_CHUNK: usize = 4096;
/// After the minimum, a chunk ends at one byte in 2^this.
const CUT_BITS: u32 = 8;
/// How far a chunk is stretched to reach the end of its line.
const LINE_REACH: usize = 256;

/// A random word for each byte.
static GEAR: [u64; 256] = {
    let (mut table, mut i) = ([0; 256], 0);
    while i < 256 {
        table[i] = random_word(i as u64);
        i += 1;
    }
    table
};

/// Blocks are cut into chunks this many at a time, on all threads.
const BATCH: usize = 512;

/// The CRC chooses a slot, so that the archive is the same in every run. The tag is POLYVAL under a key
/// drawn at random: whatever the input, two chunks that differ share one less often than once in 2^119.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Hash {
    crc: u32,
    tag: [u8; 16],
}

#[derive(Clone, Copy)]
struct LogEntry {
    hash: Hash,
    /// Whether it goes on from the chunk before it, in the same block.
    follows: bool,
    /// Tells its block from those near it.
    block: u16,
    start: u64,
}

type HashedChunk = (Hash, Range<usize>);

/// A possible copy.
struct Run {
    chunks: Range<usize>,
    at: usize,
    len: usize,
    source: u64,
    block: u16,
}

pub struct RepeatFinder {
    keyed: Polyval,
    min_share: usize,
    block: u16,
    capacity: usize,
    log: Table<LogEntry>,
    next: usize,
    /// Indexes into the log by hash. A slot may be stale, so the log has the last word.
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
    /// Remembers the last `capacity` chunks, at about 40 bytes each. Two earlier blocks in a row
    /// are copied from if they supply `min_share` 256ths of a block.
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

    /// Finds the copies in blocks that have none yet. Their other text is remembered.
    pub fn find_back_references<'d>(&mut self, drafts: impl Iterator<Item = &'d mut Draft>, threads: usize) {
        let mut drafts: Vec<_> =
            drafts.filter(|draft| draft.copies.is_empty() && self.capacity > 0).collect();
        for drafts in drafts.chunks_mut(BATCH) {
            let chunks = parallel::map(threads, drafts.iter(), |(), draft| self.chunks(&draft.text));
            for (draft, chunks) in drafts.iter_mut().zip(chunks) {
                draft.copies = self.back_references(draft.start, draft.text.len(), &chunks);
            }
        }
    }

    fn chunks(&self, text: &[u8]) -> Vec<HashedChunk> {
        let (mut chunks, mut at) = (Vec::with_capacity(text.len() / 400), 0);
        while at < text.len() {
            let (chunk, mut keyed) = (&text[at..at + chunk_len(&text[at..])], self.keyed.clone());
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

    fn back_references(&mut self, start: u64, block_len: usize, chunks: &[HashedChunk]) -> Vec<Copy> {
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
        let (mut copies, mut copied, mut next) = (Vec::with_capacity(runs.len()), 0, 0);
        for run in runs {
            self.remember_all(start, &chunks[next..run.chunks.start]);
            copies.push(Copy { at: run.at, len: run.len, source: run.source, own_before: run.at - copied });
            (copied, next) = (copied + run.len, run.chunks.end);
        }
        self.remember_all(start, &chunks[next..]);
        copies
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

    /// The runs of chunks that stand in the log, one after another, and are long enough.
    fn runs(&self, chunks: &[HashedChunk]) -> Vec<Run> {
        let (mut runs, mut i) = (Vec::new(), 0);
        while let Some((hash, range)) = chunks.get(i) {
            i += 1;
            let Some(first) = self.find(hash) else { continue };
            // The slot at `next` is the ring's oldest, and does not follow the newest.
            let later = (first + 1..self.log.len())
                .take_while(|&index| index != self.next)
                .map(|index| &self.log[index]);
            let more =
                later.zip(&chunks[i..]).take_while(|(old, new)| old.follows && old.hash == new.0).count();
            let (len, LogEntry { block, start, .. }) =
                (chunks[i - 1 + more].1.end - range.start, self.log[first]);
            if len >= MIN_COPY_LEN {
                runs.push(Run { chunks: i - 1..i + more, at: range.start, len, source: start, block });
                i += more;
            }
        }
        runs
    }

    /// A reader must open each block that copies come from. That is worth it only for blocks that
    /// supply a good share.
    fn worthwhile(&self, mut runs: Vec<Run>, block_len: usize) -> Vec<Run> {
        let mut supplies: HashMap<u16, usize> = HashMap::new();
        for run in &runs {
            *supplies.entry(run.block).or_default() += run.len;
        }
        let supply = |block: u16| supplies.get(&block).copied().unwrap_or(0) * 256;
        // A repeat as long as a block seldom starts where a block did, so two count as one.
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
    fn an_edited_text_is_mostly_copies_of_the_right_bytes() {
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
                copies: Vec::new(),
            });
            finder.find_back_references(drafts.iter_mut(), 2);
            assert!(drafts[0].copies.is_empty());
            let copies = &drafts[1].copies;
            assert!(
                copies
                    .iter()
                    .all(|copy| second[copy.at..][..copy.len] == first[copy.source as usize..][..copy.len])
            );
            let copied: usize = copies.iter().map(|copy| copy.len).sum();
            assert!(copied > if capacity == 150 { 40_000 } else { 197_000 }, "{copied}");
        }
    }
}
