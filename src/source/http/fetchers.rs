//! Reads a remote file through its cached responses, and fetches prefetched ranges on background threads.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use super::responses::{Response, Responses};
use crate::error::Result;
use crate::util::parallel::lock;

/// The most background requests that are in flight at once.
pub const MAX_FETCHERS: usize = 32;

/// Returns exactly the bytes of a range.
type Fetch = Box<dyn Fn(Range<u64>) -> Result<Vec<u8>> + Send + Sync>;

struct State {
    responses: Responses,
    fetchers: usize,
    /// The process that started those threads.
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
        State { responses: Responses::new(head, len), fetchers: 0, process: std::process::id() }
    }
}

impl Fetchers {
    /// For a file of `len` bytes that starts with `head`.
    pub fn new(head: Vec<u8>, len: u64, fetch: Fetch) -> Arc<Fetchers> {
        Arc::new(Fetchers { state: Mutex::new(State::new(&head, len)), len, head, fetch })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        // A request that was in flight at a `fork` never completes in the child.
        if state.process != std::process::id() {
            *state = State::new(&self.head, self.len);
        }
        state
    }

    /// Runs `change` on the responses, and starts a thread for each that it has queued.
    fn plan<T>(self: &Arc<Self>, change: impl FnOnce(&mut Responses) -> T) -> T {
        let mut state = self.state();
        let waiting = state.responses.to_fetch.len();
        let changed = change(&mut state.responses);
        for _ in 0..(state.responses.to_fetch.len() - waiting).min(MAX_FETCHERS - state.fetchers) {
            let fetchers = Arc::downgrade(self);
            // If no thread can be started, the reader that needs the bytes fetches them.
            let started =
                std::thread::Builder::new().name("vfar-fetch".into()).spawn(move || work(&fetchers));
            state.fetchers += usize::from(started.is_ok());
        }
        changed
    }

    pub fn prefetch(self: &Arc<Self>, ranges: impl Iterator<Item = Range<u64>>) {
        self.plan(|responses| responses.prefetch(ranges));
    }

    /// Drops what is held in memory of `range`.
    pub fn forget(&self, range: Range<u64>) {
        self.state().responses.forget(range);
    }

    pub fn read_at(self: &Arc<Self>, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        let end = offset.checked_add(buffer.len() as u64).filter(|&end| end <= self.len);
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        while offset < end {
            let response = self.plan(|responses| responses.covering(offset..end));
            let bytes = self.bytes(&response)?;
            let bytes = &bytes[(offset - response.range.start) as usize..];
            let filled;
            (filled, buffer) = buffer.split_at_mut(bytes.len().min(buffer.len()));
            filled.copy_from_slice(&bytes[..filled.len()]);
            offset += filled.len() as u64;
        }
        Ok(())
    }

    fn bytes<'p>(&self, response: &'p Arc<Response>) -> Result<&'p [u8]> {
        response.bytes.get_or_init(|| (self.fetch)(response.range.clone())).as_deref().map_err(|error| {
            // A later read tries again.
            self.state().responses.remove(response);
            error.clone()
        })
    }
}

/// Fetches until nothing is left, or the archive is closed.
fn work(fetchers: &Weak<Fetchers>) {
    while let Some(fetchers) = fetchers.upgrade() {
        let mut state = fetchers.state();
        let Some(next) = state.responses.to_fetch.pop_front() else {
            state.fetchers -= 1;
            return;
        };
        drop(state);
        if let Some(response) = next.upgrade() {
            // The reader that needs it reports the failure.
            let _ = fetchers.bytes(&response);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::error::Error;
    use crate::source::http::responses::{CAPACITY, MIN_REQUEST};

    const LEN: u64 = 200 << 20;

    fn zeros(range: Range<u64>) -> Result<Vec<u8>> {
        Ok(vec![0; (range.end - range.start) as usize])
    }

    /// Runs `job` on a file of zeros, and returns the size of each request.
    fn requests(job: impl FnOnce(&Arc<Fetchers>)) -> Vec<u64> {
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&sizes);
        let fetch = move |range: Range<u64>| {
            lock(&seen).push(range.end - range.start);
            zeros(range)
        };
        job(&Fetchers::new(vec![0; 28], LEN, Box::new(fetch)));
        lock(&sizes).clone()
    }

    #[test]
    fn only_prefetching_makes_large_requests_and_memory_stays_bounded() {
        let read_in_order = |fetchers: &Arc<Fetchers>, prefetches: bool| {
            for offset in (0..LEN / 2).step_by(16384) {
                if prefetches && offset % (4 << 20) == 0 {
                    fetchers.prefetch(std::iter::once(offset..(offset + (16 << 20)).min(LEN / 2)));
                }
                fetchers.read_at(&mut [0; 16384], offset).unwrap();
                assert!(fetchers.state().responses.weight <= CAPACITY);
            }
        };
        let sizes = requests(|fetchers| read_in_order(fetchers, true));
        assert_eq!((sizes.iter().sum::<u64>(), sizes.len()), (LEN / 2 - 28, 50));
        let sizes = requests(|fetchers| read_in_order(fetchers, false));
        assert!(sizes.iter().all(|&size| size == MIN_REQUEST), "{sizes:?}");
    }

    #[test]
    fn prefetched_ranges_are_fetched_concurrently() {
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
