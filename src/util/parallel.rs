//! Runs independent jobs on several threads.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

const MAX_THREADS: usize = 256;

/// Locks a mutex, ignoring poisoning: a panic in another thread ends the whole operation anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the number of threads to use: one per core if `requested` is 0, and otherwise `requested`, up to
/// 256.
pub fn threads(requested: usize) -> usize {
    match requested {
        0 => thread::available_parallelism().map_or(1, usize::from),
        n => n.min(MAX_THREADS),
    }
}

/// Applies `job` to each item in parallel, and returns the results in the order of the items. Each thread has
/// its own `S` as scratch space.
pub fn map<I: Send, S: Default, R: Send>(
    threads: usize,
    items: impl ExactSizeIterator<Item = I> + Send,
    job: impl Fn(&mut S, I) -> R + Sync,
) -> Vec<R> {
    let workers = threads.min(items.len()).saturating_sub(1);
    let items = Mutex::new(items.enumerate());
    let work = || {
        let mut state = S::default();
        let next = || lock(&items).next();
        std::iter::from_fn(next).map(|(i, item)| (i, job(&mut state, item))).collect::<Vec<_>>()
    };
    let mut results = thread::scope(|scope| {
        let workers: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
        let mut results = work();
        for worker in workers {
            results.extend(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|&(i, _)| i);
    results.into_iter().map(|(_, result)| result).collect()
}
