//! The ways in which this module looks at an archive's bytes.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tempfile::SpooledTempFile;

use super::report::lock;
use crate::archive::source::Source;

const SECTOR: u64 = 4096;
/// A skeleton larger than this moves to an unlinked file.
const SKELETON_MEMORY: usize = 12 << 20;

/// A source that several stores can read. A sector that the disk cannot read comes back as zeros,
/// which fail their frame's checksum: it is then damage like any other.
#[derive(Clone)]
pub struct Shared(Arc<dyn Source>);

impl Shared {
    pub fn new(source: Box<dyn Source>) -> Shared {
        Shared(source.into())
    }
}

impl Source for Shared {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        let unreadable = |error: &io::Error| error.raw_os_error() == Some(libc::EIO);
        match self.0.read_at(buffer, offset) {
            Err(error) if unreadable(&error) => {}
            other => return other,
        }
        while !buffer.is_empty() {
            let sector;
            (sector, buffer) = buffer.split_at_mut(buffer.len().min((SECTOR - offset % SECTOR) as usize));
            match self.0.read_at(sector, offset) {
                Err(error) if unreadable(&error) => sector.fill(0),
                other => other?,
            }
            offset += sector.len() as u64;
        }
        Ok(())
    }
}

/// Reads a source in order, from `at` to `end`.
pub struct InOrder<'a> {
    pub source: &'a dyn Source,
    pub at: u64,
    pub end: u64,
}

impl Read for InOrder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.end - self.at).min(buffer.len() as u64) as usize;
        if len > 0 {
            self.source.read_at(&mut buffer[..len], self.at)?;
        }
        self.at += len as u64;
        Ok(len)
    }
}

/// A pipe that ends where it stands once the flag is set, even if its writer is silent.
pub struct Interruptible(pub File, pub Arc<AtomicBool>);

impl Read for Interruptible {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.1.load(Ordering::Relaxed) {
            let mut pipe = libc::pollfd { fd: self.0.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the call reads and writes the one `pollfd` that it is given.
            match unsafe { libc::poll(&mut pipe, 1, 200) } {
                0 => {}
                -1 if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
                _ => return self.0.read(buffer),
            }
        }
        Ok(0)
    }
}

/// The first `len` bytes of a source, and then an index that was made in memory.
pub struct Overlay {
    pub base: Shared,
    pub len: u64,
    pub index: Vec<u8>,
}

impl Source for Overlay {
    fn len(&self) -> io::Result<u64> {
        Ok(self.len + self.index.len() as u64)
    }

    // No frame lies partly in each.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match offset.checked_sub(self.len) {
            None => self.base.read_at(buffer, offset),
            Some(at) => self.index.get(at as usize..).unwrap_or_default().read_exact(buffer),
        }
    }
}

/// What is kept of a pipe: its journal, dictionaries and index, at their own offsets. All else
/// reads as zeros.
pub struct Skeleton {
    /// Each run's offset in the archive, its offset in `bytes`, and its length.
    runs: Vec<[u64; 3]>,
    bytes: Mutex<SpooledTempFile>,
}

impl Skeleton {
    /// `folder` takes the overflow.
    pub fn new(folder: &std::path::Path) -> Skeleton {
        Skeleton {
            runs: Vec::new(),
            bytes: Mutex::new(tempfile::spooled_tempfile_in(SKELETON_MEMORY, folder)),
        }
    }

    pub fn keep(&mut self, offset: u64, frame: &[u8]) -> io::Result<()> {
        let mut bytes = lock(&self.bytes);
        let at = bytes.seek(SeekFrom::End(0))?;
        bytes.write_all(frame)?;
        match self.runs.last_mut() {
            Some([start, _, len]) if *start + *len == offset => *len += frame.len() as u64,
            _ => self.runs.push([offset, at, frame.len() as u64]),
        }
        Ok(())
    }
}

impl Source for Skeleton {
    fn len(&self) -> io::Result<u64> {
        Ok(self.runs.last().map_or(0, |[start, _, len]| start + len))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.fill(0);
        let (end, mut bytes) = (offset + buffer.len() as u64, lock(&self.bytes));
        let first = self.runs.partition_point(|[start, _, len]| start + len <= offset);
        for &[start, at, len] in self.runs[first..].iter().take_while(|run| run[0] < end) {
            let (from, to) = (start.max(offset), end.min(start + len));
            bytes.seek(SeekFrom::Start(at + from - start))?;
            bytes.read_exact(&mut buffer[(from - offset) as usize..(to - offset) as usize])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ones, but for a second sector that cannot be read.
    struct BadDisk;

    impl Source for BadDisk {
        fn len(&self) -> io::Result<u64> {
            Ok(3 * SECTOR)
        }

        fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
            if offset < 2 * SECTOR && offset + buffer.len() as u64 > SECTOR {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            buffer.fill(1);
            Ok(())
        }
    }

    #[test]
    fn an_unreadable_sector_costs_only_itself() {
        let mut buffer = vec![7; 5000];
        Shared::new(Box::new(BadDisk)).read_at(&mut buffer, 4000).unwrap();
        assert_eq!(buffer, [vec![1; 96], vec![0; 4096], vec![1; 808]].concat());
    }
}
