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

/// How often a blocked call checks for Ctrl-C.
pub const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

thread_local! {
    /// The exception that a Python callback raised during the current library call.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

static BUSY: AtomicUsize = AtomicUsize::new(0);

/// Marks a thread as being inside the library, where it may hold a lock. A process that is forked meanwhile
/// would inherit that lock with no thread to release it, so it has to open its archives again.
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

/// Whether any thread is inside the library. In a forked child, whether one was at the time of the fork.
#[pyfunction]
pub fn is_busy() -> bool {
    BUSY.load(Ordering::SeqCst) > 0
}

/// Runs a library call without the GIL, and converts its error to an exception.
pub fn call<T: Send>(py: Python, job: impl FnOnce() -> vfar::Result<T> + Send) -> PyResult<T> {
    let _busy = Busy::new();
    let result = py.detach(job);
    RAISED.take().map_or_else(|| result.map_err(exception), Err)
}

/// Runs Python code from inside [`call`]. If that code raises an exception, `call` raises it again.
pub fn call_back<T>(job: impl FnOnce(Python) -> PyResult<T>) -> io::Result<T> {
    let attached = Python::try_attach(|py| {
        job(py).map_err(|raised| {
            // If the library started this thread, `call` cannot see `RAISED`, and reports only this message.
            let error = io::Error::other(raised.to_string());
            RAISED.set(Some(raised));
            error
        })
    });
    attached.unwrap_or_else(|| Err(io::Error::other("Python is shutting down")))
}

/// Runs a long library call without the GIL, and cancels it on Ctrl-C.
pub fn call_long<T: Send>(py: Python, job: impl FnOnce(&Progress) -> vfar::Result<T> + Send) -> PyResult<T> {
    let progress = &Progress::default();
    let (running, ended) = mpsc::channel::<()>();
    call(py, move || {
        // Python handles signals only on its main thread, so this thread polls while another does the work.
        std::thread::scope(|scope| {
            let worker = scope.spawn(move || {
                let _running = running;
                job(progress)
            });
            while ended.recv_timeout(SIGNAL_CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if call_back(|py| py.check_signals()).is_err() {
                    progress.cancel();
                }
            }
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}

/// The text of an error or warning, followed by the Python argument that would have avoided it.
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
