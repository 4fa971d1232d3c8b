//! A file as numbered lines. The index counts each block's newlines and a block marks them every
//! few kilobytes, so finding a line reads about as much as the line itself.

use std::ops::Range;
use std::path::Path;

use memchr::{memchr, memchr_iter};

use super::archive::Archive;
use super::batch;
use super::entry::Entry;
use super::reader::{Reader, with_reader};
use crate::codec::head::Coding;
use crate::error::{Error, Result};
use crate::format::record::Extent;

/// How much is read at a time while looking for a newline.
const STEP: usize = 2560;
/// The most that is read at once where the marks show a long line.
const LONG_STEP: usize = 64 << 10;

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

/// Where a file lies among the archive's lines.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub extent: Extent,
    /// The newlines in the archive's text before the file, and in the file.
    pub before: u64,
    newlines: u64,
    /// Its lines.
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
    /// # let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "corpus.vfa")?;
    /// let lines = archive.lines("train.jsonl")?;
    /// assert_eq!(lines.len(), 3);
    /// assert_eq!(lines.get(1)?, b"22");
    /// assert_eq!(lines.batch(&[2, 0])?, [&b"333"[..], b"1"]);
    /// assert_eq!(lines.byte_range(1..3)?, 2..9);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn lines(&self, path: impl AsRef<Path>) -> Result<Lines> {
        let entry = self.regular_file(path.as_ref())?;
        let span = with_reader(|reader| Span::of(self, reader, entry.node().extent));
        Ok(Lines { archive: self.clone(), span: span.map_err(|error| self.blame(&entry, error))?, entry })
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

    /// Line `number`.
    pub fn get(&self, number: u64) -> Result<Vec<u8>> {
        self.with_reader(|reader| self.span.line(&self.archive, reader, number))
    }

    /// The lines with these numbers, in the order asked for. Neighbours share their block's read, and
    /// the blocks are fetched and decoded side by side.
    pub fn batch(&self, numbers: &[u64]) -> Result<Vec<Vec<u8>>> {
        let (archive, span) = (&self.archive, &self.span);
        let texts: Vec<_> = numbers.iter().map(|&number| span.blocks_of(archive, number)).collect();
        let lines =
            batch::read(archive, &texts, |reader, (), index| span.line(archive, reader, numbers[index]));
        lines.map_err(|error| archive.blame(&self.entry, error))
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

    fn with_reader<T>(&self, job: impl FnOnce(&mut Reader) -> Result<T>) -> Result<T> {
        with_reader(job).map_err(|error| self.archive.blame(&self.entry, error))
    }
}

impl Span {
    pub fn of(archive: &Archive, reader: &mut Reader, extent: Extent) -> Result<Span> {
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

    /// The text of the blocks that a line lies in, as far as the index tells.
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

    pub fn line(&self, archive: &Archive, reader: &mut Reader, number: u64) -> Result<Vec<u8>> {
        if number >= self.len {
            return Err(self.past_the_end(number));
        }
        let (end, (start, mut line)) = (self.extent.end(), self.find(archive, reader, number)?);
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
            // Stopping at the block's end spares the next block, and leaves its damage alone.
            let head = archive.block_at(at)?.row.head;
            let rest = end.min(head.end()) - at;
            let more = rest.min(known.clamp(STEP / 2, 1 << 20) as u64);
            // All of a hole is in this line, so a huge one fails here rather than by filling memory.
            line.try_reserve(if head.coding == Coding::Hole { rest } else { more } as usize)
                .map_err(|_| Error::invalid(format_args!("line {number} does not fit in memory")))?;
            line.resize(known + more as usize, 0);
            reader.read(archive, at, &mut line[known..])?;
            if let Some(len) = memchr(b'\n', &line[known..]) {
                line.truncate(known + len);
                return Ok(line);
            }
        }
    }

    /// Where a line starts in the archive's text, and the bytes from there that were read anyway.
    fn find(&self, archive: &Archive, reader: &mut Reader, number: u64) -> Result<(u64, Vec<u8>)> {
        let extent = self.extent;
        if number == 0 || number > self.newlines {
            return Ok((if number == 0 { extent.start } else { extent.end() }, Vec::new()));
        }
        let located = archive.block_of_newline(self.before + number)?;
        let (head, nth) = (located.row.head, (self.before + number - located.newlines_before) as u32);
        reader.current.load(archive, &located)?;
        let (seen, mut at) = reader.current.block.mark_before(nth);
        let mut skip = nth.checked_sub(seen + 1).ok_or_else(miscounted)? as usize;
        // Each read starts from a checkpoint, so one had best take the line's end too.
        let block = &reader.current.block;
        let near_end = block.mark_before(nth + 1).1 + STEP.min(1 << block.outline.line_shift);
        let mut buffer = Vec::new();
        while at < head.len as usize {
            let step = if at < near_end { LONG_STEP.min(near_end - at) } else { STEP };
            buffer.resize(step.min(head.len as usize - at), 0);
            reader.read_in(archive, &located, at as u64, &mut buffer)?;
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

impl Reader {
    /// The newlines before `offset`, which must lie inside the archive's text.
    pub fn newlines_before(&mut self, archive: &Archive, offset: u64) -> Result<u64> {
        let located = archive.block_at(offset)?;
        let (head, mut count) = (located.row.head, located.newlines_before);
        if head.coding == Coding::Hole || offset == head.start {
            return Ok(count);
        }
        self.current.load(archive, &located)?;
        let (end, mut buffer) = ((offset - head.start) as usize, [0; STEP]);
        let (seen, mark) = self.current.block.mark_at(end);
        for at in (mark..end).step_by(STEP) {
            let piece = &mut buffer[..STEP.min(end - at)];
            self.read_in(archive, &located, at as u64, piece)?;
            count += memchr_iter(b'\n', piece).count() as u64;
        }
        Ok(count + u64::from(seen))
    }
}

#[cold]
fn miscounted() -> Error {
    Error::damaged("the newline counts disagree with the text")
}
