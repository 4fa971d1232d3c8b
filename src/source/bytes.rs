//! Where an archive's bytes come from.

use std::fs::File;
use std::io::{self, IoSliceMut, Read, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::fs::Advice;
use rustix::io::ReadWriteFlags;

use crate::error::{Error, Result};
use crate::format::frame::{self, FrameKind, Place};
use crate::util::parallel::{self, lock};

const SAMPLE_STEP: usize = 16;

/// Bytes that can be read at any offset, from any thread.
pub trait Source: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills `buffer` from `offset`, or fails with `UnexpectedEof`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Whether bytes cost too much to fetch on the mere chance that they are needed.
    fn is_remote(&self) -> bool {
        false
    }

    /// How many threads are worth starting for a batch of reads.
    fn readers(&self) -> usize {
        1
    }

    /// Says that these places will soon be read, so that they can be fetched side by side.
    fn prefetch(&self, _places: &[Place]) {}

    /// Says that the archive will be read in order.
    fn expect_one_pass(&self) {}

    /// Makes every read come from the server instead of the disk cache. Call it before the first read.
    fn bypass_cache(&self) {}

    /// Reports that the bytes at `place` failed a check, so that no cache keeps them. Returns true if they may
    /// have come from the disk cache: the server's bytes may then be intact, and a second read is worthwhile.
    fn distrust(&self, _place: Place) -> bool {
        false
    }
}

impl dyn Source + '_ {
    /// Fills `buffer`; running out of bytes means that the archive was cut.
    pub(crate) fn read_exact(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_at(buffer, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                Error::truncated(format_args!("the file ends before byte {}", offset + buffer.len() as u64))
            }
            _ => error.into(),
        })
    }

    pub(crate) fn read_place(&self, place: Place) -> Result<Vec<u8>> {
        let mut bytes = vec![0; place.len as usize];
        self.read_exact(&mut bytes, place.offset)?;
        Ok(bytes)
    }

    /// Reads and checks one frame, and parses its payload.
    pub(crate) fn read_frame<T>(
        &self,
        place: Place,
        kind: FrameKind,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let mut bytes = vec![0; place.len as usize];
        self.read_frame_into(&mut bytes, place.offset, kind)?;
        parse(&bytes[frame::HEADER_LEN..]).inspect_err(|error| {
            if error.is_bad_archive() {
                self.distrust(place);
            }
        })
    }

    /// Fills `buffer` with the frame at `offset`, header included, and checks it.
    pub(crate) fn read_frame_into(&self, buffer: &mut [u8], offset: u64, kind: FrameKind) -> Result<()> {
        self.retry_uncached(Place { offset, len: buffer.len() as u32 }, || {
            self.read_exact(buffer, offset)?;
            frame::payload(buffer, offset, kind).map(drop)
        })
    }

    /// Runs `read`, which reads and checks the bytes at `place`. If it finds damage, the caches are purged, and
    /// it runs once more in case only the disk cache's copy was wrong.
    pub(crate) fn retry_uncached<T>(&self, place: Place, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        match read() {
            Err(error) if error.is_bad_archive() && self.distrust(place) => read(),
            result => result,
        }
    }

    /// Checks a frame that has been read from this source, and returns its payload. Call it within
    /// `retry_uncached`, or use `read_frame_into`, so that a wrong copy in the disk cache causes no error.
    pub(crate) fn check_frame<'b>(&self, bytes: &'b [u8], offset: u64, kind: FrameKind) -> Result<&'b [u8]> {
        frame::payload(bytes, offset, kind).inspect_err(|_| {
            self.distrust(Place { offset, len: bytes.len() as u32 });
        })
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

    fn readers(&self) -> usize {
        // Counting the cores reads several files.
        static COUNTED: AtomicUsize = AtomicUsize::new(0);
        if COUNTED.load(Relaxed) == 0 {
            COUNTED.store(parallel::threads(0).min(8), Relaxed);
        }
        COUNTED.load(Relaxed)
    }

    fn prefetch(&self, places: &[Place]) {
        // Advice takes a call for each place, which is wasted if they are in memory. A few tell whether they are.
        let is_in_memory = |place: &Place| {
            let mut byte = [0];
            rustix::io::preadv2(
                self,
                &mut [IoSliceMut::new(&mut byte)],
                place.end() - 1,
                ReadWriteFlags::NOWAIT,
            )
            .is_ok()
        };
        let places = places.iter().filter(|place| place.len > 0);
        if places.clone().rev().step_by(SAMPLE_STEP).all(is_in_memory) {
            return;
        }
        for place in places {
            let _ =
                rustix::fs::fadvise(self, place.offset, NonZeroU64::new(place.len.into()), Advice::WillNeed);
        }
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
