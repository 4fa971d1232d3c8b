//! Distributes blocks among threads, and uses fewer threads if the blocks need too much memory.

use std::sync::Mutex;

use crate::codec::head::{Coding, Head, MAX_TARGET_LEN};
use crate::error::Result;
use crate::util::parallel::{self, lock};

/// The memory budget for the blocks of all threads together.
const BLOCK_MEMORY: u64 = 64 << 20;
/// Decoding a block takes up to this many times its length.
const DECODING_FACTOR: u64 = 4;
/// The block that a reader keeps open for back-references takes this many times its length.
const TARGET_FACTOR: u64 = 4;
/// A job has blocks with about this much text. The cursor resolves all their back-references together.
pub const JOB_BYTES: u64 = 4 << 20;

/// An estimate of the memory that a thread needs for blocks of this size, including the targets of their
/// back-references.
pub fn memory_cost(head: &Head) -> u64 {
    match head.len {
        _ if head.coding == Coding::Hole => 0,
        len => DECODING_FACTOR * len + TARGET_FACTOR * len.min(MAX_TARGET_LEN as u64),
    }
}

/// Runs `work` in parallel on each job that `next` returns. Jobs start in order, and each thread has its own
/// state from `begin`. Each job comes with its [`memory_cost`]. A thread exits if the budget does not allow
/// all threads to run the most expensive job so far, but one always continues.
pub fn run_parallel<J, S>(
    threads: usize,
    next: impl FnMut() -> Result<Option<(J, u64)>> + Send,
    begin: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, J) -> Result<()> + Sync,
) -> Result<()> {
    struct Queue<N> {
        next: N,
        max_cost: u64,
        /// The number of threads that have taken a job and have not exited.
        busy: u64,
        ended: Option<Result<()>>,
    }
    let queue = Mutex::new(Queue { next, max_cost: 0, busy: 0, ended: None });
    let take = |is_busy: bool| {
        let queue = &mut *lock(&queue);
        queue.busy -= u64::from(is_busy);
        if queue.ended.is_some() || (queue.busy > 0 && (queue.busy + 1) * queue.max_cost > BLOCK_MEMORY) {
            return None;
        }
        match (queue.next)() {
            Ok(Some((job, cost))) => {
                queue.busy += 1;
                queue.max_cost = queue.max_cost.max(cost);
                Some(job)
            }
            ended => {
                queue.ended = Some(ended.map(drop));
                None
            }
        }
    };
    let threads = parallel::threads(threads);
    parallel::map(threads, 0..threads, |(): &mut (), _| {
        let mut state = begin();
        let mut is_busy = false;
        while let Some(job) = take(std::mem::replace(&mut is_busy, true)) {
            if let Err(error) = work(&mut state, job) {
                lock(&queue).ended = Some(Err(error));
            }
        }
    });
    lock(&queue).ended.take().unwrap_or(Ok(()))
}
