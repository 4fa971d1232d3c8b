//! A file of an archive as a standard reader.

use std::fmt;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use super::archive::Archive;
use super::cursor::Cursor;
use super::entry::Entry;
use crate::error::Result;

/// How much [`BufRead`] reads at a time. It is small, so that one line after a seek decodes little else.
const BUFFER_LEN: usize = 8 << 10;
/// How much `read_to_end` grows its output at a time.
const GROWTH: u64 = 1 << 20;

/// An open file of an archive; see [`Archive::open_file`].
///
/// It implements [`Read`], [`BufRead`] and [`Seek`], and needs no `BufReader`. It is made for reading in
/// order: it decodes whole blocks and prefetches. For reads at random, [`Archive::read_at`] needs no open
/// file.
pub struct File {
    archive: Archive,
    entry: Entry,
    position: u64,
    /// Taken from the archive at the first read, and returned when the file is dropped.
    cursor: Option<Box<Cursor>>,
    buffer: Vec<u8>,
    /// The range of the file that `buffer` holds.
    buffered: Range<u64>,
}

impl Archive {
    /// Opens a regular file for `Read`, `BufRead` and `Seek`, following symbolic links inside the archive.
    ///
    /// ```
    /// use std::io::{BufRead, Seek, SeekFrom};
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # writer.add_file("tiger.txt", &vfar::Metadata::new(vfar::Kind::File), &b"Tyger,\nburning bright"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_bytes(bytes, "poems.vfa")?;
    /// let mut file = archive.open_file("tiger.txt")?;
    /// let mut line = String::new();
    /// file.read_line(&mut line)?;
    /// assert_eq!(line, "Tyger,\n");
    /// file.seek(SeekFrom::End(-6))?;
    /// assert_eq!(std::io::read_to_string(file)?, "bright");
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File> {
        Ok(File::new(self, self.regular_file(path.as_ref())?, 0))
    }
}

impl File {
    /// Opens a regular file of `archive` at `position`.
    pub(crate) fn new(archive: &Archive, entry: Entry, position: u64) -> File {
        File { archive: archive.clone(), entry, position, cursor: None, buffer: Vec::new(), buffered: 0..0 }
    }

    /// The entry that this reads.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    fn remaining(&self) -> u64 {
        self.entry.size().saturating_sub(self.position)
    }

    fn cursor(&mut self) -> (&Archive, &mut Cursor) {
        (&self.archive, self.cursor.get_or_insert_with(|| self.archive.take_cursor()))
    }

    /// Reads from the position on without moving it, and bypasses the buffer. It stops short only at the end
    /// of the file or before an error, which the next call then returns.
    fn read_unbuffered(&mut self, out: &mut [u8]) -> Result<usize> {
        let len = self.remaining().min(out.len() as u64) as usize;
        let start = self.entry.node().extent.start.saturating_add(self.position);
        let (archive, cursor) = self.cursor();
        let mut filled = 0;
        while filled < len {
            match cursor.read_some(archive, start + filled as u64, &mut out[filled..len]) {
                Ok(more) => filled += more,
                Err(error) if filled == 0 || !error.is_bad_archive() => {
                    return Err(self.archive.name_in_error(&self.entry, error));
                }
                Err(_) => break,
            }
        }
        Ok(filled)
    }
}

impl Read for File {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.read_unbuffered(out)?;
        self.position += len as u64;
        Ok(len)
    }

    fn read_to_end(&mut self, out: &mut Vec<u8>) -> io::Result<usize> {
        let first = out.len();
        out.try_reserve(usize::try_from(self.remaining()).unwrap_or(usize::MAX))?;
        let extent = self.entry.node().extent;
        let rest = extent.end() - self.remaining()..extent.end();
        self.cursor().1.plan(rest);
        while self.remaining() > 0 {
            let filled = out.len();
            out.resize(filled + self.remaining().min(GROWTH) as usize, 0);
            let read = self.read(&mut out[filled..]);
            out.truncate(filled + read.as_ref().map_or(0, |&len| len));
            read?;
        }
        Ok(out.len() - first)
    }
}

impl BufRead for File {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if !self.buffered.contains(&self.position) {
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.resize(self.remaining().min(BUFFER_LEN as u64) as usize, 0);
            self.buffered = 0..0;
            let len = self.read_unbuffered(&mut buffer)?;
            buffer.truncate(len);
            self.buffer = buffer;
            self.buffered = self.position..self.position + len as u64;
        }
        Ok(&self.buffer[(self.position - self.buffered.start) as usize..])
    }

    fn consume(&mut self, len: usize) {
        self.position = self.position.saturating_add(len as u64);
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(distance) => self.entry.size().checked_add_signed(distance),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position =
            position.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "seek out of range"))?;
        if let Some(cursor) = &mut self.cursor {
            cursor.plan(0..0);
        }
        Ok(self.position)
    }
}

impl Clone for File {
    /// The clone starts at the same position, and then moves independently.
    fn clone(&self) -> File {
        File::new(&self.archive, self.entry.clone(), self.position)
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("archive", &self.archive)
            .field("entry", &self.entry)
            .field("position", &self.position)
            .finish()
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let Some(cursor) = self.cursor.take() {
            self.archive.return_cursor(cursor);
        }
    }
}
