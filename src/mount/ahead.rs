//! Detects sequential readers of the mount, and decodes blocks ahead of them into the archive's cache.
//!
//! This is the only place that has to detect sequential access, because FUSE requests do not say how a
//! program will read. Order is judged by offsets in the archive's text and not in a file, so a walk over many
//! small files counts too. The kernel's own read-ahead stops at the end of each file, and at 128 KiB.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use crate::codec::head::Coding;
use crate::error::Result;
use crate::read::cache::{Cached, Key};
use crate::read::cursor::Cursor;
use crate::read::prefetch::{LEAD_FACTOR, Prefetcher};
use crate::read::{Archive, BlockRef};
use crate::util::parallel::lock;

/// How many sequential readers are tracked at once.
const STREAMS: usize = 8;
/// A read this close to the end of a stream continues it, since requests overtake each other and programs
/// skip files.
const MAX_GAP: u64 = 256 << 10;
/// A stream counts as sequential once it has read this much.
const SEQUENTIAL_AFTER: u64 = 256 << 10;
/// Blocks are decoded as far ahead as the stream has read, up to this.
const MAX_LEAD: u64 = 1 << 20;

#[derive(Default)]
struct Stream {
    /// The furthest offset that it has read to.
    end: u64,
    bytes_read: u64,
    /// The workers have been asked for the text before this offset.
    queued_to: u64,
    prefetcher: Arc<Mutex<Prefetcher>>,
}

/// Work for a background thread.
struct Job {
    decode: Range<u64>,
    /// The offset of the text that the source should prefetch up to.
    prefetch_to: u64,
    prefetcher: Arc<Mutex<Prefetcher>>,
}

/// All the text of a block.
struct DecodedBlock(Vec<u8>);

impl Cached for DecodedBlock {
    fn memory(&self) -> usize {
        self.0.len()
    }
}

#[derive(Default)]
struct State {
    /// The most recently used first.
    streams: [Stream; STREAMS],
    jobs: VecDeque<Job>,
}

pub struct Ahead {
    archive: Archive,
    /// Each stream's share of the cache's budget for blocks. It bounds the lead, and the size of a cached
    /// block.
    stream_budget: u64,
    state: Mutex<State>,
    job_added: Condvar,
}

impl Ahead {
    pub fn new(archive: Archive) -> Ahead {
        let stream_budget = archive.cache().block_budget() / STREAMS as u64;
        Ahead { archive, stream_budget, state: Mutex::default(), job_added: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Fills `out` with the text from `offset` on.
    pub fn read(&self, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        let archive = &self.archive;
        let is_sequential = self.track(offset..offset + out.len() as u64);
        archive.with_range_reader(move |reader| {
            if !is_sequential {
                return reader.read(archive, offset, out);
            }
            while !out.is_empty() {
                let block = archive.block_at(offset)?;
                let at = offset - block.row.head.start;
                let part;
                (part, out) = out.split_at_mut((block.row.head.len - at).min(out.len() as u64) as usize);
                // If some of the block is damaged, the range that is wanted may still be intact.
                match self.decoded(&block, |text| reader.read_in(archive, &block, 0, text)) {
                    Ok(Some(decoded)) => part.copy_from_slice(&decoded.0[at as usize..][..part.len()]),
                    Ok(None) | Err(_) => reader.read_in(archive, &block, at, part)?,
                }
                offset += part.len() as u64;
            }
            Ok(())
        })
    }

    /// Records a read, and returns whether it belongs to a sequential stream.
    fn track(&self, read: Range<u64>) -> bool {
        let mut state = self.state();
        let found = state.streams.iter().position(|stream| stream.end.abs_diff(read.start) <= MAX_GAP);
        state.streams[..=found.unwrap_or(STREAMS - 1)].rotate_right(1);
        let stream = &mut state.streams[0];
        if found.is_none() {
            (stream.end, stream.bytes_read, stream.queued_to) = (0, 0, 0);
        }
        // Only progress counts, so that reads which stay in one place never start the workers.
        stream.bytes_read += read.end.saturating_sub(stream.end.max(read.start));
        stream.end = stream.end.max(read.end);
        if stream.bytes_read < SEQUENTIAL_AFTER {
            return false;
        }
        let lead = stream.bytes_read.min(MAX_LEAD).min(self.stream_budget);
        // Queueing half of the lead at a time saves wake-ups.
        if stream.queued_to < stream.end + lead / 2 {
            let job = Job {
                decode: stream.queued_to.max(stream.end)..stream.end + lead,
                prefetch_to: stream.end.saturating_add(stream.bytes_read.saturating_mul(LEAD_FACTOR)),
                prefetcher: Arc::clone(&stream.prefetcher),
            };
            stream.queued_to = job.decode.end;
            if state.jobs.len() == STREAMS {
                state.jobs.pop_front();
            }
            state.jobs.push_back(job);
            drop(state);
            self.job_added.notify_one();
        }
        true
    }

    /// A block's text from the cache, where `decode` puts it if it is missing. Holes and large blocks are not
    /// cached, and give `None`.
    fn decoded(
        &self,
        block: &BlockRef,
        decode: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<Option<Arc<DecodedBlock>>> {
        if block.row.head.coding == Coding::Hole || block.row.head.len > self.stream_budget {
            return Ok(None);
        }
        let load = || {
            let mut text = vec![0; block.row.head.len as usize];
            decode(&mut text).map(|()| DecodedBlock(text))
        };
        self.archive.cache().get_or_load(self.key(block.number), load).map(Some)
    }

    fn key(&self, block: u64) -> Key {
        Key::BlockText { archive: self.archive.id(), block }
    }

    /// Runs jobs for as long as the process lives.
    pub fn work(&self) -> ! {
        let mut cursor = Cursor::default();
        loop {
            drop(self.job_added.wait_while(self.state(), |state| state.jobs.is_empty()));
            self.run_job(&mut cursor);
        }
    }

    fn run_job(&self, cursor: &mut Cursor) {
        let Some(Job { decode, prefetch_to, prefetcher }) = self.state().jobs.pop_front() else { return };
        let archive = &self.archive;
        let mut offset = decode.start;
        // The first block may start before the range.
        cursor.plan(decode.start.saturating_sub(self.stream_budget)..decode.end);
        // Damage and the end of the text both stop the job. The reader reports damage when it gets there.
        while offset < decode.end
            && let Ok(block) = archive.block_at(offset)
        {
            if offset == decode.start {
                lock(&prefetcher).advance(archive, &block, prefetch_to);
            }
            if self.decoded(&block, |text| cursor.read(archive, block.row.head.start, text)).is_err() {
                break;
            }
            offset = block.row.head.end();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Kind, Metadata};

    const BLOCK: usize = 128 << 10;

    #[test]
    fn blocks_are_decoded_ahead_only_of_sequential_reads_and_within_the_budget() {
        let mut text = vec![0; 20 << 20];
        fastrand::Rng::with_seed(1).fill(&mut text);
        let add = |writer: &mut crate::Writer| writer.add_file("f", &Metadata::new(Kind::File), &text[..]);
        let ahead = Ahead::new(crate::mount::tests::archive(BLOCK as u64, add));
        let cache = ahead.archive.cache();
        let mut cursor = Cursor::default();
        let mut read = |start: usize, len: usize| {
            let mut bytes = vec![0; len.min(text.len() - start)];
            ahead.read(start as u64, &mut bytes).unwrap();
            assert!(bytes == text[start..][..bytes.len()]);
            ahead.run_job(&mut cursor);
        };
        let mut rng = fastrand::Rng::with_seed(2);
        (0..300).for_each(|_| read(rng.usize(..text.len()), 4096));
        assert_eq!(cache.weight(), 0);

        for start in (0..text.len()).step_by(50_000) {
            assert!(start < 1 << 20 || cache.contains(ahead.key((start / BLOCK) as u64)), "{start}");
            read(start, 50_000);
            // Another reader in between does not interrupt the stream.
            read(rng.usize(..text.len()), 1);
            assert!(cache.weight() <= cache.block_budget());
        }
    }
}
