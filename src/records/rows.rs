//! Random access to records that the archive's index cannot find: CSV rows, and lines that are not blank.
//!
//! The file is scanned once, and the start of a row is noted about every 8 KiB. A read scans again from the
//! nearest noted row, so the table takes 0.2% of the file's size.

use std::ops::Range;

use super::file_reader::FileReader;
use super::splitter::{Row, Splitter, Syntax};
use crate::error::{Error, Result};
use crate::util::progress::Progress;

/// The distance in bytes between the rows whose start is noted.
const GROUP_LEN: u64 = 8 << 10;
/// A scan gives up at a row that is longer than this, so that a huge hole does not keep it busy.
const MAX_ROW_LEN: u64 = 1 << 30;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// The offset of a file's first byte of text, after any UTF-8 byte-order mark.
pub fn skip_bom(file: &mut FileReader) -> Result<u64> {
    let start = file.extent.start;
    let has_bom = file.read_up_to(start, UTF8_BOM.len() as u64)? == UTF8_BOM;
    Ok(if has_bom { start + UTF8_BOM.len() as u64 } else { start })
}

/// Calls `each` with every row in `range`. It also gets the row's bytes, if they happen to be in one buffer.
pub fn for_each_row(
    file: &mut FileReader,
    syntax: Syntax,
    range: Range<u64>,
    progress: &Progress,
    mut each: impl FnMut(&mut FileReader, &Row, Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let mut splitter = Splitter::new(syntax, range.start);
    let mut rows = Vec::new();
    file.scan(range, progress, |file, buffer, offset| {
        splitter.feed(buffer, &mut rows);
        for row in rows.drain(..) {
            let start = row.range.start.checked_sub(offset);
            let bytes = start.map(|start| &buffer[start as usize..(row.range.end - offset) as usize]);
            each(file, &row, bytes)?;
        }
        let pending = splitter.pending();
        if pending.range.end - pending.range.start <= MAX_ROW_LEN {
            return Ok(());
        }
        let hint = if pending.unclosed_quote.is_some() { "; a closing quote may be missing" } else { "" };
        let cause = format_args!("the record is longer than {} MiB{hint}", MAX_ROW_LEN >> 20);
        Err(file.problem_at(pending.range.start, cause))
    })?;
    splitter.finish().map_or(Ok(()), |row| each(file, &row, None))
}

/// The first row of a group: a run of rows that is scanned together.
struct GroupStart {
    row: u64,
    offset: u64,
}

/// Where the rows of one file lie.
pub struct RowTable {
    syntax: Syntax,
    groups: Vec<GroupStart>,
    /// The offset at which the last row ends.
    end: u64,
    /// The number of rows.
    pub len: u64,
}

/// The rows of the group that was scanned last, which the next record of a batch probably needs too.
#[derive(Default)]
pub struct GroupCache {
    /// The file's number and the group's number. An offset would not do, since files can overlap in the text.
    key: Option<(usize, usize)>,
    rows: Vec<Range<u64>>,
}

impl RowTable {
    pub fn new(syntax: Syntax) -> RowTable {
        RowTable { syntax, groups: Vec::new(), end: 0, len: 0 }
    }

    /// Adds the next row. A long row gets a group to itself, so that reading its neighbours stays cheap.
    pub fn push(&mut self, row: &Range<u64>) {
        if self.groups.last().is_none_or(|group| row.end - group.offset > GROUP_LEN) {
            self.groups.push(GroupStart { row: self.len, offset: row.start });
        }
        self.end = row.end;
        self.len += 1;
    }

    /// The number of the group that holds a row, the rows of that group, and the text that they take.
    fn group_of(&self, row: u64) -> (usize, Range<u64>, Range<u64>) {
        let number = self.groups.partition_point(|group| group.row <= row) - 1;
        let group = &self.groups[number];
        let after_last = GroupStart { row: self.len, offset: self.end };
        let next = self.groups.get(number + 1).unwrap_or(&after_last);
        (number, group.row..next.row, group.offset..next.offset)
    }

    /// The text that has to be read to get a row.
    pub fn text_for(&self, row: u64) -> Range<u64> {
        self.group_of(row).2
    }

    /// Estimates where a row starts, to within 8 KiB, without reading anything.
    pub fn estimate_start(&self, row: u64) -> u64 {
        let (_, rows, text) = self.group_of(row);
        text.start + (text.end - text.start) / (rows.end - rows.start) * (row - rows.start)
    }

    /// Finds exactly where a row lies. `file_number` tells this file from the others that share `cache`.
    pub fn find(
        &self,
        file: &mut FileReader,
        file_number: usize,
        row: u64,
        cache: &mut GroupCache,
    ) -> Result<Range<u64>> {
        let (group, rows, text) = self.group_of(row);
        if cache.key != Some((file_number, group)) {
            cache.key = None;
            cache.rows.clear();
            for_each_row(file, self.syntax, text, &Progress::default(), |_, row, _| {
                cache.rows.push(row.range.clone());
                Ok(())
            })?;
            cache.key = Some((file_number, group));
        }
        let found = cache.rows.get((row - rows.start) as usize);
        found.cloned().ok_or_else(|| Error::io("the file has changed since its records were counted"))
    }
}
