//! Lets a signal end the wait of a program whose request is held up by a server.
//!
//! fuser does not pass on the kernel's notice of an interrupt, and until it has an answer the program cannot even
//! be killed. So the signals that it has pending are looked up.

use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use crate::util::parallel::lock;

/// A request that is only slow is left alone, since a program that has mapped the file would get SIGBUS.
const STALLED: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Signals that ask no program to stop waiting.
const ROUTINE: [i32; 10] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGPROF,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGVTALRM,
    libc::SIGWINCH,
];

struct Waiting {
    number: u64,
    thread: u32,
    since: Instant,
    give_up: Box<dyn FnOnce() + Send>,
}

#[derive(Default)]
pub struct Interrupts {
    /// The requests in hand, and how many there have been.
    waiting: Mutex<(Vec<Waiting>, u64)>,
    has_some: Condvar,
}

impl Interrupts {
    /// Does `work` for a thread of some program. The reply comes back unless `give_up` has had it meanwhile.
    pub fn guard<R: Send + 'static, T>(
        &self,
        thread: u32,
        reply: R,
        give_up: fn(R),
        work: impl FnOnce() -> T,
    ) -> Option<(R, T)> {
        let reply = Arc::new(Mutex::new(Some(reply)));
        let shared = Arc::clone(&reply);
        let give_up = Box::new(move || lock(&shared).take().map_or((), give_up));
        let number = {
            let (waiting, count) = &mut *lock(&self.waiting);
            *count += 1;
            waiting.push(Waiting { number: *count, thread, since: Instant::now(), give_up });
            *count
        };
        self.has_some.notify_one();
        let result = work();
        lock(&self.waiting).0.retain(|waiting| waiting.number != number);
        lock(&reply).take().map(|reply| (reply, result))
    }

    /// Gives up the requests that have been interrupted, for as long as the process lives.
    pub fn watch(&self) -> ! {
        loop {
            drop(self.has_some.wait_while(lock(&self.waiting), |waiting| waiting.0.is_empty()));
            std::thread::sleep(LOOK_EVERY);
            let is_over =
                |waiting: &mut Waiting| waiting.since.elapsed() >= STALLED && has_signal(waiting.thread);
            let over: Vec<Waiting> = lock(&self.waiting).0.extract_if(.., is_over).collect();
            for waiting in over {
                (waiting.give_up)();
            }
        }
    }
}

fn has_signal(thread: u32) -> bool {
    let Ok(status) = std::fs::read_to_string(format!("/proc/{thread}/status")) else { return false };
    let set = |name: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    let routine = ROUTINE.iter().fold(0, |set, signal| set | 1 << (signal - 1));
    (set("SigPnd:") | set("ShdPnd:")) & !set("SigBlk:") & !routine != 0
}
