//! Decides which ranges to request, so that many small reads take few requests, and keeps the latest answers.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use crate::error::Result;
use crate::util::ranges;

/// A request costs a round trip, beside which this much data is free.
pub const MIN_REQUEST: u64 = 64 << 10;
const MAX_REQUEST: u64 = 4 << 20;
pub const CAPACITY: u64 = 40 << 20;
/// With more than this in all the archives of a process, each keeps few pieces that have been read.
const CROWDED: u64 = 128 << 20;
const FEW: u64 = 4 << 20;
static ALL_WEIGHT: AtomicU64 = AtomicU64::new(0);
/// A reader that has come this far in order is led by four times what it has read, up to a limit.
const IN_ORDER: u64 = 256 << 10;
const MAX_LEAD: u64 = 16 << 20;
/// Requests that nobody waits for yet are no longer than this, so that several connections share them.
const AHEAD_REQUEST: u64 = 2 << 20;
/// Expected ranges this close are requested as one.
const NEAR: u64 = 16 << 10;
/// Threads that read in order are at most so many pieces apart.
const STAGGER: usize = 3;
/// The end of the index is seldom more than this part of an archive.
const TAIL_SHARE: u64 = 200;

/// The range of one request. Whoever comes to it first fetches it, while any others wait.
pub struct Piece {
    pub range: Range<u64>,
    pub bytes: OnceLock<Result<Vec<u8>>>,
}

impl Piece {
    /// The floor bounds the number of pieces too.
    fn weight(&self) -> u64 {
        (self.range.end - self.range.start).max(MIN_REQUEST / 4)
    }
}

struct Held {
    piece: Arc<Piece>,
    /// When it was made or last read.
    time: u64,
    /// The bytes that readers have taken from it.
    taken: u64,
    /// The bytes that were read in order before it. `None` if it was expected, and so tells nothing of what follows.
    run: Option<u64>,
}

impl Held {
    /// A sample of the file, even in order, takes much less.
    fn was_gone_through(&self) -> bool {
        self.taken >= (self.piece.range.end - self.piece.range.start).div_ceil(4)
    }
}

/// Pieces that do not overlap, by their start.
pub struct Pieces {
    len: u64,
    by_start: BTreeMap<u64, Held>,
    pub weight: u64,
    clock: u64,
    /// Those that no reader has asked for yet.
    pub to_fetch: VecDeque<Weak<Piece>>,
}

impl Pieces {
    /// For a file of `len` bytes that starts with `head`.
    pub fn new(head: &[u8], len: u64) -> Pieces {
        let mut pieces =
            Pieces { len, by_start: BTreeMap::new(), weight: 0, clock: 0, to_fetch: VecDeque::new() };
        let head_len = head.len() as u64;
        pieces.insert(0..head_len, Some(0)).bytes.get_or_init(|| Ok(head.to_vec()));
        if len > head_len {
            let tail = (len / TAIL_SHARE).clamp(MIN_REQUEST, MAX_REQUEST / 2).min(len - head_len);
            pieces.insert(len - tail..len, None);
        }
        pieces
    }

    fn insert(&mut self, range: Range<u64>, run: Option<u64>) -> Arc<Piece> {
        let piece = Arc::new(Piece { range, bytes: OnceLock::new() });
        (self.weight, self.clock) = (self.weight + piece.weight(), self.clock + 1);
        while self.weight > CAPACITY {
            let oldest = self.by_start.values().min_by_key(|held| held.time).expect("one piece fits");
            self.remove(&Arc::clone(&oldest.piece));
        }
        ALL_WEIGHT.fetch_add(piece.weight(), Relaxed);
        while self.weight > FEW
            && ALL_WEIGHT.load(Relaxed) > CROWDED
            && let Some(oldest) =
                self.by_start.values().filter(|held| held.taken > 0).min_by_key(|held| held.time)
        {
            self.remove(&Arc::clone(&oldest.piece));
        }
        let held = Held { piece: Arc::clone(&piece), time: self.clock, taken: 0, run };
        self.by_start.insert(piece.range.start, held);
        piece
    }

    pub fn remove(&mut self, piece: &Arc<Piece>) {
        if self.by_start.get(&piece.range.start).is_some_and(|held| Arc::ptr_eq(&held.piece, piece)) {
            self.by_start.remove(&piece.range.start);
            self.weight -= piece.weight();
            ALL_WEIGHT.fetch_sub(piece.weight(), Relaxed);
        }
    }

    /// Drops the pieces that overlap `range`, so that the next read fetches it again.
    pub fn forget(&mut self, range: Range<u64>) {
        let before_end = self.by_start.range(..range.end).rev().map(|(_, held)| Arc::clone(&held.piece));
        let overlapping: Vec<_> = before_end.take_while(|piece| piece.range.end > range.start).collect();
        for piece in &overlapping {
            self.remove(piece);
        }
    }

    /// The piece that holds the first of the `wanted` bytes.
    pub fn covering(&mut self, wanted: Range<u64>) -> Arc<Piece> {
        let before = self.by_start.range(..=wanted.start).next_back().map(|held| held.1);
        let start = match before {
            Some(held) if wanted.start < held.piece.range.end => held.piece.range.start,
            _ => {
                let (mut start, mut run) = (wanted.start, 0);
                // With much more slack, random reads would keep large requests going.
                if let Some(held @ Held { piece, run: Some(earlier), .. }) = before
                    && held.was_gone_through()
                    && wanted.start - piece.range.end <= piece.weight() / 4
                {
                    (start, run) = (piece.range.end, earlier + (piece.range.end - piece.range.start));
                }
                let size = (wanted.end - start).max((3 * run).clamp(MIN_REQUEST, IN_ORDER));
                let end = self.gap_end(start).min(start + size.min(MAX_REQUEST));
                self.insert(start..end, Some(run)).range.start
            }
        };
        self.clock += 1;
        let held = self.by_start.get_mut(&start).expect("it has been found or made");
        let (piece, run, is_new) = (Arc::clone(&held.piece), held.run.unwrap_or(0), held.taken == 0);
        held.time = self.clock;
        held.taken += wanted.end.min(piece.range.end) - wanted.start;
        if is_new
            && run >= IN_ORDER
            && self.by_start.range(..start).rev().take(STAGGER).any(|held| held.1.was_gone_through())
        {
            let lead = piece.range.end..self.len.min(piece.range.end + (4 * run).min(MAX_LEAD));
            self.request(lead, (run / 2).clamp(IN_ORDER, AHEAD_REQUEST), |at| Some(run + (at - start)));
        }
        piece
    }

    /// Has ranges fetched in the background, as far as half of the room goes.
    pub fn prefetch(&mut self, ranges: impl Iterator<Item = Range<u64>>) {
        let mut room = CAPACITY / 2;
        let fits = |range: &Range<u64>| {
            room = room.saturating_sub((range.end - range.start).max(MIN_REQUEST / 4));
            room > 0
        };
        let mut ranges: Vec<_> = ranges.filter(|range| range.end <= self.len).take_while(fits).collect();
        ranges::join(&mut ranges, NEAR);
        for range in ranges {
            self.request(range, AHEAD_REQUEST, |_| None);
        }
    }

    /// Fills the gaps in `range` with pieces of `size`. Those that lead a reader are whole, and may pass its end.
    fn request(&mut self, range: Range<u64>, size: u64, run_at: impl Fn(u64) -> Option<u64>) {
        let mut at = range.start;
        while at < range.end {
            self.clock += 1;
            match self.by_start.range_mut(..=at).next_back() {
                Some((_, held)) if at < held.piece.range.end => {
                    (at, held.time) = (held.piece.range.end, self.clock)
                }
                _ => {
                    let (run, end) = (run_at(at), self.gap_end(at).min(at + size));
                    let piece = self.insert(at..if run.is_some() { end } else { end.min(range.end) }, run);
                    self.to_fetch.push_back(Arc::downgrade(&piece));
                    at = piece.range.end;
                }
            }
        }
    }

    fn gap_end(&self, at: u64) -> u64 {
        self.by_start.range(at..).next().map_or(self.len, |(&start, _)| start)
    }
}

impl Drop for Pieces {
    fn drop(&mut self) {
        ALL_WEIGHT.fetch_sub(self.weight, Relaxed);
    }
}
