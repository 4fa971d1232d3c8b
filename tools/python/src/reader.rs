//! Lets the library read an archive from a Python file object.

use std::io::{self, Read, Seek, SeekFrom};

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::calls::call_back;

/// Implements `Read` and `Seek` by calling a Python function.
pub struct PythonFile {
    /// Takes an offset and a length, and returns at most that many bytes.
    pub read_at: Py<PyAny>,
    pub len: u64,
    pub position: u64,
}

impl Read for PythonFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = call_back(|py| {
            let bytes: PyBackedBytes = self.read_at.call1(py, (self.position, buffer.len()))?.extract(py)?;
            Ok((&bytes[..]).read(buffer)?)
        })?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for PythonFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(distance) => self.len.checked_add_signed(distance),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
