//! Where an archive's bytes come from.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, PoisonError};

/// Bytes that can be read at any offset, from any thread.
pub trait Source: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills `buffer` from `offset`, or fails with `UnexpectedEof`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

// Read, not mapped: a mapped file that shrinks kills the process.
impl Source for File {
    fn len(&self) -> io::Result<u64> {
        match self.metadata()? {
            meta if meta.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            meta if meta.is_file() => Ok(meta.len()),
            // A block device has a length; a pipe fails here.
            _ => (&mut &*self).seek(SeekFrom::End(0)),
        }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }
}

/// Any seekable reader, used by one thread at a time.
pub struct Seeker<R>(pub Mutex<R>);

impl<R: Read + Seek + Send> Source for Seeker<R> {
    fn len(&self) -> io::Result<u64> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).seek(SeekFrom::End(0))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut reader = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        reader.seek(SeekFrom::Start(offset))?;
        reader.read_exact(buffer)
    }
}
