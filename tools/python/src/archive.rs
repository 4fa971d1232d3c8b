//! The native classes for reading: an archive, one of its files, and the lines of a file.

use std::ffi::OsString;
use std::hint::black_box;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use pyo3::exceptions::{PyIsADirectoryError, PyMemoryError};
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use vfar::bindings::{self, PathAndSize};
use vfar::{Entry, ErrorKind, Kind, LookOptions, RecordOptions};

use crate::calls::{call, call_long, message};
use crate::reader::PythonFile;

/// A long read checks for Ctrl-C after every this many bytes.
const SIGNAL_CHECK_BYTES: usize = 16 << 20;

/// An entry's name, type (as fsspec spells it), size, mode, modification time, link target and content hash.
type Stat = (OsString, &'static str, u64, u32, f64, Vec<u8>, Option<[u8; 16]>);

fn stat(entry: &Entry) -> Stat {
    let meta = entry.metadata();
    let kind = match meta.kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "link",
        _ => "other",
    };
    let time = meta.mtime.seconds as f64 + f64::from(meta.mtime.nanos) / 1e9;
    (entry.name().to_owned(), kind, entry.size(), meta.mode, time, meta.target.clone(), entry.hash())
}

/// A cache of loaded dictionaries that many archives can share.
#[pyclass(frozen, module = "vfar._native")]
pub struct DictionaryCache(bindings::DictionaryCache);

#[pymethods]
impl DictionaryCache {
    #[new]
    fn new(memory: u64) -> DictionaryCache {
        DictionaryCache(bindings::DictionaryCache::new(memory))
    }
}

#[pyclass(frozen, module = "vfar._native")]
pub struct Archive(pub vfar::Archive);

impl Archive {
    /// Runs a call that needs a regular file, and raises `IsADirectoryError` if `name` is a directory.
    fn with_file<T: Send>(
        &self,
        py: Python,
        name: &Path,
        job: impl FnOnce(&vfar::Archive) -> vfar::Result<T> + Send,
    ) -> PyResult<T> {
        let is_directory = || self.0.stat(name).is_ok_and(|entry| entry.kind() == Kind::Directory);
        call(py, || match job(&self.0) {
            Err(error) if is_directory() => Ok(Err(PyIsADirectoryError::new_err(error.to_string()))),
            other => other.map(Ok),
        })?
    }
}

#[pymethods]
impl Archive {
    #[staticmethod]
    fn open(py: Python, path_or_url: PathBuf) -> PyResult<Archive> {
        call(py, || bindings::open(&path_or_url)).map(Archive)
    }

    #[staticmethod]
    fn from_reader(py: Python, read_at: Py<PyAny>, len: u64, name: &str) -> PyResult<Archive> {
        call(py, || vfar::Archive::from_reader(PythonFile { read_at, len, position: 0 }, name)).map(Archive)
    }

    fn with_shared_cache(&self, cache: &DictionaryCache) -> Archive {
        Archive(bindings::with_shared_cache(&self.0, &cache.0))
    }

    fn as_of(&self, py: Python, len: u64) -> PyResult<Archive> {
        call(py, || bindings::as_of(&self.0, len)).map(Archive)
    }

    #[getter]
    fn len(&self) -> u64 {
        bindings::len(&self.0)
    }

    #[getter]
    fn is_remote(&self) -> bool {
        bindings::is_remote(&self.0)
    }

    #[getter]
    fn name(&self) -> &str {
        bindings::name(&self.0)
    }

    fn fingerprint(&self, py: Python) -> PyResult<[u8; 32]> {
        call(py, || bindings::fingerprint(&self.0))
    }

    fn root_fingerprint(&self) -> [u8; 32] {
        bindings::root_fingerprint(&self.0)
    }

    /// The path and size of each regular file that the globs select.
    fn files(&self, py: Python, globs: Vec<OsString>) -> PyResult<Vec<PathAndSize>> {
        call(py, || bindings::files(&self.0, &globs))
    }

    /// The files that a data set of lines would read, and its warnings about them.
    fn text_files(
        &self,
        py: Python,
        globs: Vec<OsString>,
        strict: bool,
    ) -> PyResult<(Vec<PathAndSize>, Vec<String>)> {
        let mut options = RecordOptions::default();
        options.globs = globs;
        options.strict = strict;
        let (files, warnings) = call_long(py, |progress| {
            options.progress = progress.clone();
            bindings::text_files(&self.0, &options)
        })?;
        Ok((files, warnings.iter().map(message).collect()))
    }

    /// A warning if a file is not text, or might not be.
    fn text_warning(&self, py: Python, name: PathBuf) -> PyResult<Option<String>> {
        let warning = self.with_file(py, &name, |archive| bindings::text_warning(archive, &name))?;
        Ok(warning.as_ref().map(message))
    }

    /// The byte ranges of a sorted file that hold the matching lines.
    fn look(
        &self,
        py: Python,
        name: PathBuf,
        key: Vec<u8>,
        to: Option<Vec<u8>>,
        separator: Option<u8>,
    ) -> PyResult<Vec<(u64, u64)>> {
        let mut options = LookOptions::default();
        options.to = to;
        options.separator = separator;
        let found = self.with_file(py, &name, |archive| archive.look_all(&name, &key, &options))?;
        Ok(found.into_iter().map(|range| (range.start, range.end)).collect())
    }

    fn stat(&self, py: Python, name: PathBuf) -> PyResult<Stat> {
        call(py, || Ok(stat(&self.0.stat(name)?)))
    }

    /// The entries of a directory or of a link to one, or `None` if `name` is anything else.
    fn children(&self, py: Python, name: PathBuf) -> PyResult<Option<Vec<Stat>>> {
        call(py, || match bindings::resolve(&self.0, &name) {
            Ok(entry) if entry.kind() == Kind::Directory => {
                self.0.read_dir(&entry)?.map(|entry| Ok(Some(stat(&entry?)))).collect()
            }
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(None),
        })
    }

    fn file(&self, py: Python, name: PathBuf) -> PyResult<File> {
        let file = self.with_file(py, &name, |archive| archive.open_file(&name))?;
        Ok(File {
            archive: self.0.clone(),
            entry: file.entry().clone(),
            in_order: Mutex::new(file.clone()),
            unread: file,
        })
    }

    fn lines(&self, py: Python, name: PathBuf) -> PyResult<Lines> {
        self.with_file(py, &name, |archive| archive.lines(&name)).map(Lines)
    }
}

#[pyclass(frozen, module = "vfar._native")]
pub struct File {
    archive: vfar::Archive,
    entry: Entry,
    /// The reader for [`File::read_in_order`].
    in_order: Mutex<vfar::File>,
    /// Cloned by a thread that finds that reader in use, since its holder may not have survived a `fork`.
    unread: vfar::File,
}

impl File {
    /// Makes a `bytes` object for a range of the file, and calls `fill` for each part of it with its offset.
    fn read_with<'py>(
        &self,
        py: Python<'py>,
        offset: u64,
        len: u64,
        mut fill: impl FnMut(&mut [u8], u64) -> vfar::Result<()> + Send,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let len = len.min(self.size().saturating_sub(offset));
        // Python would report a size near its limit as an OverflowError or a SystemError.
        if len > isize::MAX as u64 / 2 {
            return Err(PyMemoryError::new_err(()));
        }
        // No other thread can see the new object, so it may be filled without the GIL.
        PyBytes::new_with(py, len as usize, |buffer| {
            buffer.chunks_mut(SIGNAL_CHECK_BYTES).zip((offset..).step_by(SIGNAL_CHECK_BYTES)).try_for_each(
                |(slice, offset)| {
                    call(py, || fill(slice, offset))?;
                    py.check_signals()
                },
            )
        })
    }
}

#[pymethods]
impl File {
    #[getter]
    fn size(&self) -> u64 {
        self.entry.size()
    }

    /// Reads a range that has nothing to do with earlier reads.
    fn read<'py>(&self, py: Python<'py>, offset: u64, len: u64) -> PyResult<Bound<'py, PyBytes>> {
        if len.min(self.size()) > SIGNAL_CHECK_BYTES as u64 {
            let mut file = self.unread.clone();
            return self.read_with(py, offset, len, |slice, offset| read_exact_at(&mut file, slice, offset));
        }
        self.read_with(py, offset, len, |slice, offset| {
            self.archive.read_at(&self.entry, slice, offset).map(drop)
        })
    }

    /// Reads a range that usually follows the last one, so whole blocks are decoded and later ones
    /// prefetched.
    fn read_in_order<'py>(&self, py: Python<'py>, offset: u64, len: u64) -> PyResult<Bound<'py, PyBytes>> {
        self.read_with(py, offset, len, |slice, offset| match self.in_order.try_lock() {
            Ok(mut file) => read_exact_at(&mut file, slice, offset),
            Err(_) => read_exact_at(&mut self.unread.clone(), slice, offset),
        })
    }

    /// The first offset at or after `offset` at which a block starts. If there is none, the file's size.
    fn next_block(&self, py: Python, offset: u64) -> PyResult<u64> {
        call(py, || bindings::next_block(&self.archive, &self.entry, offset))
    }
}

fn read_exact_at(file: &mut vfar::File, buffer: &mut [u8], offset: u64) -> vfar::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    Ok(file.read_exact(buffer)?)
}

#[pyclass(frozen, module = "vfar._native")]
pub struct Lines(vfar::Lines);

#[pymethods]
impl Lines {
    #[getter]
    fn count(&self) -> u64 {
        self.0.len()
    }

    fn get(&self, py: Python, number: u64) -> PyResult<Vec<u8>> {
        call(py, || self.0.get(number))
    }

    fn batch(&self, py: Python, numbers: Vec<u64>) -> PyResult<Vec<Vec<u8>>> {
        call(py, || self.0.batch(&numbers))
    }

    fn byte_range(&self, py: Python, start: u64, stop: u64) -> PyResult<(u64, u64)> {
        call(py, || self.0.byte_range(start..stop)).map(|range| (range.start, range.end))
    }

    /// Reads these lines and discards them, so that `time_lines.py` can time the library without Python.
    fn skim(&self, py: Python, numbers: Vec<u64>) -> PyResult<()> {
        call(py, || numbers.iter().try_for_each(|&number| black_box(self.0.get(number)).map(drop)))
    }
}
