//! Shares blocks out among threads, within a bound on memory.

use std::sync::Mutex;

use crate::codec::head::{Coding, Head, MAX_SOURCE_LEN};
use crate::error::Result;
use crate::util::parallel::{self, lock};

/// What the threads may hold of blocks together.
const BLOCK_MEMORY: u64 = 64 << 20;

/// The memory that a thread needs for blocks like this one: for it, and for those it copies from.
pub fn cost(head: &Head) -> u64 {
    match head.len {
        _ if head.coding == Coding::Hole => 0,
        len if len <= MAX_SOURCE_LEN as u64 => 14 * len,
        len => 4 * len + 10 * MAX_SOURCE_LEN as u64,
    }
}

/// Runs `work` on each job that `next` gives, in order of their start, with a state from `begin`
/// for each thread. A job comes with its [`cost`], and threads retire when they cannot be afforded.
pub fn share<J, S>(
    threads: usize,
    next: impl FnMut() -> Result<Option<(J, u64)>> + Send,
    begin: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, J) -> Result<()> + Sync,
) -> Result<()> {
    struct Queue<N> {
        next: N,
        dearest: u64,
        /// The threads that have taken a job and not retired.
        busy: u64,
        ended: Option<Result<()>>,
    }
    let queue = Mutex::new(Queue { next, dearest: 0, busy: 0, ended: None });
    let take = |is_busy: bool| {
        let queue = &mut *lock(&queue);
        queue.busy -= u64::from(is_busy);
        if queue.ended.is_some() || (queue.busy > 0 && (queue.busy + 1) * queue.dearest > BLOCK_MEMORY) {
            return None;
        }
        match (queue.next)() {
            Ok(Some((job, cost))) => {
                (queue.busy, queue.dearest) = (queue.busy + 1, queue.dearest.max(cost));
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
        let (mut state, mut is_busy) = (begin(), false);
        while let Some(job) = take(std::mem::replace(&mut is_busy, true)) {
            if let Err(error) = work(&mut state, job) {
                lock(&queue).ended = Some(Err(error));
            }
        }
    });
    lock(&queue).ended.take().unwrap_or(Ok(()))
}
