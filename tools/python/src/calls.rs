//! Runs library calls without the GIL, and turns their errors into exceptions.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use pyo3::exceptions::{PyFileNotFoundError, PyOSError, PyValueError};
use pyo3::prelude::*;
use vfar::ErrorKind;

pyo3::create_exception!(
    vfar,
    ArchiveError,
    PyOSError,
    "The file is not an archive, or is damaged, truncated or too new."
);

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

fn exception(error: vfar::Error) -> PyErr {
    let message = error.to_string();
    match (error.kind(), error.io_kind()) {
        (_, Some(io::ErrorKind::AlreadyExists)) => {
            io::Error::new(io::ErrorKind::AlreadyExists, message.replace("--force", "force=True")).into()
        }
        (_, Some(kind)) => io::Error::new(kind, message).into(),
        (ErrorKind::NotFound, _) => PyFileNotFoundError::new_err(message),
        (ErrorKind::InvalidInput, _) => PyValueError::new_err(message),
        _ => ArchiveError::new_err(message),
    }
}
