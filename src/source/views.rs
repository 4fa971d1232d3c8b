//! Sources that let a damaged archive, or one that was read from a pipe, be opened like any other.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

use tempfile::SpooledTempFile;

use super::bytes::Source;
use crate::format::frame::Place;
use crate::util::parallel::lock;
use crate::util::spill::SpillBuffer;

const SECTOR: u64 = 4096;
/// Retained frames are held in memory up to this size, and then move to an unlinked file.
const RETAINED_MEMORY: usize = 12 << 20;

/// Wraps a source so that a sector that the disk cannot read comes back as zeros. The zeros fail their
/// frame's checksum, so they are handled like any other damage.
pub struct BadSectorsAsZeros(pub Arc<dyn Source>);

impl Source for BadSectorsAsZeros {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn is_remote(&self) -> bool {
        self.0.is_remote()
    }

    fn prefetch(&self, places: &[Place]) {
        self.0.prefetch(places);
    }

    fn keep_downloads(&self) {
        self.0.keep_downloads();
    }

    fn bypass_cache(&self) {
        self.0.bypass_cache();
    }

    fn distrust(&self, place: Place) -> bool {
        self.0.distrust(place)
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

/// The first `len` bytes of `base`, followed by a temporary index that was built for them.
pub struct Overlay {
    pub base: Arc<dyn Source>,
    pub len: u64,
    pub index: Mutex<SpillBuffer>,
}

impl Source for Overlay {
    fn len(&self) -> io::Result<u64> {
        Ok(self.len + lock(&self.index).len())
    }

    fn distrust(&self, place: Place) -> bool {
        place.offset < self.len && self.base.distrust(place)
    }

    // Callers read whole frames, and no frame crosses the boundary between the two parts.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match offset.checked_sub(self.len) {
            None => self.base.read_at(buffer, offset),
            Some(at) => Ok(lock(&self.index).read(at, buffer)?),
        }
    }
}

/// The frames of a pipe that are needed again later: its journal, dictionaries and index. They keep their
/// offsets in the archive, and all other bytes read as zeros.
pub struct RetainedFrames {
    /// For each run of adjacent frames: its offset in the archive, its offset in `bytes`, and its length.
    runs: Vec<[u64; 3]>,
    bytes: Mutex<SpooledTempFile>,
}

impl RetainedFrames {
    /// Creates an empty set, which overflows into a temporary file in `directory`.
    pub fn new(directory: &std::path::Path) -> RetainedFrames {
        RetainedFrames {
            runs: Vec::new(),
            bytes: Mutex::new(tempfile::spooled_tempfile_in(RETAINED_MEMORY, directory)),
        }
    }

    /// Adds a frame. Frames must be added in the order of their offsets.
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

impl Source for RetainedFrames {
    fn len(&self) -> io::Result<u64> {
        Ok(self.runs.last().map_or(0, |[start, _, len]| start + len))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.fill(0);
        let end = offset + buffer.len() as u64;
        let mut bytes = lock(&self.bytes);
        let first = self.runs.partition_point(|[start, _, len]| start + len <= offset);
        for &[start, at, len] in self.runs[first..].iter().take_while(|run| run[0] < end) {
            let from = start.max(offset);
            let to = end.min(start + len);
            bytes.seek(SeekFrom::Start(at + from - start))?;
            bytes.read_exact(&mut buffer[(from - offset) as usize..(to - offset) as usize])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A disk full of ones, whose second sector cannot be read.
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
    fn only_the_unreadable_sector_reads_as_zeros() {
        let mut buffer = vec![7; 5000];
        BadSectorsAsZeros(Arc::new(BadDisk)).read_at(&mut buffer, 4000).unwrap();
        assert_eq!(buffer, [vec![1; 96], vec![0; 4096], vec![1; 808]].concat());
    }
}
