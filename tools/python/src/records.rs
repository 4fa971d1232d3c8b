//! The records of one archive in a data set.

use std::ffi::OsString;
use std::sync::Arc;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use vfar::bindings::{self, RecordMap};
use vfar::{RecordFormat, RecordOptions};

use crate::archive::Archive;
use crate::calls::{call, call_long, message};

/// The fields of Python's `_dataset.Options`.
#[derive(FromPyObject)]
struct Options {
    delimiter: Option<u8>,
    header: bool,
    quoting: bool,
    strict: bool,
}

/// The CSV header, the delimiter, and a message for each archive whose columns differ from them.
type CommonColumns = (Option<Vec<Vec<u8>>>, Option<u8>, Vec<String>);

/// Where the records of one archive lie. It holds no archive open, so each method takes the archive that it
/// was made from, or the same one opened again.
#[pyclass(frozen, module = "vfar._native")]
pub struct Records(Arc<RecordMap>);

#[pymethods]
impl Records {
    #[new]
    fn new(
        py: Python,
        archive: &Archive,
        globs: Vec<OsString>,
        format: &str,
        given: Options,
        scanned_files: Option<Vec<usize>>,
    ) -> PyResult<Records> {
        let mut options = RecordOptions::default();
        options.globs = globs;
        options.format = match format {
            "lines" => RecordFormat::Lines,
            "jsonl" => RecordFormat::JsonLines,
            "csv" => RecordFormat::Csv,
            "files" => RecordFormat::Files,
            _ => {
                let cause = format!("records is {format:?}, not lines, files or csv, nor jsonl");
                return Err(PyValueError::new_err(cause));
            }
        };
        options.delimiter = given.delimiter;
        options.header = given.header;
        options.quoting = given.quoting;
        options.strict = given.strict;
        call_long(py, |progress| {
            options.progress = progress.clone();
            RecordMap::new(&archive.0, &options, scanned_files.as_deref()).map(|map| Records(Arc::new(map)))
        })
    }

    #[staticmethod]
    fn common_columns(parts: Vec<Py<Records>>) -> CommonColumns {
        let maps: Vec<&RecordMap> = parts.iter().map(|part| &*part.get().0).collect();
        let (columns, mismatches) = RecordMap::common_columns(&maps);
        (columns.header, columns.delimiter, mismatches.iter().map(message).collect())
    }

    #[getter]
    fn count(&self) -> u64 {
        self.0.len
    }

    #[getter]
    fn size(&self) -> u64 {
        self.0.bytes
    }

    /// Each glob that matches nothing, with the message that says so.
    #[getter]
    fn unmatched(&self) -> Vec<(OsString, String)> {
        self.0.unmatched.iter().map(|(glob, error)| (glob.clone(), message(error))).collect()
    }

    #[getter]
    fn warnings(&self) -> Vec<String> {
        self.0.warnings.iter().map(message).collect()
    }

    #[getter]
    fn scanned_files(&self) -> Vec<usize> {
        self.0.scanned_files()
    }

    /// The end of the longest batch from `start` that fits in `budget` bytes, and the memory that it needs.
    fn next_batch(
        &self,
        py: Python,
        archive: &Archive,
        start: u64,
        stop: u64,
        budget: u64,
    ) -> PyResult<(u64, u64)> {
        call(py, || Ok(self.0.next_batch(&archive.0, start..stop, budget)))
    }

    fn prefetch(&self, py: Python, archive: &Archive, numbers: Vec<u64>) -> PyResult<()> {
        call(py, || bindings::prefetch_records(&archive.0, &self.0, &numbers))
    }

    fn get(&self, py: Python, archive: &Archive, number: u64) -> PyResult<Vec<u8>> {
        call(py, || bindings::records(&archive.0, &self.0).get(number))
    }

    fn batch(&self, py: Python, archive: &Archive, numbers: Vec<u64>) -> PyResult<Vec<Vec<u8>>> {
        call(py, || bindings::records(&archive.0, &self.0).batch(&numbers))
    }

    fn locate(&self, py: Python, archive: &Archive, number: u64) -> PyResult<(OsString, Option<u64>)> {
        let location = call(py, || bindings::records(&archive.0, &self.0).locate(number))?;
        Ok((location.path.into_os_string(), location.line))
    }
}
