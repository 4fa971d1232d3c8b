//! Turns many small reads into few requests, and keeps the latest answers.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use crate::error::Result;

/// A request costs a round trip, beside which this much data is free.
const MIN_REQUEST: u64 = 64 << 10;
const MAX_REQUEST: u64 = 4 << 20;
const CAPACITY: u64 = 32 << 20;
/// The index is seldom more than this part of an archive, so one request usually brings all of it.
const TAIL_SHARE: u64 = 200;

/// The range of one request. Its first reader fetches it, while any others wait.
struct Piece {
    range: Range<u64>,
    /// How far it was meant to read ahead. The piece after it reads further.
    window: u64,
    bytes: OnceLock<Result<Vec<u8>>>,
}

impl Piece {
    /// The floor bounds the number of pieces too.
    fn weight(&self) -> u64 {
        (self.range.end - self.range.start).max(MIN_REQUEST / 4)
    }
}

/// Pieces that do not overlap, by their start, each with the time of its last use.
#[derive(Default)]
struct Pieces {
    by_start: BTreeMap<u64, (Arc<Piece>, u64)>,
    weight: u64,
    clock: u64,
}

impl Pieces {
    fn insert(&mut self, range: Range<u64>, window: u64) -> Arc<Piece> {
        let piece = Arc::new(Piece { range, window, bytes: OnceLock::new() });
        self.weight += piece.weight();
        while self.weight > CAPACITY {
            let oldest = self.by_start.values().min_by_key(|held| held.1).expect("one piece fits");
            self.remove(&Arc::clone(&oldest.0));
        }
        self.by_start.insert(piece.range.start, (Arc::clone(&piece), self.clock));
        piece
    }

    fn remove(&mut self, piece: &Arc<Piece>) {
        if self.by_start.get(&piece.range.start).is_some_and(|held| Arc::ptr_eq(&held.0, piece)) {
            self.by_start.remove(&piece.range.start);
            self.weight -= piece.weight();
        }
    }

    /// The piece that holds the first of the `wanted` bytes, in a file of `len`.
    fn covering(&mut self, wanted: Range<u64>, len: u64) -> Arc<Piece> {
        self.clock += 1;
        let (mut start, mut window) = (wanted.start, MIN_REQUEST);
        if let Some((_, (before, used))) = self.by_start.range_mut(..=wanted.start).next_back() {
            if wanted.start < before.range.end {
                *used = self.clock;
                return Arc::clone(before);
            }
            // Threads that read in order run a little ahead of one another, hence the slack. With
            // much more of it, random reads would keep large requests going.
            if wanted.start - before.range.end <= before.window / 4 {
                (start, window) = (before.range.end, (before.window * 4).clamp(MIN_REQUEST, MAX_REQUEST));
            }
        }
        let next = self.by_start.range(wanted.start..).next().map_or(len, |(&start, _)| start);
        let size = (wanted.end - start).clamp(window, MAX_REQUEST).min(next - start);
        self.insert(start..start + size, window)
    }
}

pub struct Cache {
    /// The length of the whole file.
    pub len: u64,
    pieces: Mutex<Pieces>,
}

impl Cache {
    /// For a file of `len` bytes that starts with `head`.
    pub fn new(head: Vec<u8>, len: u64) -> Cache {
        let (mut pieces, head_len) = (Pieces::default(), head.len() as u64);
        pieces.insert(0..head_len, 0).bytes.get_or_init(|| Ok(head));
        if len > head_len {
            let tail = (len / TAIL_SHARE).clamp(MIN_REQUEST, MAX_REQUEST / 2).min(len - head_len);
            pieces.insert(len - tail..len, 0);
        }
        Cache { len, pieces: Mutex::new(pieces) }
    }

    fn pieces(&self) -> MutexGuard<'_, Pieces> {
        self.pieces.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fills `buffer` from `offset`. `fetch` returns exactly the bytes of a range.
    pub fn read_at(
        &self,
        mut buffer: &mut [u8],
        mut offset: u64,
        fetch: impl Fn(Range<u64>) -> Result<Vec<u8>>,
    ) -> io::Result<()> {
        let end = offset.checked_add(buffer.len() as u64).filter(|&end| end <= self.len);
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        while offset < end {
            let piece = self.pieces().covering(offset..end, self.len);
            let bytes = piece.bytes.get_or_init(|| fetch(piece.range.clone())).as_ref().map_err(|error| {
                // A later read tries again.
                self.pieces().remove(&piece);
                error.clone()
            })?;
            let bytes = &bytes[(offset - piece.range.start) as usize..];
            let filled;
            (filled, buffer) = buffer.split_at_mut(bytes.len().min(buffer.len()));
            filled.copy_from_slice(&bytes[..filled.len()]);
            offset += filled.len() as u64;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    const LEN: u64 = 100 << 20;

    /// Reads these ranges of a file of zeros, and returns the size of each request.
    fn requests(cache: &Cache, reads: impl Iterator<Item = u64>, size: usize) -> Vec<u64> {
        let sizes = Mutex::new(Vec::new());
        for offset in reads {
            let fetch = |range: Range<u64>| {
                sizes.lock().unwrap().push(range.end - range.start);
                Ok(vec![0; (range.end - range.start) as usize])
            };
            cache.read_at(&mut vec![0; size], offset, fetch).unwrap();
            assert!(cache.pieces().by_start.values().map(|held| held.0.weight()).sum::<u64>() <= CAPACITY);
        }
        sizes.into_inner().unwrap()
    }

    #[test]
    fn reads_in_order_grow_into_large_requests_and_random_ones_shrink_again() {
        let cache = Cache::new(vec![0; 28], LEN);
        let sizes = requests(&cache, (0..LEN).step_by(16384), 16384);
        assert_eq!(sizes.iter().sum::<u64>(), LEN - 28);
        assert!(sizes.len() < 32, "{sizes:?}");
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = requests(&cache, (0..2000).map(|_| rng.u64(..LEN - 16384)), 16384);
        assert!(sizes.iter().sum::<u64>() < 2000 * 2 * MIN_REQUEST);
    }

    #[test]
    fn any_read_from_any_thread_gets_its_own_bytes() {
        let mut file = vec![0; 12 << 20];
        fastrand::Rng::with_seed(2).fill(&mut file);
        let (file, cache) = (&file, &Cache::new(file[..28].to_vec(), file.len() as u64));
        let fetch = |range: Range<u64>| Ok(file[range.start as usize..range.end as usize].to_vec());
        std::thread::scope(|scope| {
            for mut rng in (0..4).map(fastrand::Rng::with_seed) {
                scope.spawn(move || {
                    for bits in (0..100).map(|round| round % 24) {
                        let mut buffer = vec![0; rng.usize(..1 << bits)];
                        let offset = rng.usize(..=file.len() - buffer.len());
                        cache.read_at(&mut buffer, offset as u64, fetch).unwrap();
                        assert!(file[offset..].starts_with(&buffer));
                    }
                });
            }
        });
        let past_the_end = cache.read_at(&mut [0; 2], cache.len - 1, fetch).unwrap_err();
        assert_eq!(past_the_end.kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_failure_is_not_remembered() {
        let cache = Cache::new(vec![0; 28], LEN);
        assert!(cache.read_at(&mut [0], 100, |_| Err(Error::invalid("down"))).is_err());
        assert_eq!(requests(&cache, [100].into_iter(), 1), [MIN_REQUEST]);
    }
}
