//! Lets a signal interrupt a program whose request is waiting for a server.
//!
//! fuser does not pass on the kernel's interrupt requests, and until its request is answered, the program
//! cannot even be killed. So a thread polls `/proc` for the program's pending signals.

use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use crate::util::parallel::lock;

/// A request is interrupted only after this long, because a program that has mapped the file would get
/// SIGBUS.
const STALLED: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Signals that do not interrupt a request.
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
    /// The requests in progress, and the number of requests so far.
    waiting: Mutex<(Vec<Waiting>, u64)>,
    has_some: Condvar,
}

impl Interrupts {
    /// Runs `work` for the thread with this id, and returns its result with the reply. If the thread gets a
    /// signal meanwhile, the reply goes to `give_up`, and the result is `None`.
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

    /// Fails the requests whose threads have a signal pending, for as long as the process lives.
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
