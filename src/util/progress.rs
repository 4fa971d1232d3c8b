//! Watching long work, and stopping it.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::parallel::lock;
use crate::error::{Error, ErrorKind, Result};

/// What long work is busy with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// Listing the inputs, or reading an index.
    #[default]
    Preparing,
    /// Making a dictionary. The count of bytes stands still meanwhile.
    Training,
    /// Coding the inputs. A byte is done once its block is coded.
    Packing,
    /// Going through an archive's frames, because its index is damaged.
    Scanning,
    /// Decoding and checking an archive's text.
    Checking,
    /// Writing files or a tar.
    Extracting,
    /// Copying blocks to a new archive.
    Copying,
    /// Making the search index of text that is packed already.
    Indexing,
}

/// Tells how far a pack, merge, extraction, check or recovery has come, and cancels it. Clones are
/// handles to the same work, for any thread.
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

// A listener that panics leaves the counts whole, and options must stay usable across `catch_unwind`.
impl UnwindSafe for Progress {}
impl RefUnwindSafe for Progress {}

impl Progress {
    /// A handle whose `listener` is called after every step, which is often, on a thread of the work.
    /// The default handle has none, and is polled.
    pub fn new(listener: impl Fn(&Progress) + Send + Sync + 'static) -> Progress {
        Progress(Arc::new(Shared { listener: Some(Box::new(listener)), ..Shared::default() }))
    }

    /// What the work is busy with.
    pub fn stage(&self) -> Stage {
        lock(&self.0.state).stage
    }

    /// The bytes done. Work on an archive counts from 0 in each stage.
    pub fn done(&self) -> u64 {
        lock(&self.0.state).done
    }

    /// What [`Progress::done`] will come to, if that is known.
    pub fn total(&self) -> Option<u64> {
        lock(&self.0.state).total
    }

    /// Makes the work end soon with [`ErrorKind::Cancelled`]. An archive that was being written is
    /// then not made, or stays as it was; an extraction keeps the files that it has finished.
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
