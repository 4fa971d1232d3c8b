//! Where an archive's bytes come from.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use crate::error::{Error, Result};
use crate::format::frame::{self, FrameKind, Place};
use crate::parallel::lock;

/// Bytes that can be read at any offset, from any thread.
pub trait Source: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills `buffer` from `offset`, or fails with `UnexpectedEof`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Whether bytes cost too much to fetch on the mere chance that they are needed.
    #[cfg(feature = "mount")]
    fn is_remote(&self) -> bool {
        false
    }
}

impl dyn Source + '_ {
    /// Fills `buffer`; running out of bytes means that the archive was cut.
    pub(super) fn read_exact(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_at(buffer, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                Error::truncated(format_args!("the file ends before byte {}", offset + buffer.len() as u64))
            }
            _ => error.into(),
        })
    }

    pub(super) fn read_place(&self, place: Place) -> Result<Vec<u8>> {
        let mut bytes = vec![0; place.len as usize];
        self.read_exact(&mut bytes, place.offset)?;
        Ok(bytes)
    }

    /// Reads and checks one frame, and parses its payload.
    pub(super) fn read_frame<T>(
        &self,
        place: Place,
        kind: FrameKind,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        parse(frame::payload(&self.read_place(place)?, place.offset, kind)?)
    }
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
        lock(&self.0).seek(SeekFrom::End(0))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut reader = lock(&self.0);
        reader.seek(SeekFrom::Start(offset))?;
        reader.read_exact(buffer)
    }
}
