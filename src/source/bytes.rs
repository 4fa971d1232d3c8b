//! The [`Source`] trait, through which all of an archive's bytes are read, and the local sources.

use std::fs::File;
use std::io::{self, IoSliceMut, Read, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::fs::Advice;
use rustix::io::ReadWriteFlags;

use crate::error::{Error, Result};
use crate::format::frame::{self, FrameKind, Place};
use crate::util::parallel::{self, lock};

/// When a file is asked to prefetch, it tests whether one place in this many is in the page cache.
const PROBE_INTERVAL: usize = 16;
/// [`ReadAhead`] stays at most this far ahead of its reader.
const MAX_LEAD: u64 = 16 << 20;
/// It extends a long lead by this much at a time, so that requests stay large.
const LEAD_INCREMENT: u64 = 2 << 20;

/// Storage that can be read at any offset, from several threads at once. Implement it to read an archive from
/// your own kind of storage with [`Archive::from_source`](crate::Archive::from_source).
///
/// ```
/// use std::io;
/// use std::os::unix::fs::FileExt;
///
/// /// An archive that is embedded in a larger file.
/// struct Embedded { file: std::fs::File, start: u64, len: u64 }
///
/// impl vfar::ReadAt for Embedded {
///     fn size(&self) -> io::Result<u64> {
///         Ok(self.len)
///     }
///
///     fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
///         if offset.saturating_add(buffer.len() as u64) > self.len {
///             return Err(io::ErrorKind::UnexpectedEof.into());
///         }
///         self.file.read_exact_at(buffer, self.start + offset)
///     }
/// }
/// ```
pub trait ReadAt: Send + Sync {
    /// The number of bytes.
    fn size(&self) -> io::Result<u64>;

    /// Fills all of `buffer` with the bytes from `offset` on. If they end first, the error must have the kind
    /// [`UnexpectedEof`](io::ErrorKind::UnexpectedEof).
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

/// What [`ReadAt`] offers, and the hints that a file or a server can use.
pub trait Source: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills `buffer` from `offset`, or fails with `UnexpectedEof`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Whether each read may wait for a network, so that prefetching matters and speculative reads are
    /// costly.
    fn is_remote(&self) -> bool {
        false
    }

    /// How many threads are worth starting for a batch of reads.
    fn readers(&self) -> usize {
        1
    }

    /// Says that these places will soon be read, so that they can be fetched concurrently.
    fn prefetch(&self, _places: &[Place]) {}

    /// Asks a remote source to keep its downloads in a temporary file, since duplicates and back-references
    /// return to them.
    fn keep_downloads(&self) {}

    /// Makes every read come from the server instead of the disk cache. Call it before the first read.
    fn bypass_cache(&self) {}

    /// Reports that the bytes at `place` failed a check, so that no cache keeps them. Returns true if they
    /// may have come from the disk cache: the server's bytes may then be intact, and a second read is
    /// worthwhile.
    fn distrust(&self, _place: Place) -> bool {
        false
    }
}

impl dyn Source + '_ {
    /// Fills `buffer`; if the bytes run out, the error says that the archive is truncated.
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

    /// Runs `read`, which reads and checks the bytes at `place`. If it finds damage, the caches are purged,
    /// and it runs once more in case only the disk cache's copy was wrong.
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

/// Prefetches for a reader that goes through a source in order.
#[derive(Default)]
pub struct ReadAhead {
    /// From the reader's last position to the end of what has been prefetched.
    requested: Range<u64>,
}

impl ReadAhead {
    /// Says that the reader is at the start of `rest`, and will go on to its end.
    pub fn advance(&mut self, source: &dyn Source, rest: Range<u64>) {
        let is_continued = (self.requested.start..=self.requested.end).contains(&rest.start);
        self.requested = rest.start..if is_continued { self.requested.end } else { rest.start };
        let lead = rest.end.saturating_sub(rest.start).min(MAX_LEAD);
        let missing = (rest.start + lead).saturating_sub(self.requested.end);
        if missing > 0 && missing >= LEAD_INCREMENT.min(lead / 2) {
            source.prefetch(&[Place { offset: self.requested.end, len: missing as u32 }]);
            self.requested.end += missing;
        }
    }
}

/// How many threads are worth starting to decode from a local source.
fn local_readers() -> usize {
    // Counting the cores reads several files, so it is done once.
    static COUNTED: AtomicUsize = AtomicUsize::new(0);
    if COUNTED.load(Relaxed) == 0 {
        COUNTED.store(parallel::threads(0).min(8), Relaxed);
    }
    COUNTED.load(Relaxed)
}

// The file is read and not mapped, because a mapped file that shrinks kills the process.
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
        local_readers()
    }

    fn prefetch(&self, places: &[Place]) {
        // Advice takes a system call for each place, which is wasted on a warm page cache. So a few are
        // probed.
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
        if places.clone().rev().step_by(PROBE_INTERVAL).all(is_in_memory) {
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

/// A caller's own source.
pub struct Custom<S>(pub S);

impl<S: ReadAt> Source for Custom<S> {
    fn len(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn readers(&self) -> usize {
        local_readers()
    }
}

/// An archive in memory.
pub struct InMemory<B>(pub B);

impl<B: AsRef<[u8]> + Send + Sync> ReadAt for InMemory<B> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.as_ref().len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let rest = usize::try_from(offset).ok().and_then(|offset| self.0.as_ref().get(offset..));
        rest.unwrap_or_default().read_exact(buffer)
    }
}
