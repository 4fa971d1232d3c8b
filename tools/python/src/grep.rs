//! `Archive.grep`: the search runs on a background thread, and sends its matches to Python through a queue.

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Mutex, PoisonError};
use std::thread::JoinHandle;

use pyo3::prelude::*;
use vfar::{Found, GrepOptions};

use crate::archive::Archive;
use crate::calls::{Busy, SIGNAL_CHECK_INTERVAL, call, message};

/// The most matches that can wait in the queue.
const QUEUE_LEN: usize = 256;

/// A path, a line number and a line.
type Hit = (OsString, Option<u64>, Vec<u8>);

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Options {
    globs: Vec<OsString>,
    fixed_strings: bool,
    ignore_case: bool,
    word: bool,
    invert: bool,
    max_count: Option<u64>,
    fields: Vec<String>,
}

/// What a search reports after its last match.
#[derive(Default)]
struct Ending {
    warnings: Vec<vfar::Error>,
    /// The first thing that could not be searched: a damaged block, or a glob that matches no file.
    skipped: Option<vfar::Error>,
}

struct Running {
    hits: Receiver<Hit>,
    thread: Option<JoinHandle<vfar::Result<Ending>>>,
    ending: Ending,
}

/// A running search. After this object is dropped, the search stops at its next match.
#[pyclass(frozen, module = "vfar._native")]
pub struct Search(Mutex<Running>);

#[pymethods]
impl Search {
    #[new]
    fn new(archive: &Archive, patterns: Vec<Vec<u8>>, given: Options) -> PyResult<Search> {
        let mut options = GrepOptions::default();
        Options {
            globs: options.globs,
            fixed_strings: options.fixed_strings,
            ignore_case: options.ignore_case,
            word: options.word,
            invert: options.invert,
            max_count: options.max_count,
            fields: options.fields,
        } = given;
        options.text = true;
        options.line_numbers = true;
        let archive = archive.0.clone();
        let busy = Busy::new();
        let (sender, hits) = sync_channel(QUEUE_LEN);
        let thread = std::thread::Builder::new().spawn(move || {
            let _busy = busy;
            let mut ending = Ending::default();
            archive.grep(&patterns, &options, |found| {
                match found {
                    Found::Line { path, number, text, .. } => {
                        let hit = (path.into(), number, text.to_vec());
                        if sender.send(hit).is_err() {
                            return ControlFlow::Break(());
                        }
                    }
                    Found::Skipped(error) => drop(ending.skipped.get_or_insert(error)),
                    Found::Warning(warning) => ending.warnings.push(warning),
                    _ => {}
                }
                ControlFlow::Continue(())
            })?;
            Ok(ending)
        })?;
        Ok(Search(Mutex::new(Running { hits, thread: Some(thread), ending: Ending::default() })))
    }

    /// The warnings of a search in fields. They are known once `take` has returned `None`.
    #[getter]
    fn warnings(&self) -> Vec<String> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).ending.warnings.iter().map(message).collect()
    }

    /// Raises an exception if anything was not searched. Call it once `take` has returned `None`.
    fn raise_if_incomplete(&self, py: Python) -> PyResult<()> {
        call(py, || {
            self.0.lock().unwrap_or_else(PoisonError::into_inner).ending.skipped.take().map_or(Ok(()), Err)
        })
    }

    /// Returns the next matches, or `None` at the end. The list is empty if none arrives within 100 ms, which
    /// lets Python check for Ctrl-C.
    fn take(&self, py: Python) -> PyResult<Option<Vec<Hit>>> {
        call(py, || {
            let Running { hits, thread, ending } =
                &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
            match hits.recv_timeout(SIGNAL_CHECK_INTERVAL) {
                Ok(first) => Ok(Some([first].into_iter().chain(hits.try_iter().take(QUEUE_LEN)).collect())),
                Err(RecvTimeoutError::Timeout) => Ok(Some(Vec::new())),
                Err(RecvTimeoutError::Disconnected) => match thread.take().map(JoinHandle::join) {
                    Some(Err(panic)) => std::panic::resume_unwind(panic),
                    Some(Ok(ended)) => {
                        *ending = ended?;
                        Ok(None)
                    }
                    None => Ok(None),
                },
            }
        })
    }
}
