//! Decides which ranges to request from a server, and keeps the latest responses in memory.
//!
//! A read that misses requests at least 64 KiB. Anything further ahead is fetched only when a reader
//! prefetches it. Eviction is LRU.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use crate::error::Result;
use crate::util::ranges;

/// A request costs a round trip, and beside that this much data is nearly free.
pub const MIN_REQUEST: u64 = 64 << 10;
const MAX_REQUEST: u64 = 4 << 20;
/// Prefetching makes no longer request than this, so that several connections share the work.
const MAX_PREFETCH_REQUEST: u64 = 2 << 20;
/// Prefetched ranges with a gap of at most this between them are requested as one.
const MAX_GAP: u64 = 16 << 10;
/// The most bytes that one archive keeps.
pub const CAPACITY: u64 = 40 << 20;
/// No response counts for less than this, which bounds their number.
const MIN_WEIGHT: u64 = 16 << 10;
/// Once all the archives of a process keep this much, each evicts what has been read, down to
/// [`MIN_CAPACITY`].
const PROCESS_CAPACITY: u64 = 128 << 20;
const MIN_CAPACITY: u64 = 4 << 20;
static PROCESS_WEIGHT: AtomicU64 = AtomicU64::new(0);
/// The first read near the end requests this fraction of the archive, which seldom misses any of the root.
const TAIL_FRACTION: u64 = 200;

/// The response to one request. The first thread that needs it fetches it, and any others wait.
pub struct Response {
    pub range: Range<u64>,
    pub bytes: OnceLock<Result<Vec<u8>>>,
}

fn weight(range: &Range<u64>) -> u64 {
    (range.end - range.start).max(MIN_WEIGHT)
}

struct Entry {
    response: Arc<Response>,
    last_used: u64,
    has_been_read: bool,
}

/// Responses whose ranges do not overlap, including those that have not arrived yet.
pub struct Responses {
    file_len: u64,
    by_start: BTreeMap<u64, Entry>,
    pub weight: u64,
    clock: u64,
    /// The prefetched responses that no background thread has started on.
    pub to_fetch: VecDeque<Weak<Response>>,
}

impl Responses {
    /// For a file of `file_len` bytes that starts with `head`.
    pub fn new(head: &[u8], file_len: u64) -> Responses {
        let mut responses =
            Responses { file_len, by_start: BTreeMap::new(), weight: 0, clock: 0, to_fetch: VecDeque::new() };
        let head_len = head.len() as u64;
        responses.insert(0..head_len).bytes.get_or_init(|| Ok(head.to_vec()));
        if file_len > head_len {
            let tail = (file_len / TAIL_FRACTION).clamp(MIN_REQUEST, MAX_PREFETCH_REQUEST);
            responses.insert(file_len - tail.min(file_len - head_len)..file_len);
        }
        responses
    }

    fn insert(&mut self, range: Range<u64>) -> Arc<Response> {
        self.weight += weight(&range);
        PROCESS_WEIGHT.fetch_add(weight(&range), Relaxed);
        while self.weight > CAPACITY && self.evict(|_| true) {}
        while self.weight > MIN_CAPACITY
            && PROCESS_WEIGHT.load(Relaxed) > PROCESS_CAPACITY
            && self.evict(|entry| entry.has_been_read)
        {}
        self.clock += 1;
        let response = Arc::new(Response { range, bytes: OnceLock::new() });
        let entry = Entry { response: Arc::clone(&response), last_used: self.clock, has_been_read: false };
        self.by_start.insert(response.range.start, entry);
        response
    }

    /// Evicts the least recently used entry that `may_go` accepts, and returns whether there was one.
    fn evict(&mut self, may_go: impl Fn(&&Entry) -> bool) -> bool {
        let oldest = self.by_start.values().filter(may_go).min_by_key(|entry| entry.last_used);
        oldest.map(|entry| Arc::clone(&entry.response)).inspect(|response| self.remove(response)).is_some()
    }

    pub fn remove(&mut self, response: &Arc<Response>) {
        let start = response.range.start;
        if self.by_start.get(&start).is_some_and(|entry| Arc::ptr_eq(&entry.response, response)) {
            self.by_start.remove(&start);
            self.weight -= weight(&response.range);
            PROCESS_WEIGHT.fetch_sub(weight(&response.range), Relaxed);
        }
    }

    /// Drops the responses that overlap `range`, so that the next read fetches it again.
    pub fn forget(&mut self, range: Range<u64>) {
        let before_end = self.by_start.range(..range.end).rev().map(|(_, entry)| Arc::clone(&entry.response));
        let overlapping: Vec<_> =
            before_end.take_while(|response| response.range.end > range.start).collect();
        for response in &overlapping {
            self.remove(response);
        }
    }

    /// The entry that holds the byte at `offset`, which counts as used.
    fn touch(&mut self, offset: u64) -> Option<&mut Entry> {
        let (_, entry) = self.by_start.range_mut(..=offset).next_back()?;
        if offset >= entry.response.range.end {
            return None;
        }
        self.clock += 1;
        entry.last_used = self.clock;
        Some(entry)
    }

    /// The response that holds the first of the `wanted` bytes.
    pub fn covering(&mut self, wanted: Range<u64>) -> Arc<Response> {
        if self.touch(wanted.start).is_none() {
            let len = (wanted.end - wanted.start).clamp(MIN_REQUEST, MAX_REQUEST);
            self.insert(wanted.start..self.gap_end(wanted.start).min(wanted.start + len));
        }
        let entry = self.touch(wanted.start).expect("it has been found or inserted");
        entry.has_been_read = true;
        Arc::clone(&entry.response)
    }

    /// Queues the missing parts of `ranges` for the background threads, up to half of the capacity.
    pub fn prefetch(&mut self, ranges: impl Iterator<Item = Range<u64>>) {
        let mut budget = CAPACITY / 2;
        let fits = |range: &Range<u64>| {
            budget = budget.saturating_sub(weight(range));
            budget > 0
        };
        let mut ranges: Vec<_> = ranges.filter(|range| range.end <= self.file_len).take_while(fits).collect();
        ranges::join(&mut ranges, MAX_GAP);
        for Range { start: mut at, end } in ranges {
            while at < end {
                if let Some(entry) = self.touch(at) {
                    at = entry.response.range.end;
                    continue;
                }
                let response = self.insert(at..self.gap_end(at).min(at + MAX_PREFETCH_REQUEST).min(end));
                self.to_fetch.push_back(Arc::downgrade(&response));
                at = response.range.end;
            }
        }
    }

    /// Where the next response after `at` starts.
    fn gap_end(&self, at: u64) -> u64 {
        self.by_start.range(at..).next().map_or(self.file_len, |(&start, _)| start)
    }
}

impl Drop for Responses {
    fn drop(&mut self) {
        PROCESS_WEIGHT.fetch_sub(self.weight, Relaxed);
    }
}
