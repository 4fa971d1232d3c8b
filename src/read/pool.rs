//! Keeps each thread's reader between calls, so that a read allocates nothing.

use std::any::Any;
use std::sync::Mutex;

use thread_local::ThreadLocal;

/// At most one idle value for each thread. Unlike a `thread_local!`, it frees them all when it is dropped.
///
/// The type of the values is erased because readers depend on the archive that owns the pool.
#[derive(Default)]
pub struct Pool(ThreadLocal<Mutex<Option<Box<dyn Any + Send>>>>);

// Nothing here waits for a lock: its holder may be a thread that did not survive a `fork`.
impl Pool {
    /// Takes this thread's idle value, or makes a new one.
    pub fn take<T: Any + Default>(&self) -> Box<T> {
        let idle = self.0.get().and_then(|idle| idle.try_lock().ok()?.take());
        idle.and_then(|idle| idle.downcast().ok()).unwrap_or_default()
    }

    pub fn put<T: Any + Send>(&self, value: Box<T>) {
        if let Ok(mut idle) = self.0.get_or_default().try_lock() {
            *idle = Some(value);
        }
    }

    /// Frees the idle values of all threads.
    pub fn clear(&self) {
        for mut idle in self.0.iter().filter_map(|idle| idle.try_lock().ok()) {
            *idle = None;
        }
    }
}
