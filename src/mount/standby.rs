//! Which threads wait for the kernel's next request.
//!
//! The kernel hands requests to waiting threads in rotation, so a lone reader would meet a sleeping
//! thread with cold caches each time; that costs more than the read. So while one thread keeps up,
//! the others stand by, and it looks out for the next request for a moment before it sleeps.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crate::util::parallel::lock;

/// If no request starts for this long, the threads that stand by go back to the kernel: either all
/// is quiet, or the thread on duty is held up.
const PATIENCE: Duration = Duration::from_millis(10);
/// A request that takes longer is waiting for a disk or a network, where threads should overlap.
const QUICK: Duration = Duration::from_millis(1);
/// Threads stand by only after this many quick requests in a row.
const CALM: u64 = 16;
/// How long a thread looks out: enough for a reader to wake up and ask again.
const LOOK_OUT: Duration = Duration::from_micros(100);
/// The most requests that go without a look-out, when look-outs keep finding nothing.
const MAX_REST: u32 = 256;

#[derive(Default)]
struct State {
    /// The threads that wait in the kernel, or are on their way there.
    listening: usize,
    standing_by: usize,
    /// How many of those have been called back.
    called: usize,
    requests: u64,
    quick_in_a_row: u64,
    /// The requests until the next look-out, and what that was last set to.
    rest: u32,
    last_rest: u32,
}

pub struct Standby {
    /// The connection, once it exists.
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    call: Condvar,
    /// With one core, looking out would only keep the reader from running.
    spare_core: bool,
}

/// One request's time on a thread. Drop it after the reply: that may block.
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
            let waited = self.call.wait_timeout_while(state, PATIENCE, |state| state.called == 0);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            if state.called > 0 || state.requests == seen {
                break;
            }
        }
        state.called = state.called.saturating_sub(1);
        state.standing_by -= 1;
        state.listening += 1;
    }

    fn look_out(&self) {
        let start = Instant::now();
        let mut found = false;
        while !found && start.elapsed() < LOOK_OUT {
            found = self.request_waits();
        }
        let mut state = self.state();
        // On a busy machine, or with a slow reader, looking only wastes the core.
        state.last_rest = if found { state.last_rest / 2 } else { (2 * state.last_rest + 1).min(MAX_REST) };
        state.rest = if found { 0 } else { state.last_rest };
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        let (standby, quick) = (self.standby, self.start.elapsed() < QUICK);
        let mut state = standby.state();
        state.quick_in_a_row = if quick { state.quick_in_a_row + 1 } else { 0 };
        let calm = state.quick_in_a_row >= CALM;
        if calm && state.listening > 0 {
            return standby.stand_by(state);
        }
        state.listening += 1;
        if state.rest > 0 {
            state.rest -= 1;
        } else if calm && standby.spare_core {
            drop(state);
            standby.look_out();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_thread_that_stands_by_returns_while_the_one_on_duty_is_held_up() {
        let standby = Standby::new(2);
        let (first, _held_up) = (standby.serve(), standby.serve());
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
