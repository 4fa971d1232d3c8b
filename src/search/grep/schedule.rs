//! Decides the order in which files are searched.
//!
//! Results are reported in name order, but the text must be read in storage order: every jump to another part
//! of the archive can cost the loading of a dictionary, which takes as long as searching megabytes.
//!
//! Files are taken straight from the directory walk for as long as the two orders agree. At the first file
//! that is stored before its predecessor, all remaining files are listed and sorted by their position, and
//! `reorder.rs` puts their results back in name order. So a search makes at most two passes over the text.
//!
//! Large files are exempt. Each is searched when its turn comes in name order, because one jump costs little
//! compared with its text, while its results could need a lot of temporary space.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::spool::{RecordSpool, put_error, take_error};
use crate::codec::bits::varint::{self, Cursor};
use crate::error::{Error, ErrorKind, Result};
use crate::search::files::Files;
use crate::util::spill::{Sorted, Sorter};

/// The memory for sorting the files, and for their paths. Beyond that, temporary files are used.
const SORT_MEMORY: usize = 8 << 20;
const LISTING_MEMORY: usize = 4 << 20;

/// The first byte of a record in a [`Listing`].
const FILE_RECORD: u8 = 0;
const ERROR_RECORD: u8 = 1;

/// The key by which files are sorted. They are searched in ascending order of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SortKey {
    /// Where the file starts in the text. For a large file, it is the highest start of the files before it.
    position: u64,
    /// Among files with the same position, large ones come last.
    is_large: bool,
    /// The file's number in name order.
    pub rank: u64,
}

/// How the results of a file find their place in the output.
pub enum Placement {
    /// The file is searched in name order, so its results are reported at once, under this path.
    Direct(PathBuf),
    /// The file has been sorted. Its path is in the [`Listing`].
    Sorted(SortKey),
}

/// Says whether the file with this range of the text has to be searched.
pub type Filter<'a> = &'a mut dyn FnMut(&Range<u64>) -> Result<bool>;

pub struct Schedule<'a> {
    files: Files<'a>,
    /// The size from which a file counts as large.
    large_len: u64,
    phase: Phase,
}

enum Phase {
    /// The orders have agreed so far, and the last small file started at this position.
    Direct(u64),
    /// This file is out of order. [`Schedule::sort_remaining`] must be called next.
    Paused(PathBuf, Range<u64>),
    Sorted(Sorted),
}

impl<'a> Schedule<'a> {
    pub fn new(files: Files<'a>, large_len: u64) -> Schedule<'a> {
        Schedule { files, large_len, phase: Phase::Direct(0) }
    }

    /// The next file to search, with its range of the text. `None` at the end, and at the first file that is
    /// out of order. An error concerns a part of the directory tree, and more files may follow it.
    pub fn next(&mut self, filter: Filter) -> Result<Option<(Placement, Range<u64>)>> {
        match self.phase {
            Phase::Direct(position) => {
                let Some((path, range)) = self.next_by_name(filter)? else { return Ok(None) };
                if !range.is_empty() && !self.is_large(&range) {
                    if range.start < position {
                        self.phase = Phase::Paused(path, range);
                        return Ok(None);
                    }
                    self.phase = Phase::Direct(range.start);
                }
                Ok(Some((Placement::Direct(path), range)))
            }
            Phase::Paused(..) => Ok(None),
            Phase::Sorted(ref mut sorted) => {
                Ok(sorted.next_words()?.map(|[position, is_large, rank, start, end]| {
                    (Placement::Sorted(SortKey { position, is_large: is_large == 1, rank }), start..end)
                }))
            }
        }
    }

    fn is_large(&self, range: &Range<u64>) -> bool {
        range.end - range.start >= self.large_len
    }

    fn next_by_name(&mut self, filter: Filter) -> Result<Option<(PathBuf, Range<u64>)>> {
        while let Some((path, entry)) = self.files.next().transpose()? {
            let range = entry.node().extent.range();
            if filter(&range)? {
                return Ok(Some((path, range)));
            }
        }
        Ok(None)
    }

    /// If a file was out of order, sorts it and all later files, and returns their list in name order.
    /// [`Schedule::next`] then goes on with them in storage order.
    pub fn sort_remaining(&mut self, filter: Filter) -> Result<Option<Listing>> {
        let Phase::Paused(path, range) = &self.phase else { return Ok(None) };
        let mut next: Result<_> = Ok(Some((path.clone(), range.clone())));
        let mut sorter = Sorter::new(SORT_MEMORY);
        let mut listing =
            Listing { records: RecordSpool::new(LISTING_MEMORY), offset: 0, record: Vec::new() };
        let mut highest_start = 0;
        for rank in 0.. {
            match next {
                Ok(Some((path, range))) => {
                    let is_large = self.is_large(&range);
                    let position = if is_large { highest_start } else { range.start };
                    highest_start = highest_start.max(position);
                    sorter.push_words([position, is_large.into(), rank, range.start, range.end])?;
                    listing.push_file(SortKey { position, is_large, rank }, range.end - range.start, path)?;
                }
                Ok(None) => break,
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                Err(error) => listing.push_error(&error)?,
            }
            next = self.next_by_name(filter);
        }
        self.phase = Phase::Sorted(sorter.finish()?);
        Ok(Some(listing))
    }
}

/// One item of a [`Listing`].
pub enum Listed {
    File {
        key: SortKey,
        size: u64,
        path: PathBuf,
    },
    /// A part of the directory tree could not be read.
    Error(Error),
}

/// The sorted files and the errors of the walk, as a queue in name order.
pub struct Listing {
    records: RecordSpool,
    /// Where the next record to read is.
    offset: u64,
    record: Vec<u8>,
}

impl Listing {
    fn push_file(&mut self, key: SortKey, size: u64, path: PathBuf) -> Result<()> {
        self.record.clear();
        for number in [key.position, key.is_large.into(), key.rank, size] {
            varint::put(&mut self.record, number);
        }
        self.records.push(&[&[FILE_RECORD], &self.record, path.as_os_str().as_bytes()])
    }

    fn push_error(&mut self, error: &Error) -> Result<()> {
        self.record.clear();
        put_error(&mut self.record, error);
        self.records.push(&[&[ERROR_RECORD], &self.record])
    }

    pub fn pop(&mut self) -> Result<Option<Listed>> {
        if self.offset == self.records.end() {
            return Ok(None);
        }
        self.records.read(&mut self.offset, &mut self.record)?;
        let mut record = Cursor::new(&self.record);
        if record.byte()? == ERROR_RECORD {
            return Ok(Some(Listed::Error(take_error(&mut record)?)));
        }
        let key =
            SortKey { position: record.varint()?, is_large: record.varint()? == 1, rank: record.varint()? };
        let size = record.varint()?;
        Ok(Some(Listed::File { key, size, path: OsStr::from_bytes(record.rest()).into() }))
    }
}
