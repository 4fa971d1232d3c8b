//! Progress reporting and cancellation for long operations.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::parallel::lock;
use crate::error::{Error, ErrorKind, Result};

/// The current stage of a long operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// Listing the inputs, or reading an index.
    #[default]
    Preparing,
    /// Training a dictionary. The byte count does not advance during this stage.
    Training,
    /// Compressing the inputs. A byte counts as done once its block has been compressed.
    Packing,
    /// Scanning an archive's frames, because its index is damaged.
    Scanning,
    /// Decoding and checking an archive's text.
    Checking,
    /// Writing files or a tar.
    Extracting,
    /// Copying blocks to a new archive.
    Copying,
    /// Building the search index for text that is already in the archive.
    Indexing,
}

/// A handle that reports the progress of a pack, merge, extraction, verification or recovery, and can cancel
/// it. Clones refer to the same operation, and can be used from any thread.
///
/// ```
/// use vfar::{ErrorKind, Kind, Metadata, PackOptions, Progress, Writer};
///
/// let mut options = PackOptions::default();
/// options.progress = Progress::new(|progress| {
///     if progress.done() > 1 << 20 {
///         progress.cancel();
///     }
/// });
/// let mut writer = Writer::new(std::io::sink(), &options)?;
/// let endless = writer.add_file("zeros", &Metadata::new(Kind::File), std::io::repeat(0));
/// assert_eq!(endless.unwrap_err().kind(), ErrorKind::Cancelled);
/// # Ok::<(), vfar::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Progress(Arc<Shared>);

type Listener = Box<dyn Fn(&Progress) + Send + Sync>;

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    cancelled: AtomicBool,
    listener: Option<Listener>,
}

#[derive(Debug, Default)]
struct State {
    stage: Stage,
    done: u64,
    total: Option<u64>,
}

// A panic in the listener cannot leave the counters inconsistent. The option structs that contain a
// `Progress` must stay usable across `catch_unwind`.
impl UnwindSafe for Progress {}
impl RefUnwindSafe for Progress {}

impl Progress {
    /// Creates a handle that calls `listener` after every update. Updates are frequent, and the listener runs
    /// on one of the operation's threads. To poll instead, use [`Progress::default`], which has no listener.
    pub fn new(listener: impl Fn(&Progress) + Send + Sync + 'static) -> Progress {
        Progress(Arc::new(Shared { listener: Some(Box::new(listener)), ..Shared::default() }))
    }

    /// Returns the operation's current stage.
    pub fn stage(&self) -> Stage {
        lock(&self.0.state).stage
    }

    /// Returns the number of bytes processed so far. Operations that read an archive restart from 0 in each
    /// stage.
    pub fn done(&self) -> u64 {
        lock(&self.0.state).done
    }

    /// Returns the value that [`Progress::done`] will reach, if it is known.
    pub fn total(&self) -> Option<u64> {
        lock(&self.0.state).total
    }

    /// Asks the operation to stop. It soon fails with [`ErrorKind::Cancelled`]. A new archive is then not
    /// created, an existing one is left unchanged, and an extraction keeps the files that it has completed.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.0.cancelled.load(Ordering::Relaxed)
    }

    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::new(ErrorKind::Cancelled, "cancelled")) } else { Ok(()) }
    }

    pub(crate) fn set(&self, stage: Stage, done: u64, total: Option<u64>) {
        *lock(&self.0.state) = State { stage, done, total };
        self.notify();
    }

    pub(crate) fn advance(&self, bytes: u64) {
        let mut state = lock(&self.0.state);
        state.done = state.done.saturating_add(bytes);
        drop(state);
        self.notify();
    }

    fn notify(&self) {
        if let Some(listener) = &self.0.listener {
            listener(self);
        }
    }
}

impl std::fmt::Debug for Progress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Progress").field(&*lock(&self.0.state)).finish()
    }
}
