//! A writer on a thread of its own. Python code feeds it, and stays free to hear Ctrl-C.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, RecvTimeoutError, SendTimeoutError, Sender, bounded, unbounded};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use vfar::{Kind, Metadata, PackOptions, Progress, Timestamp, bindings};

use crate::calls::{PATIENCE, call, message};
use crate::pack::Job;

/// The pieces of a file that may wait for the writer.
const QUEUE: usize = 4;

enum Order {
    /// Its pieces follow, and then `End`.
    File(PathBuf, Metadata),
    Piece(Vec<u8>),
    End {
        is_whole: bool,
    },
    Tree(PathBuf, Vec<PathBuf>),
    Remove(Vec<OsString>),
    Finish,
    Abort,
}

/// The warnings that an order has brought.
type Answer = vfar::Result<Vec<String>>;

/// What the writer has done so far. The background thread updates it before each reply.
#[derive(Clone, Copy, Default)]
struct Counts {
    /// The files that were added, replaced and found unchanged.
    changes: (u64, u64, u64),
    removed: u64,
}

#[pyclass(frozen, module = "vfar._native")]
pub struct Writer {
    orders: Sender<Order>,
    answers: Receiver<Answer>,
    owes_answer: AtomicBool,
    progress: Progress,
    counts: Arc<Mutex<Counts>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[pymethods]
impl Writer {
    /// [`Writer::wait`] tells whether the archive could be opened.
    #[new]
    fn new(output: PathBuf, job: Job, append: bool) -> PyResult<Writer> {
        let ((orders, queue), (answer, answers), options) = (bounded(QUEUE), unbounded(), job.options());
        let progress = options.progress.clone();
        let counts = Arc::<Mutex<Counts>>::default();
        let shared_counts = Arc::clone(&counts);
        let thread = std::thread::Builder::new().spawn(move || {
            let ended = work(output, append, &options, &queue, &answer, &shared_counts);
            let _ = answer.send(ended);
        })?;
        Ok(Writer {
            orders,
            answers,
            owes_answer: true.into(),
            progress,
            counts,
            thread: Mutex::new(Some(thread)),
        })
    }

    #[getter]
    fn owes_answer(&self) -> bool {
        self.owes_answer.load(Relaxed)
    }

    /// The numbers of files added, replaced and found unchanged, and of entries removed.
    #[getter]
    fn counts(&self) -> (u64, u64, u64, u64) {
        let Counts { changes: (added, replaced, unchanged), removed } =
            *self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        (added, replaced, unchanged, removed)
    }

    fn begin(
        &self,
        py: Python,
        name: PathBuf,
        mode: u32,
        owner: (u32, u32),
        time: (i64, u32),
    ) -> PyResult<()> {
        let mut meta = Metadata::new(Kind::File);
        (meta.mode, (meta.uid, meta.gid), meta.mtime) =
            (mode, owner, Timestamp { seconds: time.0, nanos: time.1 });
        self.send(py, Order::File(name, meta))
    }

    /// Says whether more is wanted, which it is not once the file has failed.
    fn write(&self, py: Python, piece: &[u8]) -> PyResult<bool> {
        self.send(py, Order::Piece(piece.to_vec())).map(|()| self.answers.is_empty())
    }

    fn end(&self, py: Python, is_whole: bool) -> PyResult<()> {
        self.send(py, Order::End { is_whole })
    }

    fn add_tree(&self, py: Python, directory: PathBuf, inputs: Vec<PathBuf>) -> PyResult<()> {
        self.send(py, Order::Tree(directory, inputs))
    }

    fn remove(&self, py: Python, globs: Vec<OsString>) -> PyResult<()> {
        self.send(py, Order::Remove(globs))
    }

    fn finish(&self, py: Python) -> PyResult<()> {
        self.send(py, Order::Finish)
    }

    /// Waits until the last file, tree or other order is done, and returns its warnings.
    fn wait(&self, py: Python) -> PyResult<Vec<String>> {
        loop {
            match py.detach(|| self.answers.recv_timeout(PATIENCE)) {
                Ok(answer) => {
                    self.owes_answer.store(false, Relaxed);
                    return call(py, || answer);
                }
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                Err(RecvTimeoutError::Disconnected) => return Err(closed()),
            }
        }
    }

    /// Ends the thread. Unless the archive has been finished, it is then gone, or as it was.
    fn abort(&self, py: Python) {
        self.progress.cancel();
        py.detach(|| {
            let _ = self.orders.send(Order::Abort);
            if let Some(thread) = self.thread.lock().unwrap_or_else(PoisonError::into_inner).take() {
                // A panic has been printed.
                let _ = thread.join();
            }
        });
    }
}

impl Writer {
    fn send(&self, py: Python, mut order: Order) -> PyResult<()> {
        self.owes_answer.store(true, Relaxed);
        loop {
            order = match py.detach(|| self.orders.send_timeout(order, PATIENCE)) {
                Ok(()) => return Ok(()),
                Err(SendTimeoutError::Timeout(order)) => order,
                Err(SendTimeoutError::Disconnected(_)) => return Err(closed()),
            };
            py.check_signals()?;
        }
    }
}

fn closed() -> PyErr {
    PyValueError::new_err("the writer is closed")
}

fn work(
    output: PathBuf,
    append: bool,
    options: &PackOptions,
    queue: &Receiver<Order>,
    answer: &Sender<Answer>,
    counts: &Mutex<Counts>,
) -> Answer {
    let warnings = RefCell::new(Vec::new());
    let mut writer =
        if append { vfar::Writer::append(output, options) } else { vfar::Writer::create(output, options) }?;
    bindings::on_warning(&mut writer, |warning| warnings.borrow_mut().push(message(warning)));
    let counts = || counts.lock().unwrap_or_else(PoisonError::into_inner);
    let tell = |done: vfar::Result<()>, writer: &vfar::Writer| {
        counts().changes = bindings::changes(writer);
        drop(answer.send(done.map(|()| warnings.take())));
    };
    tell(Ok(()), &writer);
    loop {
        match queue.recv().unwrap_or(Order::Abort) {
            Order::File(name, meta) => {
                let mut pieces = Pieces { queue, piece: Cursor::default(), end: None };
                tell(bindings::add_stream(&mut writer, &name, &meta, &mut pieces), &writer);
                if let Some(Order::Abort) = pieces.end {
                    return Ok(Vec::new());
                }
            }
            Order::Tree(directory, inputs) => tell(writer.add_tree(directory, &inputs), &writer),
            Order::Remove(globs) => {
                let done = bindings::remove(&mut writer, &globs).and_then(|(count, unmatched)| {
                    counts().removed += count;
                    unmatched.map_or(Ok(()), Err)
                });
                tell(done, &writer);
            }
            Order::Finish => return writer.finish().map(|_| warnings.take()),
            Order::Abort => return Ok(Vec::new()),
            // The rest of a file that has failed.
            Order::Piece(_) | Order::End { .. } => {}
        }
    }
}

struct Pieces<'a> {
    queue: &'a Receiver<Order>,
    piece: Cursor<Vec<u8>>,
    /// The order that came after the last piece.
    end: Option<Order>,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.end.is_none() && self.piece.position() == self.piece.get_ref().len() as u64 {
            match self.queue.recv().unwrap_or(Order::Abort) {
                Order::Piece(piece) => self.piece = Cursor::new(piece),
                other => self.end = Some(other),
            }
        }
        match self.end {
            None => self.piece.read(buffer),
            Some(Order::End { is_whole: true }) => Ok(0),
            Some(_) => Err(io::Error::other("the file was given up")),
        }
    }
}
