//! `vfar.Writer`: the library's writer runs on a background thread, and Python sends it commands through a
//! queue. The Python thread never blocks for long, so it can handle Ctrl-C.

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

use crate::calls::{SIGNAL_CHECK_INTERVAL, call, message};
use crate::pack::Job;

/// The most commands that can wait in the queue. Each holds up to about 1 MiB of data.
const QUEUE_LEN: usize = 4;

enum Command {
    /// Starts a file. `Data` commands follow, and then `End`.
    File(PathBuf, Metadata),
    Data(Vec<u8>),
    End {
        is_complete: bool,
    },
    Tree(PathBuf, Vec<PathBuf>),
    Remove(Vec<OsString>),
    Finish,
    Abort,
}

/// The result of adding a file or tree, or of opening or finishing the archive: its warnings, or an error.
type Reply = vfar::Result<Vec<String>>;

/// What the writer has done so far. The background thread updates it before each reply.
#[derive(Clone, Copy, Default)]
struct Counts {
    /// The files that were added, replaced and found unchanged.
    changes: (u64, u64, u64),
    removed: u64,
}

#[pyclass(frozen, module = "vfar._native")]
pub struct Writer {
    commands: Sender<Command>,
    replies: Receiver<Reply>,
    awaits_reply: AtomicBool,
    progress: Progress,
    counts: Arc<Mutex<Counts>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[pymethods]
impl Writer {
    /// Starts the thread. The first call to [`Writer::wait`] reports whether the archive could be opened.
    #[new]
    fn new(output: PathBuf, job: Job, append: bool) -> PyResult<Writer> {
        let (commands, queue) = bounded(QUEUE_LEN);
        let (reply, replies) = unbounded();
        let options = job.options();
        let progress = options.progress.clone();
        let counts = Arc::<Mutex<Counts>>::default();
        let shared_counts = Arc::clone(&counts);
        let thread = std::thread::Builder::new().spawn(move || {
            let ended = run_writer(output, append, &options, &queue, &reply, &shared_counts);
            let _ = reply.send(ended);
        })?;
        Ok(Writer {
            commands,
            replies,
            awaits_reply: true.into(),
            progress,
            counts,
            thread: Mutex::new(Some(thread)),
        })
    }

    /// Whether a command has been sent whose reply has not been received.
    #[getter]
    fn awaits_reply(&self) -> bool {
        self.awaits_reply.load(Relaxed)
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
        meta.mode = mode;
        (meta.uid, meta.gid) = owner;
        meta.mtime = Timestamp { seconds: time.0, nanos: time.1 };
        self.send(py, Command::File(name, meta))
    }

    /// Sends more of the current file. Returns `false` if adding that file has already failed.
    fn write(&self, py: Python, data: &[u8]) -> PyResult<bool> {
        self.send(py, Command::Data(data.to_vec())).map(|()| self.replies.is_empty())
    }

    fn end(&self, py: Python, is_complete: bool) -> PyResult<()> {
        self.send(py, Command::End { is_complete })
    }

    fn add_tree(&self, py: Python, directory: PathBuf, inputs: Vec<PathBuf>) -> PyResult<()> {
        self.send(py, Command::Tree(directory, inputs))
    }

    fn remove(&self, py: Python, globs: Vec<OsString>) -> PyResult<()> {
        self.send(py, Command::Remove(globs))
    }

    fn finish(&self, py: Python) -> PyResult<()> {
        self.send(py, Command::Finish)
    }

    /// Waits for the reply to the last command, and returns its warnings.
    fn wait(&self, py: Python) -> PyResult<Vec<String>> {
        loop {
            match py.detach(|| self.replies.recv_timeout(SIGNAL_CHECK_INTERVAL)) {
                Ok(reply) => {
                    self.awaits_reply.store(false, Relaxed);
                    return call(py, || reply);
                }
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                Err(RecvTimeoutError::Disconnected) => return Err(closed()),
            }
        }
    }

    /// Stops the thread. Unless `finish` has completed, a new archive is deleted and an append is undone.
    fn abort(&self, py: Python) {
        self.progress.cancel();
        py.detach(|| {
            let _ = self.commands.send(Command::Abort);
            if let Some(thread) = self.thread.lock().unwrap_or_else(PoisonError::into_inner).take() {
                // If the thread panicked, its message has already been printed.
                let _ = thread.join();
            }
        });
    }
}

impl Writer {
    fn send(&self, py: Python, mut command: Command) -> PyResult<()> {
        self.awaits_reply.store(true, Relaxed);
        loop {
            command = match py.detach(|| self.commands.send_timeout(command, SIGNAL_CHECK_INTERVAL)) {
                Ok(()) => return Ok(()),
                Err(SendTimeoutError::Timeout(command)) => command,
                Err(SendTimeoutError::Disconnected(_)) => return Err(closed()),
            };
            py.check_signals()?;
        }
    }
}

fn closed() -> PyErr {
    PyValueError::new_err("the writer is closed")
}

/// The background thread: executes commands until the archive is finished or aborted.
fn run_writer(
    output: PathBuf,
    append: bool,
    options: &PackOptions,
    queue: &Receiver<Command>,
    reply: &Sender<Reply>,
    counts: &Mutex<Counts>,
) -> Reply {
    let warnings = RefCell::new(Vec::new());
    let mut writer =
        if append { vfar::Writer::append(output, options) } else { vfar::Writer::create(output, options) }?;
    bindings::on_warning(&mut writer, |warning| warnings.borrow_mut().push(message(warning)));
    let counts = || counts.lock().unwrap_or_else(PoisonError::into_inner);
    let send_reply = |done: vfar::Result<()>, writer: &vfar::Writer| {
        counts().changes = bindings::changes(writer);
        drop(reply.send(done.map(|()| warnings.take())));
    };
    send_reply(Ok(()), &writer);
    loop {
        match queue.recv().unwrap_or(Command::Abort) {
            Command::File(name, meta) => {
                let mut contents = QueuedFile { queue, data: Cursor::default(), end: None };
                send_reply(bindings::add_stream(&mut writer, &name, &meta, &mut contents), &writer);
                if let Some(Command::Abort) = contents.end {
                    return Ok(Vec::new());
                }
            }
            Command::Tree(directory, inputs) => send_reply(writer.add_tree(directory, &inputs), &writer),
            Command::Remove(globs) => {
                let done = bindings::remove(&mut writer, &globs).and_then(|(count, unmatched)| {
                    counts().removed += count;
                    unmatched.map_or(Ok(()), Err)
                });
                send_reply(done, &writer);
            }
            Command::Finish => return writer.finish().map(|_| warnings.take()),
            Command::Abort => return Ok(Vec::new()),
            // These are left over from a file that could not be added.
            Command::Data(_) | Command::End { .. } => {}
        }
    }
}

/// Reads the contents of one file from the `Data` commands in the queue.
struct QueuedFile<'a> {
    queue: &'a Receiver<Command>,
    data: Cursor<Vec<u8>>,
    /// The command that followed the last `Data`.
    end: Option<Command>,
}

impl Read for QueuedFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.end.is_none() && self.data.position() == self.data.get_ref().len() as u64 {
            match self.queue.recv().unwrap_or(Command::Abort) {
                Command::Data(data) => self.data = Cursor::new(data),
                other => self.end = Some(other),
            }
        }
        match self.end {
            None => self.data.read(buffer),
            Some(Command::End { is_complete: true }) => Ok(0),
            Some(_) => Err(io::Error::other("writing the file was abandoned")),
        }
    }
}
