//! Reads a remote file through its pieces, and fetches those that lie ahead on threads of their own.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use super::pieces::{Piece, Pieces};
use crate::error::Result;
use crate::util::parallel::lock;

/// The most requests that are under way in the background.
pub const MAX_FETCHERS: usize = 32;

/// Returns exactly the bytes of a range.
type Fetch = Box<dyn Fn(Range<u64>) -> Result<Vec<u8>> + Send + Sync>;

struct State {
    pieces: Pieces,
    fetchers: usize,
    /// The process whose threads those are.
    process: u32,
}

pub struct Fetchers {
    pub len: u64,
    head: Vec<u8>,
    fetch: Fetch,
    state: Mutex<State>,
}

impl State {
    fn new(head: &[u8], len: u64) -> State {
        State { pieces: Pieces::new(head, len), fetchers: 0, process: std::process::id() }
    }
}

impl Fetchers {
    /// For a file of `len` bytes that starts with `head`.
    pub fn new(head: Vec<u8>, len: u64, fetch: Fetch) -> Arc<Fetchers> {
        Arc::new(Fetchers { state: Mutex::new(State::new(&head, len)), len, head, fetch })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        // What was under way at a fork never arrives in the child.
        if state.process != std::process::id() {
            *state = State::new(&self.head, self.len);
        }
        state
    }

    /// Changes the pieces, and starts threads for those that are then to be fetched.
    fn plan<T>(self: &Arc<Self>, change: impl FnOnce(&mut Pieces) -> T) -> T {
        let mut state = self.state();
        let waiting = state.pieces.to_fetch.len();
        let changed = change(&mut state.pieces);
        for _ in 0..(state.pieces.to_fetch.len() - waiting).min(MAX_FETCHERS - state.fetchers) {
            let fetchers = Arc::downgrade(self);
            // Without a thread, readers fetch for themselves.
            let started =
                std::thread::Builder::new().name("vfar-fetch".into()).spawn(move || work(&fetchers));
            state.fetchers += usize::from(started.is_ok());
        }
        changed
    }

    pub fn prefetch(self: &Arc<Self>, ranges: impl Iterator<Item = Range<u64>>) {
        self.plan(|pieces| pieces.prefetch(ranges));
    }

    /// Drops what is held in memory of `range`.
    pub fn forget(&self, range: Range<u64>) {
        self.state().pieces.forget(range);
    }

    pub fn read_at(self: &Arc<Self>, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        let end = offset.checked_add(buffer.len() as u64).filter(|&end| end <= self.len);
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        while offset < end {
            let piece = self.plan(|pieces| pieces.covering(offset..end));
            let bytes = self.bytes(&piece)?;
            let bytes = &bytes[(offset - piece.range.start) as usize..];
            let filled;
            (filled, buffer) = buffer.split_at_mut(bytes.len().min(buffer.len()));
            filled.copy_from_slice(&bytes[..filled.len()]);
            offset += filled.len() as u64;
        }
        Ok(())
    }

    fn bytes<'p>(&self, piece: &'p Arc<Piece>) -> Result<&'p [u8]> {
        piece.bytes.get_or_init(|| (self.fetch)(piece.range.clone())).as_deref().map_err(|error| {
            // A later read tries again.
            self.state().pieces.remove(piece);
            error.clone()
        })
    }
}

/// Fetches until nothing is left, or the archive is closed.
fn work(fetchers: &Weak<Fetchers>) {
    while let Some(fetchers) = fetchers.upgrade() {
        let mut state = fetchers.state();
        let Some(next) = state.pieces.to_fetch.pop_front() else {
            state.fetchers -= 1;
            return;
        };
        drop(state);
        if let Some(piece) = next.upgrade() {
            // The reader that needs it reports the failure.
            let _ = fetchers.bytes(&piece);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::error::Error;
    use crate::source::http::pieces::{CAPACITY, MIN_REQUEST};

    const LEN: u64 = 200 << 20;

    fn zeros(range: Range<u64>) -> Result<Vec<u8>> {
        Ok(vec![0; (range.end - range.start) as usize])
    }

    /// Reads 16 KiB at each offset of a file of zeros, and returns the size of each request.
    fn requests(offsets: impl Iterator<Item = u64>) -> Vec<u64> {
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&sizes);
        let fetch = move |range: Range<u64>| {
            lock(&seen).push(range.end - range.start);
            zeros(range)
        };
        let fetchers = Fetchers::new(vec![0; 28], LEN, Box::new(fetch));
        for offset in offsets {
            fetchers.read_at(&mut [0; 16384], offset).unwrap();
            assert!(fetchers.state().pieces.weight <= CAPACITY);
        }
        lock(&sizes).clone()
    }

    #[test]
    fn reads_in_order_grow_into_large_requests_and_random_ones_stay_small() {
        let sizes = requests((0..LEN).step_by(16384));
        assert_eq!(sizes.iter().sum::<u64>(), LEN - 28);
        assert!(sizes.len() < 130, "{sizes:?}");
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = requests((0..2000).map(|_| rng.u64(..LEN - 16384)));
        assert!(sizes.iter().sum::<u64>() < 2000 * 2 * MIN_REQUEST);
        let sizes = requests((0..8 << 20).step_by(16384).chain((8 << 20..LEN).step_by(1 << 20)));
        assert!(sizes.iter().sum::<u64>() < LEN / 3, "a sample in order is not led: {sizes:?}");
    }

    #[test]
    fn expected_ranges_are_fetched_side_by_side() {
        let all_under_way = Barrier::new(MAX_FETCHERS);
        let fetch = move |range| {
            all_under_way.wait();
            zeros(range)
        };
        let fetchers = Fetchers::new(vec![0; 28], LEN, Box::new(fetch));
        let starts = (1..=MAX_FETCHERS as u64).map(|number| number << 20);
        fetchers.prefetch(starts.clone().flat_map(|start| [start..start + 10, start + 20..start + 30]));
        for start in starts {
            let mut bytes = [1; 30];
            fetchers.read_at(&mut bytes, start).unwrap();
            assert_eq!(bytes, [0; 30]);
        }
    }

    #[test]
    fn any_read_from_any_thread_gets_its_own_bytes() {
        let mut file = vec![0; 12 << 20];
        fastrand::Rng::with_seed(2).fill(&mut file);
        let served = file.clone();
        let fetch = move |range: Range<u64>| Ok(served[range.start as usize..range.end as usize].to_vec());
        let (file, fetchers) =
            (&file, &Fetchers::new(file[..28].to_vec(), file.len() as u64, Box::new(fetch)));
        std::thread::scope(|scope| {
            for mut rng in (0..4).map(fastrand::Rng::with_seed) {
                scope.spawn(move || {
                    for bits in (0..100).map(|round| round % 24) {
                        let mut buffer = vec![0; rng.usize(..1 << bits)];
                        let (offset, other) = (rng.usize(..=file.len() - buffer.len()), rng.u64(..1 << 24));
                        fetchers.prefetch(std::iter::once(other..other + 5000));
                        fetchers.read_at(&mut buffer, offset as u64).unwrap();
                        assert!(file[offset..].starts_with(&buffer));
                    }
                });
            }
        });
        let past_the_end = fetchers.read_at(&mut [0; 2], fetchers.len - 1).unwrap_err();
        assert_eq!(past_the_end.kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_failure_is_not_remembered() {
        let is_down = AtomicBool::new(true);
        let fetch = move |range| {
            if is_down.swap(false, Relaxed) { Err(Error::invalid("down")) } else { zeros(range) }
        };
        let fetchers = Fetchers::new(vec![0; 28], LEN, Box::new(fetch));
        assert!(fetchers.read_at(&mut [0], 100).is_err());
        assert!(fetchers.read_at(&mut [0], 100).is_ok());
    }
}
