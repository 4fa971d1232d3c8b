//! Controls how many threads wait for the kernel's next request.
//!
//! The kernel hands requests to waiting threads in rotation. A single reader would therefore always be served
//! by a thread that was asleep and has cold caches, which costs more than the read itself. So while one
//! thread keeps up, the others stand by outside the kernel, and that thread polls for the next request
//! briefly before it sleeps.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crate::util::parallel::lock;

/// If no request starts for this long, the threads that stand by go back to the kernel: either the mount is
/// idle, or the active thread is blocked.
const IDLE_TIMEOUT: Duration = Duration::from_millis(10);
/// A request that takes longer is waiting for a disk or a network, where threads should overlap.
const QUICK: Duration = Duration::from_millis(1);
/// Threads stand by only after this many quick requests in a row.
const QUICK_STREAK: u64 = 16;
/// How long a thread polls: enough for a reader to wake up and ask again.
const POLL_TIME: Duration = Duration::from_micros(100);
/// When polling keeps finding nothing, it backs off exponentially, to once in this many requests.
const MAX_BACKOFF: u32 = 256;

#[derive(Default)]
struct State {
    /// The threads that wait in the kernel, or are on their way there.
    listening: usize,
    standing_by: usize,
    /// How many of those have been called back.
    called: usize,
    requests: u64,
    quick_in_a_row: u64,
    /// The number of requests until the next poll, and the value that it was last set to.
    backoff: u32,
    last_backoff: u32,
}

pub struct Standby {
    /// The connection, once it exists.
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    call: Condvar,
    /// With one core, polling would only keep the reader from running.
    spare_core: bool,
}

/// A guard for the time in which a thread serves one request. Dropping it may block, so do that after the
/// reply.
pub struct Serving<'a> {
    standby: &'a Standby,
    start: Instant,
}

impl Standby {
    pub fn new(threads: usize) -> Standby {
        let spare_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Standby {
            device: OnceLock::new(),
            state: Mutex::new(State { listening: threads, ..State::default() }),
            call: Condvar::new(),
            spare_core,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn request_waits(&self) -> bool {
        self.device.get().is_some_and(|device| {
            let mut asked = libc::pollfd { fd: device.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the pointer is to one `pollfd`, as the count says.
            unsafe { libc::poll(&mut asked, 1, 0) > 0 }
        })
    }

    pub fn serve(&self) -> Serving<'_> {
        let mut state = self.state();
        state.listening -= 1;
        state.requests += 1;
        if state.listening == 0 && state.standing_by > state.called && self.request_waits() {
            state.called += 1;
            self.call.notify_one();
        }
        Serving { standby: self, start: Instant::now() }
    }

    fn stand_by(&self, mut state: MutexGuard<'_, State>) {
        state.standing_by += 1;
        loop {
            let seen = state.requests;
            let waited = self.call.wait_timeout_while(state, IDLE_TIMEOUT, |state| state.called == 0);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            if state.called > 0 || state.requests == seen {
                break;
            }
        }
        state.called = state.called.saturating_sub(1);
        state.standing_by -= 1;
        state.listening += 1;
    }

    fn poll_briefly(&self) {
        let start = Instant::now();
        let mut found = false;
        while !found && start.elapsed() < POLL_TIME {
            found = self.request_waits();
        }
        let mut state = self.state();
        // On a busy machine, or with a slow reader, polling only wastes the core.
        state.last_backoff =
            if found { state.last_backoff / 2 } else { (2 * state.last_backoff + 1).min(MAX_BACKOFF) };
        state.backoff = if found { 0 } else { state.last_backoff };
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        let standby = self.standby;
        let quick = self.start.elapsed() < QUICK;
        let mut state = standby.state();
        state.quick_in_a_row = if quick { state.quick_in_a_row + 1 } else { 0 };
        let keeps_up = state.quick_in_a_row >= QUICK_STREAK;
        if keeps_up && state.listening > 0 {
            return standby.stand_by(state);
        }
        state.listening += 1;
        if state.backoff > 0 {
            state.backoff -= 1;
        } else if keeps_up && standby.spare_core {
            drop(state);
            standby.poll_briefly();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_thread_that_stands_by_returns_while_the_active_one_is_blocked() {
        let standby = Standby::new(2);
        let (first, _blocked) = (standby.serve(), standby.serve());
        std::mem::forget(first);
        standby.stand_by(standby.state());
        let state = standby.state();
        assert_eq!((state.listening, state.standing_by), (1, 0));
    }

    #[test]
    fn a_thread_is_called_back_only_when_requests_queue_up() {
        let (standby, (device, mut kernel)) = (Standby::new(1), std::io::pipe().unwrap());
        standby.device.set(device.into()).unwrap();
        standby.state().standing_by = 1;
        drop(standby.serve());
        assert_eq!(standby.state().called, 0);
        kernel.write_all(b"request").unwrap();
        for _ in 0..2 {
            drop(standby.serve());
            assert_eq!(standby.state().called, 1);
        }
    }
}
