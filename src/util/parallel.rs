//! Spreading independent jobs over threads.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

/// A panic in another thread ends the work anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The number of threads to use when the caller asked for `requested`, where 0 means all cores.
pub fn threads(requested: usize) -> usize {
    match requested {
        0 => thread::available_parallelism().map_or(1, usize::from),
        n => n.min(256),
    }
}

/// The results of `job` on each item, in order. Each thread has one `S` as its working memory.
pub fn map<I: Send, S: Default, R: Send>(
    threads: usize,
    items: impl ExactSizeIterator<Item = I> + Send,
    job: impl Fn(&mut S, I) -> R + Sync,
) -> Vec<R> {
    let helpers = threads.min(items.len()).saturating_sub(1);
    let items = Mutex::new(items.enumerate());
    let work = || {
        let mut state = S::default();
        let next = || lock(&items).next();
        std::iter::from_fn(next).map(|(i, item)| (i, job(&mut state, item))).collect::<Vec<_>>()
    };
    let mut results = thread::scope(|scope| {
        let helpers: Vec<_> = (0..helpers).map(|_| scope.spawn(work)).collect();
        let mut results = work();
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|&(i, _)| i);
    results.into_iter().map(|(_, result)| result).collect()
}
