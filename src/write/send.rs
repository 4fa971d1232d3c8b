//! [`SendWriter`], a writer that can move between threads and that accepts a file through `io::Write`.
//!
//! [`Writer`] is not `Send`, because its sink and its warning handler need not be. It also pulls a file's
//! contents from a reader, whereas `io::Write` pushes them. Running it on a thread of its own solves both:
//! each call is sent to that thread as a closure, and contents follow through a bounded channel.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, Cursor, Read, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::config::options::PackOptions;
use super::writer::{PackSummary, Writer};
use crate::error::{Error, Escaped, Result};
use crate::meta::Metadata;

/// Contents are passed to the writer's thread in chunks of this size, so that small writes are cheap.
const CHUNK_LEN: usize = 256 << 10;
/// How many chunks may wait for the writer's thread.
const QUEUE_LEN: usize = 4;

/// A request to the writer's thread.
enum Request {
    Call(Box<dyn FnOnce(&mut Writer) + Send>),
    Finish,
}

/// A [`Writer`] that is `Send`, and to which a file can be written through [`io::Write`].
///
/// It writes the same archive as `Writer`, which it runs on a background thread. `W` is the type of the
/// stream given to [`SendWriter::new`], and `()` for an archive in a file. Dropping the writer without
/// finishing it abandons the archive, as it does for `Writer`.
///
/// ```
/// use std::io::{Cursor, Write};
/// use vfar::{Archive, Kind, Metadata, SendWriter};
///
/// let mut writer = SendWriter::new(Vec::new(), &Default::default())?;
/// let worker = std::thread::spawn(move || {
///     let mut file = writer.start_file("squares.txt", &Metadata::new(Kind::File))?;
///     for number in 1..=3 {
///         writeln!(file, "{}", number * number)?;
///     }
///     file.finish()?;
///     writer.into_inner()
/// });
/// let (bytes, summary) = worker.join().unwrap()?;
/// assert_eq!(summary.files, 1);
/// let archive = Archive::from_reader(Cursor::new(bytes), "memory")?;
/// assert_eq!(std::io::read_to_string(archive.open_file("squares.txt")?)?, "1\n4\n9\n");
/// # Ok::<(), vfar::Error>(())
/// ```
pub struct SendWriter<W = ()> {
    /// The file that [`SendWriter::start_file`] started, until it is finished or discarded. It is kept here
    /// and not in the handle, so that even a leaked handle is noticed.
    open_file: Option<(PathBuf, Upload)>,
    requests: Option<Sender<Request>>,
    thread: Option<JoinHandle<Result<(W, PackSummary)>>>,
}

impl SendWriter {
    /// Creates a new archive in a file. See [`Writer::create`].
    pub fn create(path: impl AsRef<Path>, options: &PackOptions) -> Result<SendWriter> {
        let path = path.as_ref().to_owned();
        SendWriter::spawn((), options, move |(), options| Writer::create(path, options))
    }

    /// Adds to an archive in place, or creates it if it does not exist. See [`Writer::append`].
    pub fn append(path: impl AsRef<Path>, options: &PackOptions) -> Result<SendWriter> {
        let path = path.as_ref().to_owned();
        SendWriter::spawn((), options, move |(), options| Writer::append(path, options))
    }
}

impl<W: Write + Send + 'static> SendWriter<W> {
    /// Writes a new archive to a stream, without seeking. [`SendWriter::into_inner`] returns the stream.
    pub fn new(out: W, options: &PackOptions) -> Result<SendWriter<W>> {
        SendWriter::spawn(out, options, |out, options| Writer::new(out, options))
    }
}

impl<W: Send + 'static> SendWriter<W> {
    /// Starts the thread, and waits until `open` has created its writer.
    fn spawn(
        mut out: W,
        options: &PackOptions,
        open: impl for<'a> FnOnce(&'a mut W, &PackOptions) -> Result<Writer<'a>> + Send + 'static,
    ) -> Result<SendWriter<W>> {
        let options = options.clone();
        // The channel has no buffer, so a request is never left waiting for a thread that has ended.
        let (requests, queue) = bounded(0);
        let thread = thread::Builder::new().name("vfar-writer".into()).spawn(move || {
            let mut writer = open(&mut out, &options)?;
            while let Request::Call(call) = queue.recv().map_err(|_| stopped())? {
                call(&mut writer);
            }
            let summary = writer.finish()?;
            Ok((out, summary))
        })?;
        let mut writer = SendWriter { open_file: None, requests: Some(requests), thread: Some(thread) };
        writer.call(|_| Ok(())).map(|()| writer)
    }
}

impl<W> SendWriter<W> {
    /// Sets the handler for warnings, which is called on the background thread. See [`Writer::on_warning`].
    pub fn on_warning(&mut self, handler: impl FnMut(&Error) + Send + 'static) {
        // This fails only if the writer is unusable, which the next call reports.
        let _ = self.call(|writer| {
            writer.on_warning(handler);
            Ok(())
        });
    }

    /// Adds an entry that has no contents, such as a directory or a symbolic link. See [`Writer::add`].
    pub fn add(&mut self, path: impl AsRef<Path>, meta: &Metadata) -> Result<()> {
        let path = path.as_ref().to_owned();
        let meta = meta.clone();
        self.call(move |writer| writer.add(path, &meta))
    }

    /// Adds a regular file from a reader, which is read on the calling thread. See [`Writer::add_file`].
    pub fn add_file(&mut self, path: impl AsRef<Path>, meta: &Metadata, contents: impl Read) -> Result<()> {
        self.upload_file(path.as_ref(), meta)?.copy_from(contents)
    }

    /// Starts a regular file, and returns a handle to write its contents to. The file is added to the archive
    /// by [`EntryWriter::finish`]. An error about the path or the metadata is returned by a later call on the
    /// handle.
    pub fn start_file(&mut self, path: impl AsRef<Path>, meta: &Metadata) -> Result<EntryWriter<'_>> {
        let upload = self.upload_file(path.as_ref(), meta)?;
        self.open_file = Some((path.as_ref().to_owned(), upload));
        Ok(EntryWriter { open_file: &mut self.open_file })
    }

    /// Adds a hard link to the entry at `target`. See [`Writer::add_hard_link`].
    pub fn add_hard_link(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref().to_owned();
        let target = target.as_ref().to_owned();
        self.call(move |writer| writer.add_hard_link(path, target))
    }

    /// Adds each of `inputs`, which are relative to `base`, and everything below them. See
    /// [`Writer::add_tree`].
    pub fn add_tree(&mut self, base: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<()> {
        let base = base.as_ref().to_owned();
        let inputs: Vec<PathBuf> = inputs.iter().map(|input| input.as_ref().to_owned()).collect();
        self.call(move |writer| writer.add_tree(base, &inputs))
    }

    /// Adds the members of a tar, which is read on the calling thread. See [`Writer::add_tar`].
    pub fn add_tar(&mut self, tar: impl Read, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.upload(move |writer, tar| writer.add_tar(tar, &name))?.copy_from(tar)
    }

    /// Removes the entries that match `globs`, and returns how many there were. See [`Writer::remove`].
    pub fn remove(&mut self, globs: &[impl AsRef<OsStr>]) -> Result<u64> {
        let globs: Vec<OsString> = globs.iter().map(Into::into).collect();
        self.call(move |writer| writer.remove(&globs))
    }

    /// Writes the remaining blocks and the index, and syncs the archive to disk. See [`Writer::finish`].
    pub fn finish(self) -> Result<PackSummary> {
        self.into_inner().map(|(_, summary)| summary)
    }

    /// Finishes the archive as [`SendWriter::finish`] does, and also returns the stream that it was written
    /// to.
    pub fn into_inner(mut self) -> Result<(W, PackSummary)> {
        self.send(Request::Finish)?;
        self.join()
    }

    fn upload_file(&mut self, path: &Path, meta: &Metadata) -> Result<Upload> {
        let path = path.to_owned();
        let meta = meta.clone();
        self.upload(move |writer, contents| writer.add_file(path, &meta, contents))
    }

    /// Starts a call whose input is then sent through the returned [`Upload`].
    fn upload(
        &mut self,
        call: impl FnOnce(&mut Writer, ChunkReader) -> Result<()> + Send + 'static,
    ) -> Result<Upload> {
        let (chunks, queue) = bounded(QUEUE_LEN);
        let reader = ChunkReader { queue, chunk: Cursor::default(), has_ended: false };
        let reply = self.start_call(move |writer| call(writer, reader))?;
        Ok(Upload { chunks, buffer: Vec::new(), reply, result: None })
    }

    /// Runs `call` on the writer's thread, and waits for its result.
    fn call<T: Send + 'static>(
        &mut self,
        call: impl FnOnce(&mut Writer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.start_call(call)?.recv().unwrap_or_else(|_| Err(self.exit_error()))
    }

    fn start_call<T: Send + 'static>(
        &mut self,
        call: impl FnOnce(&mut Writer) -> Result<T> + Send + 'static,
    ) -> Result<Receiver<Result<T>>> {
        let (result, reply) = bounded(1);
        // Nobody waits for the result of a file that has been discarded.
        self.send(Request::Call(Box::new(move |writer| drop(result.send(call(writer))))))?;
        Ok(reply)
    }

    fn send(&mut self, request: Request) -> Result<()> {
        if let Some((path, upload)) = &self.open_file
            && upload.result.is_none()
        {
            let cause =
                "its `EntryWriter` was dropped without `finish` or `discard`, so the archive is abandoned";
            return Err(Error::invalid(cause).within(Escaped::path(path)));
        }
        match self.requests.as_ref().map(|requests| requests.send(request)) {
            Some(Ok(())) => Ok(()),
            _ => Err(self.exit_error()),
        }
    }

    /// Returns the error that has ended the thread.
    fn exit_error(&mut self) -> Error {
        self.join().err().unwrap_or_else(stopped)
    }

    /// Waits for the thread to end. If it panicked, the panic continues on this thread.
    fn join(&mut self) -> Result<(W, PackSummary)> {
        self.requests = None;
        let thread = self.thread.take().ok_or_else(stopped)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl<W> Drop for SendWriter<W> {
    fn drop(&mut self) {
        // Closing both channels ends the thread. Waiting for it ensures that the temporary file is gone and
        // the lock is released when this returns.
        self.open_file = None;
        self.requests = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl<W> fmt::Debug for SendWriter<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendWriter").finish_non_exhaustive()
    }
}

fn stopped() -> Error {
    Error::io("the writer's thread has stopped")
}

/// The contents of one file that is being added to a [`SendWriter`].
///
/// Call [`EntryWriter::finish`] to add the file, or [`EntryWriter::discard`] to leave it out. A handle that
/// is simply dropped may be missing data, so its file is never stored, and every later call on the writer
/// fails, including `finish`. The exception is a handle whose write has already returned an error: its file
/// is left out, and the writer stays usable unless the archive itself could not be written.
///
/// Writes are buffered. `flush` does nothing, since no part of an archive is readable before it is finished.
///
/// ```
/// use std::io::Write;
/// use vfar::{Kind, Metadata, SendWriter};
///
/// let mut writer = SendWriter::new(std::io::sink(), &Default::default())?;
/// let mut file = writer.start_file("half.txt", &Metadata::new(Kind::File))?;
/// file.write_all(b"the first half")?;
/// drop(file);
/// assert!(writer.finish().unwrap_err().to_string().starts_with("half.txt: "));
/// # Ok::<(), vfar::Error>(())
/// ```
#[must_use = "call `finish` to add the file to the archive"]
pub struct EntryWriter<'w> {
    /// This is `Some` for as long as the handle exists.
    open_file: &'w mut Option<(PathBuf, Upload)>,
}

impl EntryWriter<'_> {
    /// Adds the file to the archive, with everything that has been written to this handle.
    pub fn finish(self) -> Result<()> {
        self.open_file.take().ok_or_else(stopped)?.1.finish()
    }

    /// Leaves the file out of the archive. Any entry that already has its path is kept.
    pub fn discard(self) {
        *self.open_file = None;
    }
}

impl Write for EntryWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (_, upload) = self.open_file.as_mut().ok_or_else(stopped)?;
        Ok(upload.write(bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for EntryWriter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EntryWriter").field(&self.open_file.as_ref().map(|(path, _)| path)).finish()
    }
}

/// The sending end of an input that a call on the writer's thread is reading.
///
/// An empty chunk marks the end of the input. If this is dropped before that, the call's read fails, so the
/// input can never be taken for complete.
struct Upload {
    chunks: Sender<io::Result<Vec<u8>>>,
    buffer: Vec<u8>,
    reply: Receiver<Result<()>>,
    /// The call's result, once it has been received.
    result: Option<Result<()>>,
}

impl Upload {
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        if let Some(Err(error)) = &self.result {
            return Err(error.clone());
        }
        if self.buffer.len() == CHUNK_LEN {
            self.send_buffer()?;
        }
        let len = bytes.len().min(CHUNK_LEN - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    /// Sends all of `input`, and returns the call's result.
    fn copy_from(mut self, mut input: impl Read) -> Result<()> {
        loop {
            match input.by_ref().take(CHUNK_LEN as u64).read_to_end(&mut self.buffer) {
                Ok(CHUNK_LEN) => self.send_buffer()?,
                Ok(_) => return self.finish(),
                Err(error) => {
                    // The call returns this error with the input's name, unless it has already failed.
                    let _ = self.chunks.send(Err(error));
                    return self.wait();
                }
            }
        }
    }

    fn finish(mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.send_buffer()?;
        }
        // If the call has ended already, its result says why.
        let _ = self.chunks.send(Ok(Vec::new()));
        self.wait()
    }

    /// Sends the buffer, or returns the call's error if the call has stopped reading.
    fn send_buffer(&mut self) -> Result<()> {
        let chunk = std::mem::take(&mut self.buffer);
        if self.chunks.send(Ok(chunk)).is_ok() { Ok(()) } else { self.wait() }
    }

    fn wait(&mut self) -> Result<()> {
        self.result.get_or_insert_with(|| self.reply.recv().unwrap_or_else(|_| Err(stopped()))).clone()
    }
}

/// The receiving end of an [`Upload`].
struct ChunkReader {
    queue: Receiver<io::Result<Vec<u8>>>,
    chunk: Cursor<Vec<u8>>,
    has_ended: bool,
}

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.has_ended && self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let chunk = self.queue.recv().map_err(|_| io::Error::other("the input was discarded"))??;
            self.has_ended = chunk.is_empty();
            self.chunk = Cursor::new(chunk);
        }
        self.chunk.read(buffer)
    }
}
