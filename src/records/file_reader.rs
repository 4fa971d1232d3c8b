//! Reads parts of one file. All offsets are positions in the archive's text, not in the file.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::format::record::Extent;
use crate::read::Archive;
use crate::read::lines::Span;
use crate::read::range_reader::RangeReader;
use crate::util::progress::Progress;

/// A scan decodes this many bytes at a time.
const SCAN_BUFFER: u64 = 64 << 10;

/// One file's contents, and the reader that decodes them.
pub struct FileReader<'a> {
    pub archive: &'a Archive,
    pub reader: &'a mut RangeReader,
    pub extent: Extent,
}

impl FileReader<'_> {
    /// Reads a range of the text.
    pub fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len).map_err(|_| Error::invalid("the record does not fit in memory"))?;
        bytes.resize(len, 0);
        self.reader.read(self.archive, range.start, &mut bytes).map(|()| bytes)
    }

    /// Reads `len` bytes from `offset`, or fewer if the file ends first.
    pub fn read_up_to(&mut self, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.read(offset..self.extent.end().min(offset.saturating_add(len)))
    }

    /// Reads a range in order, and calls `each` with every buffer of bytes and the offset at which it starts.
    pub fn scan(
        &mut self,
        range: Range<u64>,
        progress: &Progress,
        mut each: impl FnMut(&mut Self, &[u8], u64) -> Result<()>,
    ) -> Result<()> {
        progress.check_cancelled()?;
        // One group of rows, or a small file, is not a run that the cursor would gain from.
        if range.end - range.start <= SCAN_BUFFER {
            let bytes = self.read(range.clone())?;
            return each(self, &bytes, range.start);
        }
        let archive = self.archive;
        let mut buffer = Vec::new();
        archive.with_cursor(|cursor| {
            cursor.plan(range.clone());
            for offset in range.clone().step_by(SCAN_BUFFER as usize) {
                progress.check_cancelled()?;
                buffer.resize((range.end - offset).min(SCAN_BUFFER) as usize, 0);
                cursor.read(archive, offset, &mut buffer)?;
                each(self, &buffer, offset)?;
            }
            Ok(())
        })
    }

    /// Finds where the file lies among the archive's lines.
    pub fn lines(&mut self) -> Result<Span> {
        Span::of(self.archive, self.reader, self.extent)
    }

    /// The number of the line that holds `offset`, counting from 1 at the start of the file.
    pub fn line_number(&mut self, offset: u64) -> Result<u64> {
        let before_file = self.reader.newlines_before(self.archive, self.extent.start)?;
        Ok(self.reader.newlines_before(self.archive, offset)?.saturating_sub(before_file) + 1)
    }

    /// An error or warning about the line that holds `offset`.
    pub fn problem_at(&mut self, offset: u64, cause: impl std::fmt::Display) -> Error {
        match self.line_number(offset) {
            Ok(line) => Error::invalid(format_args!("line {line}: {cause}")),
            Err(error) => error,
        }
    }
}
