//! Runs library calls without the GIL, and turns their errors into exceptions.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pyo3::exceptions::{PyFileNotFoundError, PyOSError, PyValueError};
use pyo3::prelude::*;
use vfar::bindings::{self, Remedy};
use vfar::{ErrorKind, Progress};

pyo3::create_exception!(
    vfar,
    ArchiveError,
    PyOSError,
    "The file is not an archive, or is damaged, truncated or too new."
);

/// How long a wait goes on before Ctrl-C gets its turn.
pub const PATIENCE: Duration = Duration::from_millis(100);

thread_local! {
    /// What Python code raised while the library was calling it.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

static BUSY: AtomicUsize = AtomicUsize::new(0);

/// While one exists, a lock of the library may be held.
pub struct Busy(());

impl Busy {
    pub fn new() -> Busy {
        BUSY.fetch_add(1, Ordering::SeqCst);
        Busy(())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        BUSY.fetch_sub(1, Ordering::SeqCst);
    }
}

/// Whether some thread is inside the library; in a forked child, whether one was at the fork.
#[pyfunction]
pub fn is_busy() -> bool {
    BUSY.load(Ordering::SeqCst) > 0
}

pub fn call<T: Send>(py: Python, job: impl FnOnce() -> vfar::Result<T> + Send) -> PyResult<T> {
    let _busy = Busy::new();
    let result = py.detach(job);
    RAISED.take().map_or_else(|| result.map_err(exception), Err)
}

/// Runs Python code from inside [`call`], which then raises what that raised.
pub fn call_back<T>(job: impl FnOnce(Python) -> PyResult<T>) -> io::Result<T> {
    let attached = Python::try_attach(|py| {
        job(py).map_err(|raised| {
            // On a thread of the library's own, only this text gets through.
            let error = io::Error::other(raised.to_string());
            RAISED.set(Some(raised));
            error
        })
    });
    attached.unwrap_or_else(|| Err(io::Error::other("Python is shutting down")))
}

/// As [`call`], for work that takes long: Ctrl-C cancels it.
pub fn call_long<T: Send>(py: Python, job: impl FnOnce(&Progress) -> vfar::Result<T> + Send) -> PyResult<T> {
    let (progress, (running, ended)) = (&Progress::default(), mpsc::channel::<()>());
    call(py, move || {
        // Only this thread may be the one that Python gives its signals to.
        std::thread::scope(|scope| {
            let worker = scope.spawn(move || {
                let _running = running;
                job(progress)
            });
            while ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                if call_back(|py| py.check_signals()).is_err() {
                    progress.cancel();
                }
            }
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}

/// An error or warning, with the argument that would have avoided it.
pub fn message(error: &vfar::Error) -> String {
    let advice = match bindings::remedy(error) {
        Some(Remedy::Overwrite) => "; force=True overwrites it",
        Some(Remedy::Memory) => "; raise memory",
        Some(Remedy::Dereference) => "; dereference=True follows links",
        Some(Remedy::Decompress) => "; vfar.pack and vfar.Writer store its text with decompress=True",
        _ => "",
    };
    format!("{error}{advice}")
}

fn exception(error: vfar::Error) -> PyErr {
    let message = message(&error);
    match (error.kind(), error.io_kind()) {
        (_, Some(kind)) => io::Error::new(kind, message).into(),
        (ErrorKind::NotFound, _) => PyFileNotFoundError::new_err(message),
        (ErrorKind::InvalidInput, _) => PyValueError::new_err(message),
        _ => ArchiveError::new_err(message),
    }
}
