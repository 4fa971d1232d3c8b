//! Maps record numbers to files. The map holds no archive open, so a data set can span thousands of archives.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use hashbrown::HashSet;

use super::csv::{Columns, is_valid_delimiter};
use super::file_reader::FileReader;
use super::layout::{self, Layout};
use super::options::{RecordFormat, RecordOptions};
use super::shards::{self, Shard, Warnings};
use crate::error::{Error, Escaped, Result};
use crate::read::{Archive, batch};
use crate::util::parallel::lock;

/// What a record costs in memory besides its bytes. It limits how many tiny records a batch can hold.
const RECORD_OVERHEAD: u64 = 128;

/// One file, and its position in the sequence of records.
pub(super) struct MappedFile {
    pub shard: Shard,
    pub layout: Layout,
    /// The total records and bytes of the files before this one.
    records_before: u64,
    bytes_before: u64,
}

/// The columns of a set of CSV files, as one of those files gave them.
#[derive(Clone)]
struct ColumnSource {
    columns: Arc<Columns>,
    /// The archive and the file, for messages.
    name: String,
    has_records: bool,
}

/// Where each record in the selected files of one archive lies.
pub struct RecordMap {
    files: Vec<MappedFile>,
    columns: Option<ColumnSource>,
    /// The number of records.
    pub len: u64,
    /// The total size of the files.
    pub bytes: u64,
    /// Each glob that matches nothing in this archive, with the error that says so.
    pub unmatched: Vec<(OsString, Error)>,
    /// The problems that did not stop the files from being read.
    pub warnings: Vec<Error>,
}

/// The result of opening one file, with its columns shared among all the files that have the same ones.
#[derive(Default)]
struct FileSummary {
    layout: Layout,
    columns: Option<Arc<Columns>>,
    warnings: Vec<Error>,
}

impl RecordMap {
    /// Selects the files and counts their records.
    ///
    /// `scanned_files` may be what [`RecordMap::scanned_files`] returned for the same archive and options.
    /// The other JSON Lines files are then known to have no blank lines, and are not scanned again.
    pub fn new(
        archive: &Archive,
        options: &RecordOptions,
        scanned_files: Option<&[usize]>,
    ) -> Result<RecordMap> {
        if options.delimiter.is_some_and(|byte| !is_valid_delimiter(byte)) {
            let cause = "the delimiter must be an ASCII character other than a double quote or a line ending";
            return Err(Error::invalid(cause));
        }
        let mut warnings = Warnings::default();
        let selected = shards::select(archive, &options.globs, &options.progress, &mut warnings)?;
        let summaries = open_files(archive, &selected.shards, options, scanned_files)?;
        let mut map = RecordMap {
            files: Vec::with_capacity(selected.shards.len()),
            columns: None,
            len: 0,
            bytes: 0,
            unmatched: selected.unmatched,
            warnings: Vec::new(),
        };
        for (shard, summary) in selected.shards.into_iter().zip(summaries) {
            for warning in summary.warnings {
                warnings.push(shard.name_in_error(archive, warning));
            }
            let len = summary.layout.len();
            if let Some(columns) = summary.columns {
                let name = format!("{}: {}", archive.name(), Escaped(&shard.path(archive)?));
                match merge_columns(&mut map.columns, ColumnSource { columns, name, has_records: len > 0 }) {
                    Some(mismatch) if options.strict => return Err(mismatch),
                    Some(mismatch) => warnings.push(mismatch),
                    None => {}
                }
            }
            let layout = summary.layout;
            map.files.push(MappedFile { shard, layout, records_before: map.len, bytes_before: map.bytes });
            map.len = map.len.saturating_add(len);
            map.bytes = map.bytes.saturating_add(shard.extent.len);
        }
        map.warnings = warnings.finish(archive);
        Ok(map)
    }

    /// The numbers of the files whose records can only be found by a scan, in increasing order.
    pub fn scanned_files(&self) -> Vec<usize> {
        (0..self.files.len()).filter(|&number| matches!(self.files[number].layout, Layout::Rows(_))).collect()
    }

    /// The selected files, in order.
    pub(crate) fn shards(&self) -> impl Iterator<Item = Shard> {
        self.files.iter().map(|file| file.shard)
    }

    /// The delimiter and header of the CSV files.
    pub fn columns(&self) -> Option<&Columns> {
        self.columns.as_ref().map(|source| &*source.columns)
    }

    /// The CSV columns of several archives together, and an error for each archive whose columns differ.
    pub fn common_columns(maps: &[&RecordMap]) -> (Columns, Vec<Error>) {
        let mut common = None;
        let sources = maps.iter().filter_map(|map| map.columns.clone());
        let mismatches = sources.filter_map(|source| merge_columns(&mut common, source)).collect();
        (common.map(|source| (*source.columns).clone()).unwrap_or_default(), mismatches)
    }

    /// The number of the file that holds a record, that file, and the record's number within it.
    pub(super) fn find(&self, record: u64) -> Result<(usize, &MappedFile, u64)> {
        if record >= self.len {
            return Err(Error::invalid(format_args!("there is no record {record} among {}", self.len)));
        }
        let number = self.files.partition_point(|file| file.records_before <= record) - 1;
        let file = &self.files[number];
        Ok((number, file, record - file.records_before))
    }

    /// The range of the text that has to be fetched for each of these records.
    pub fn texts_for(&self, archive: &Archive, records: &[u64]) -> Result<Vec<Range<u64>>> {
        let text_for = |&record: &u64| {
            let (_, file, within) = self.find(record)?;
            Ok(file.layout.text_for(archive, file.shard.extent, within))
        };
        records.iter().map(text_for).collect()
    }

    /// Finds how many records from the start of `records` fit in `budget` bytes of memory. At least one
    /// is taken. Returns the end of that batch and the memory that it needs.
    ///
    /// The sizes come from the index, so nothing is decoded, and the result may be off by one block.
    pub fn next_batch(&self, archive: &Archive, records: Range<u64>, budget: u64) -> (u64, u64) {
        let start = self.estimate_offset(archive, records.start);
        let memory_up_to = |end: u64| {
            let overhead = (end - records.start).saturating_mul(RECORD_OVERHEAD);
            self.estimate_offset(archive, end).saturating_sub(start).saturating_add(overhead)
        };
        // A binary search for the last end that fits, which lies in `low..=high`.
        let mut low = records.start + 1;
        let mut high = records.end.min(records.start.saturating_add(budget / RECORD_OVERHEAD));
        if high > low && memory_up_to(high) <= budget {
            low = high;
        }
        while low < high {
            let middle = high - (high - low) / 2;
            if memory_up_to(middle) <= budget {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        (low, memory_up_to(low))
    }

    /// Estimates the total size of all the records before this one.
    fn estimate_offset(&self, archive: &Archive, record: u64) -> u64 {
        self.find(record).map_or(self.bytes, |(_, file, within)| {
            file.bytes_before.saturating_add(file.layout.estimate_offset(archive, file.shard.extent, within))
        })
    }
}

/// Adds a file's columns to those seen so far, and returns an error if they differ. A file without records
/// cannot mislead anyone, so its header is only used as long as no other file has records.
fn merge_columns(common: &mut Option<ColumnSource>, next: ColumnSource) -> Option<Error> {
    match common {
        Some(first) if first.has_records && next.has_records => {
            return next.columns.mismatch(&first.columns, &first.name).map(|error| error.within(&next.name));
        }
        Some(first) if !next.has_records && (first.has_records || first.columns.header.is_some()) => {}
        _ => *common = Some(next),
    }
    None
}

/// Opens the files in storage order, on several threads.
fn open_files(
    archive: &Archive,
    shards: &[Shard],
    options: &RecordOptions,
    scanned_files: Option<&[usize]>,
) -> Result<Vec<FileSummary>> {
    if options.format == RecordFormat::Files {
        return Ok(shards.iter().map(|_| FileSummary::default()).collect());
    }
    // Each file is listed twice, so that the blocks at both of its ends are prefetched.
    let ends = |Shard { extent, .. }: &Shard| {
        [extent.start, extent.end().max(1) - 1].map(|offset| offset..offset + extent.len.min(1))
    };
    let ends: Vec<_> = shards.iter().flat_map(ends).collect();
    let known_columns = Mutex::new(HashSet::<Arc<Columns>>::new());
    let summaries = batch::read(archive, &ends, |reader, (), index| {
        if index % 2 == 0 {
            return options.progress.check_cancelled().map(|()| None);
        }
        let number = index / 2;
        let shard = shards[number];
        let is_plain = scanned_files.is_some_and(|scanned| scanned.binary_search(&number).is_err());
        let opened =
            layout::open(&mut FileReader { archive, reader, extent: shard.extent }, options, is_plain)
                .map_err(|error| shard.name_in_error(archive, error))?;
        let columns =
            opened.columns.map(|columns| lock(&known_columns).get_or_insert(columns.into()).clone());
        Ok(Some(Box::new(FileSummary { layout: opened.layout, columns, warnings: opened.warnings })))
    })?;
    Ok(summaries.into_iter().flatten().map(|summary| *summary).collect())
}
