//! How the records of one file are counted and found, for each [`RecordFormat`].

use std::ops::Range;

use super::csv::{self, Columns};
use super::file_reader::FileReader;
use super::options::{RecordFormat, RecordOptions};
use super::rows::{GroupCache, RowTable, for_each_row, skip_bom};
use super::splitter::Syntax;
use super::text_check::{self, Verdict};
use crate::error::{Error, Result, tolerate};
use crate::format::record::Extent;
use crate::read::Archive;
use crate::read::lines::Span;

/// Where the records of one file lie.
#[derive(Default)]
pub enum Layout {
    /// The file is one record.
    #[default]
    Whole,
    /// Every line is a record, so the newline counts in the archive's index find it.
    Lines(Span),
    /// The records were found by a scan.
    Rows(Box<RowTable>),
}

/// What opening one file has found.
#[derive(Default)]
pub struct OpenedFile {
    pub layout: Layout,
    /// Set for a CSV file.
    pub columns: Option<Columns>,
    /// They do not name the file yet.
    pub warnings: Vec<Error>,
}

/// Checks that a file is text, and counts its records.
///
/// `is_plain` says that an earlier scan found no blank line and no byte-order mark in this JSON Lines file.
pub fn open(file: &mut FileReader, options: &RecordOptions, is_plain: bool) -> Result<OpenedFile> {
    let mut warnings = Vec::new();
    // Damage is reported when a record in the damaged part is read, so the others stay available.
    match tolerate(text_check::check(file))?.unwrap_or(Verdict::Text) {
        Verdict::Text => {}
        Verdict::NotText(error) if options.strict => return Err(error),
        Verdict::NotText(warning) | Verdict::Doubtful(warning) => warnings.push(warning),
    }
    if options.format == RecordFormat::Csv {
        let (table, columns) = csv::open(file, options, &mut warnings)?;
        return Ok(OpenedFile { layout: Layout::Rows(table.into()), columns: Some(columns), warnings });
    }
    let lines = file.lines()?;
    warnings.extend(tolerate(text_check::check_line_endings(file, lines.len))?.unwrap_or_default());
    let mut layout = Layout::Lines(lines);
    if options.format == RecordFormat::JsonLines && !is_plain {
        let start = skip_bom(file)?;
        let mut table = RowTable::new(Syntax::NonBlankLines);
        for_each_row(
            file,
            Syntax::NonBlankLines,
            start..file.extent.end(),
            &options.progress,
            |_, row, _| {
                table.push(&row.range);
                Ok(())
            },
        )?;
        if table.len != lines.len || start != file.extent.start {
            layout = Layout::Rows(table.into());
        }
    }
    Ok(OpenedFile { layout, columns: None, warnings })
}

// In these methods, `record` counts from 0 in the file and must be less than `len()`.
impl Layout {
    /// The number of records.
    pub fn len(&self) -> u64 {
        match self {
            Layout::Whole => 1,
            Layout::Lines(lines) => lines.len,
            Layout::Rows(table) => table.len,
        }
    }

    /// The range of the text that has to be fetched to read a record.
    pub fn text_for(&self, archive: &Archive, extent: Extent, record: u64) -> Range<u64> {
        match self {
            Layout::Whole => extent.range(),
            Layout::Lines(lines) => lines.blocks_of(archive, record),
            Layout::Rows(table) => table.text_for(record),
        }
    }

    /// Estimates how many bytes of the file lie before a record, to within one block, without decoding any.
    pub fn estimate_offset(&self, archive: &Archive, extent: Extent, record: u64) -> u64 {
        let start = match self {
            Layout::Lines(lines) if record > 0 => estimate_line_start(archive, lines, record),
            Layout::Rows(table) => table.estimate_start(record),
            _ => extent.start,
        };
        start.clamp(extent.start, extent.end()) - extent.start
    }

    /// Reads a record. `file_number` tells this file from the others that share `cache`.
    pub fn read(
        &self,
        file: &mut FileReader,
        file_number: usize,
        record: u64,
        cache: &mut GroupCache,
    ) -> Result<Vec<u8>> {
        match self {
            Layout::Whole => file.read(file.extent.range()),
            Layout::Lines(lines) => lines.line(file.archive, file.reader, record),
            Layout::Rows(table) => {
                let row = table.find(file, file_number, record, cache)?;
                file.read(row)
            }
        }
    }

    /// The line on which a record starts, counting from 1, or `None` if the record is the whole file.
    pub fn line_number(&self, file: &mut FileReader, record: u64) -> Result<Option<u64>> {
        match self {
            Layout::Whole => Ok(None),
            Layout::Lines(_) => Ok(Some(record + 1)),
            Layout::Rows(table) => {
                let row = table.find(file, 0, record, &mut GroupCache::default())?;
                file.line_number(row.start).map(Some)
            }
        }
    }
}

/// Finds the block that holds the newline before a line, and assumes that its newlines are evenly spaced.
fn estimate_line_start(archive: &Archive, lines: &Span, line: u64) -> u64 {
    let block_start = lines.blocks_of(archive, line).start;
    let Ok(block) = archive.block_at(block_start) else { return block_start };
    let head = block.row.head;
    let newlines = u64::from(head.newlines);
    let passed = (lines.before + line).saturating_sub(block.newlines_before).min(newlines);
    head.start + head.len.saturating_mul(passed) / newlines.max(1)
}
