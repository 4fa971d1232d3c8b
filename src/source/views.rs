//! Sources that stand in for an archive which is damaged, or has gone by in a pipe.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

use tempfile::SpooledTempFile;

use super::bytes::Source;
use crate::format::frame::Place;
use crate::util::parallel::lock;
use crate::util::spill::Bytes;

const SECTOR: u64 = 4096;
/// Kept frames beyond this move to an unlinked file.
const KEPT_MEMORY: usize = 12 << 20;

/// A sector that the disk cannot read comes back as zeros, which fail their frame's checksum: it is
/// then damage like any other.
pub struct PastBadSectors(pub Arc<dyn Source>);

impl Source for PastBadSectors {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn is_remote(&self) -> bool {
        self.0.is_remote()
    }

    fn prefetch(&self, places: &[Place]) {
        self.0.prefetch(places);
    }

    fn expect_one_pass(&self) {
        self.0.expect_one_pass();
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

/// The first `len` bytes of a source, and then an index that was made for this run.
pub struct Overlay {
    pub base: Arc<dyn Source>,
    pub len: u64,
    pub index: Mutex<Bytes>,
}

impl Source for Overlay {
    fn len(&self) -> io::Result<u64> {
        Ok(self.len + lock(&self.index).len())
    }

    fn distrust(&self, place: Place) -> bool {
        place.offset < self.len && self.base.distrust(place)
    }

    // No frame lies partly in each.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match offset.checked_sub(self.len) {
            None => self.base.read_at(buffer, offset),
            Some(at) => Ok(lock(&self.index).read(at, buffer)?),
        }
    }
}

/// What is kept of a pipe: its journal, dictionaries and index, at their own offsets. All else
/// reads as zeros.
pub struct KeptFrames {
    /// Each run's offset in the archive, its offset in `bytes`, and its length.
    runs: Vec<[u64; 3]>,
    bytes: Mutex<SpooledTempFile>,
}

impl KeptFrames {
    /// `directory` takes the overflow.
    pub fn new(directory: &std::path::Path) -> KeptFrames {
        KeptFrames {
            runs: Vec::new(),
            bytes: Mutex::new(tempfile::spooled_tempfile_in(KEPT_MEMORY, directory)),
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

impl Source for KeptFrames {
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
        PastBadSectors(Arc::new(BadDisk)).read_at(&mut buffer, 4000).unwrap();
        assert_eq!(buffer, [vec![1; 96], vec![0; 4096], vec![1; 808]].concat());
    }
}
