//! A file as numbered lines.
//!
//! The index counts the newlines in each block, and a block has a running count every few kilobytes, called a
//! line mark. So finding a line decodes little more than the line itself.

use std::io::BufRead;
use std::ops::Range;
use std::path::Path;

use memchr::{memchr, memchr_iter};

use super::archive::Archive;
use super::batch;
use super::entry::Entry;
use super::file::File;
use super::range_reader::RangeReader;
use crate::codec::head::Coding;
use crate::error::{Error, Result};
use crate::format::record::Extent;

/// How much is read at a time while looking for a newline.
const SCAN_LEN: usize = 2560;
/// The most that is read at once where the marks show a long line.
const MAX_SCAN_LEN: usize = 64 << 10;

/// The lines of one file, numbered from 0; see [`Archive::lines`].
///
/// A line ends at a newline byte, which is not returned; a carriage return before it is. A last
/// line needs no newline.
#[derive(Clone, Debug)]
pub struct Lines {
    archive: Archive,
    entry: Entry,
    span: Span,
}

/// A file's extent, and its position among the newlines of the archive's text.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub extent: Extent,
    /// The newlines in the archive's text before the file.
    pub before: u64,
    /// The newlines in the file.
    newlines: u64,
    /// The number of lines in the file.
    pub len: u64,
}

impl Archive {
    /// Opens a file as lines, following symbolic links inside the archive.
    ///
    /// ```
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # writer.add_file("train.jsonl", &vfar::Metadata::new(vfar::Kind::File), &b"1\n22\n333\n"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_bytes(bytes, "corpus.vfa")?;
    /// let lines = archive.lines("train.jsonl")?;
    /// assert_eq!(lines.len(), 3);
    /// assert_eq!(lines.get(1)?, b"22");
    /// assert_eq!(lines.batch(&[2, 0])?, [&b"333"[..], b"1"]);
    /// assert_eq!(lines.byte_range(1..3)?, 2..9);
    /// for line in &lines {
    ///     println!("{} bytes", line?.len());
    /// }
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn lines(&self, path: impl AsRef<Path>) -> Result<Lines> {
        let entry = self.regular_file(path.as_ref())?;
        let span = self.with_range_reader(|reader| Span::of(self, reader, entry.node().extent));
        Ok(Lines {
            archive: self.clone(),
            span: span.map_err(|error| self.name_in_error(&entry, error))?,
            entry,
        })
    }
}

impl Lines {
    /// The number of lines.
    pub fn len(&self) -> u64 {
        self.span.len
    }

    /// Whether the file is empty.
    pub fn is_empty(&self) -> bool {
        self.span.len == 0
    }

    /// Line `number`. To read many lines, [`Lines::batch`] and [`Lines::iter`] are faster.
    pub fn get(&self, number: u64) -> Result<Vec<u8>> {
        self.with_reader(|reader| self.span.line(&self.archive, reader, number))
    }

    /// The lines with these numbers, in the order asked for. Each block is read once, and
    /// blocks are fetched and decoded concurrently.
    pub fn batch(&self, numbers: &[u64]) -> Result<Vec<Vec<u8>>> {
        let (archive, span) = (&self.archive, &self.span);
        let texts: Vec<_> = numbers.iter().map(|&number| span.blocks_of(archive, number)).collect();
        let lines =
            batch::read(archive, &texts, |reader, (), index| span.line(archive, reader, numbers[index]));
        lines.map_err(|error| archive.name_in_error(&self.entry, error))
    }

    /// All the lines, in order. Skipping lines with [`Iterator::nth`] or [`Iterator::skip`] does not read
    /// them.
    pub fn iter(&self) -> LineIter {
        LineIter { lines: self.clone(), next: 0, file: None }
    }

    /// The bytes of the file that these lines take, newlines included.
    pub fn byte_range(&self, lines: Range<u64>) -> Result<Range<u64>> {
        self.with_reader(|reader| {
            if lines.start > lines.end || lines.end > self.span.len {
                return Err(self.span.past_the_end(lines.start.max(lines.end.saturating_sub(1))));
            }
            let start = self.entry.node().extent.start;
            let mut offset =
                |number| Ok::<_, Error>(self.span.find(&self.archive, reader, number)?.0 - start);
            Ok(offset(lines.start)?..offset(lines.end)?)
        })
    }

    fn with_reader<T>(&self, job: impl FnOnce(&mut RangeReader) -> Result<T>) -> Result<T> {
        self.archive.with_range_reader(job).map_err(|error| self.archive.name_in_error(&self.entry, error))
    }
}

impl IntoIterator for &Lines {
    type Item = Result<Vec<u8>>;
    type IntoIter = LineIter;

    fn into_iter(self) -> LineIter {
        self.iter()
    }
}

impl IntoIterator for Lines {
    type Item = Result<Vec<u8>>;
    type IntoIter = LineIter;

    fn into_iter(self) -> LineIter {
        self.iter()
    }
}

/// The lines of a file in order, without their newlines; see [`Lines::iter`]. It ends after its first error.
#[derive(Clone, Debug)]
pub struct LineIter {
    lines: Lines,
    next: u64,
    /// Positioned at line `next`, if that line has been located.
    file: Option<File>,
}

impl LineIter {
    fn read_line(&mut self) -> Result<Vec<u8>> {
        let Lines { archive, entry, .. } = &self.lines;
        let file = match &mut self.file {
            Some(file) => file,
            unopened => {
                let start = self.lines.byte_range(self.next..self.next)?.start;
                unopened.insert(File::new(archive, entry.clone(), start))
            }
        };
        let mut line = Vec::new();
        loop {
            let text = file.fill_buf()?;
            let newline = memchr(b'\n', text);
            let len = newline.unwrap_or(text.len());
            line.try_reserve(len).map_err(|_| archive.name_in_error(entry, too_long(self.next)))?;
            line.extend_from_slice(&text[..len]);
            file.consume(len + usize::from(newline.is_some()));
            if newline.is_some() || len == 0 {
                return Ok(line);
            }
        }
    }
}

impl Iterator for LineIter {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Result<Vec<u8>>> {
        if self.next >= self.lines.len() {
            return None;
        }
        let line = self.read_line();
        self.next = if line.is_ok() { self.next + 1 } else { self.lines.len() };
        Some(line)
    }

    fn nth(&mut self, skipped: usize) -> Option<Result<Vec<u8>>> {
        if skipped > 0 {
            self.next = self.next.saturating_add(skipped as u64);
            self.file = None;
        }
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let rest = self.lines.len().saturating_sub(self.next);
        (usize::from(rest > 0), rest.try_into().ok())
    }
}

impl std::iter::FusedIterator for LineIter {}

impl Span {
    pub fn of(archive: &Archive, reader: &mut RangeReader, extent: Extent) -> Result<Span> {
        if extent.len == 0 {
            return Ok(Span::default());
        }
        let before = reader.newlines_before(archive, extent.start)?;
        let inner =
            reader.newlines_before(archive, extent.end() - 1)?.checked_sub(before).ok_or_else(miscounted)?;
        let mut last = [0];
        reader.read(archive, extent.end() - 1, &mut last)?;
        Ok(Span { extent, before, newlines: inner + u64::from(last == [b'\n']), len: inner + 1 })
    }

    /// The range of the text that the blocks of a line cover. This reads only the index.
    pub fn blocks_of(&self, archive: &Archive, number: u64) -> Range<u64> {
        if number >= self.len {
            return 0..0;
        }
        let block = |nth: u64| archive.block_of_newline(self.before + nth).ok().map(|block| block.row.head);
        let start = if number > 0 { block(number) } else { None };
        let end = if number < self.newlines { block(number + 1) } else { None };
        start.map_or(self.extent.start, |head| head.start)..end.map_or(self.extent.end(), |head| head.end())
    }

    fn past_the_end(&self, number: u64) -> Error {
        Error::invalid(format_args!("line {number} is past the end: there are {}, numbered from 0", self.len))
    }

    pub fn line(&self, archive: &Archive, reader: &mut RangeReader, number: u64) -> Result<Vec<u8>> {
        if number >= self.len {
            return Err(self.past_the_end(number));
        }
        let end = self.extent.end();
        let (start, mut line) = self.find(archive, reader, number)?;
        line.truncate((end - start).min(line.len() as u64) as usize);
        if let Some(len) = memchr(b'\n', &line) {
            line.truncate(len);
            line.shrink_to_fit();
            return Ok(line);
        }
        loop {
            let known = line.len();
            let at = start + known as u64;
            if at == end {
                return Ok(line);
            }
            // The read stops at the block's end, because the next block may be unneeded and damaged.
            let head = archive.block_at(at)?.row.head;
            let rest = end.min(head.end()) - at;
            let more = rest.min(known.clamp(SCAN_LEN / 2, 1 << 20) as u64);
            // A hole has no newline, so all of it is in this line. A huge one fails here, before it fills
            // memory.
            line.try_reserve(if head.coding == Coding::Hole { rest } else { more } as usize)
                .map_err(|_| too_long(number))?;
            line.resize(known + more as usize, 0);
            reader.read(archive, at, &mut line[known..])?;
            if let Some(len) = memchr(b'\n', &line[known..]) {
                line.truncate(known + len);
                return Ok(line);
            }
        }
    }

    /// Where a line starts in the archive's text, and whatever bytes from there on were read to find that.
    fn find(&self, archive: &Archive, reader: &mut RangeReader, number: u64) -> Result<(u64, Vec<u8>)> {
        let extent = self.extent;
        if number == 0 || number > self.newlines {
            return Ok((if number == 0 { extent.start } else { extent.end() }, Vec::new()));
        }
        let block = archive.block_of_newline(self.before + number)?;
        let head = block.row.head;
        let nth = (self.before + number - block.newlines_before) as u32;
        reader.current.load(archive, &block)?;
        let (seen, mut at) = reader.current.block.mark_before(nth);
        let mut skip = nth.checked_sub(seen + 1).ok_or_else(miscounted)? as usize;
        // Each read decodes from a checkpoint, so the first read tries to include the end of the line.
        let decoder = &reader.current.block;
        let near_end = decoder.mark_before(nth + 1).1 + SCAN_LEN.min(1 << decoder.outline.line_shift);
        let mut buffer = Vec::new();
        while at < head.len as usize {
            let len = if at < near_end { MAX_SCAN_LEN.min(near_end - at) } else { SCAN_LEN };
            buffer.resize(len.min(head.len as usize - at), 0);
            reader.read_in(archive, &block, at as u64, &mut buffer)?;
            if let Some(newline) = memchr_iter(b'\n', &buffer).nth(skip) {
                let start = head.start + (at + newline + 1) as u64;
                let inside = start > extent.start && start <= extent.end();
                buffer.drain(..=newline);
                return if inside { Ok((start, buffer)) } else { Err(miscounted()) };
            }
            skip -= memchr_iter(b'\n', &buffer).count();
            at += buffer.len();
        }
        Err(miscounted())
    }
}

impl RangeReader {
    /// The newlines before `offset`, which must lie inside the archive's text.
    pub fn newlines_before(&mut self, archive: &Archive, offset: u64) -> Result<u64> {
        let block = archive.block_at(offset)?;
        let head = block.row.head;
        let mut count = block.newlines_before;
        if head.coding == Coding::Hole || offset == head.start {
            return Ok(count);
        }
        self.current.load(archive, &block)?;
        let end = (offset - head.start) as usize;
        let mut buffer = [0; SCAN_LEN];
        let (seen, mark) = self.current.block.mark_at(end);
        for at in (mark..end).step_by(SCAN_LEN) {
            let piece = &mut buffer[..SCAN_LEN.min(end - at)];
            self.read_in(archive, &block, at as u64, piece)?;
            count += memchr_iter(b'\n', piece).count() as u64;
        }
        Ok(count + u64::from(seen))
    }
}

#[cold]
fn too_long(number: u64) -> Error {
    Error::invalid(format_args!("line {number} does not fit in memory"))
}

#[cold]
fn miscounted() -> Error {
    Error::damaged("the newline counts disagree with the text")
}
