//! The records of one archive in a data set.

use std::ffi::OsString;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use vfar::bindings::{self, Unit};

use crate::archive::Archive;
use crate::calls::{call, call_long};

/// Every call takes the archive that it was made from, or the same one opened again.
#[pyclass(frozen, module = "vfar._native")]
pub struct Records(bindings::Records);

#[pymethods]
impl Records {
    #[new]
    fn new(py: Python, archive: &Archive, globs: Vec<OsString>, unit: &str) -> PyResult<Records> {
        let unit = match unit {
            "lines" => Unit::Line,
            "files" => Unit::File,
            "csv" => Unit::Csv,
            _ => return Err(PyValueError::new_err(format!("records is {unit:?}, not lines, files or csv"))),
        };
        call_long(py, |progress| bindings::Records::new(&archive.0, &globs, unit, progress)).map(Records)
    }

    #[getter]
    fn count(&self) -> u64 {
        self.0.count
    }

    #[getter]
    fn size(&self) -> u64 {
        self.0.bytes
    }

    /// Each glob that chooses nothing, with the message for that.
    #[getter]
    fn unused(&self) -> Vec<(OsString, String)> {
        self.0.unused.iter().map(|(glob, error)| (glob.clone(), error.to_string())).collect()
    }

    fn announce(&self, py: Python, archive: &Archive, numbers: Vec<u64>) -> PyResult<()> {
        call(py, || self.0.announce(&archive.0, &numbers))
    }

    fn get(&self, py: Python, archive: &Archive, number: u64) -> PyResult<Vec<u8>> {
        call(py, || self.0.get(&archive.0, number))
    }

    fn batch(&self, py: Python, archive: &Archive, numbers: Vec<u64>) -> PyResult<Vec<Vec<u8>>> {
        call(py, || self.0.batch(&archive.0, &numbers))
    }

    fn locate(&self, py: Python, archive: &Archive, number: u64) -> PyResult<(OsString, Option<u64>)> {
        call(py, || self.0.locate(&archive.0, number))
    }
}
