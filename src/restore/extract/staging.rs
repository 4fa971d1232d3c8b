//! Holds the text of a pipe in the destination until the index arrives and the files can be named.
//!
//! The text is split where files start and end, and each *segment* is written to a numbered file in a hidden
//! directory. After the index has been read, the segments are renamed. Until then, back-references can read
//! all earlier text, even that of a file that is later replaced, already exists or is not readable. The index
//! can also name files that a damaged journal could not.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode};

use super::destination::{Destination, DestinationRoot, DirectoryCursor, open_directory};
use super::files::{create, reopen, with_temporary_name};
use crate::error::{Escaped, Result, Within};
use crate::read::worklist::{Item, Worklist};
use crate::restore::salvage::loss::Loss;
use crate::restore::salvage::pipe::TextStore;
use crate::restore::salvage::ranges::RangeSet;
use crate::util::spill::Table;

/// Segments are spread over subdirectories, because some file systems are slow or fail with millions of files
/// in one.
const SEGMENTS_PER_DIRECTORY: usize = 4096;
/// The table of segment offsets moves to a temporary file beyond this size.
const STARTS_MEMORY: usize = 4 << 20;
/// The buffer size for copying from segments.
const COPY_LEN: u64 = 256 << 10;

/// The hidden directory of segments. Dropping it removes the directory and any segments that were not
/// renamed.
pub struct Staging {
    path: PathBuf,
    directory: OwnedFd,
    /// The offset of each segment in the text. A segment has no file until bytes are written to it.
    starts: Table<[u64; 1], 1>,
    /// The ranges of the text that have been written, which excludes holes and lost blocks.
    written: RangeSet,
    /// The segment that was written last and the one that was read last, each with its open file.
    writing: Option<(usize, File)>,
    reading: Option<(usize, File)>,
}

fn segment_name(segment: usize) -> Vec<u8> {
    format!("{}/{segment}", segment / SEGMENTS_PER_DIRECTORY).into_bytes()
}

impl Staging {
    pub fn new(root: &DestinationRoot) -> Result<Staging> {
        let mut starts = Table::new(STARTS_MEMORY);
        starts.push(&[0])?;
        let make = || {
            let name = with_temporary_name(|name| Ok(fs::mkdirat(&root.fd, name, Mode::RWXU)?))?;
            let directory = open_directory(root.fd.as_fd(), &name)?;
            let path = root.path.join(std::ffi::OsString::from_vec(name));
            io::Result::Ok(Staging {
                path,
                directory,
                starts,
                written: RangeSet::default(),
                writing: None,
                reading: None,
            })
        };
        make().within(Escaped::path(&root.path))
    }

    /// The number and the range of the segment that holds this offset of the text.
    fn segment_at(&self, at: u64) -> Result<(usize, Range<u64>)> {
        let next = self.starts.partition_point(|&[start]| start <= at)?;
        let end = if next < self.starts.len() { self.starts.get(next)?[0] } else { u64::MAX };
        Ok((next as usize - 1, self.starts.get(next - 1)?[0]..end))
    }

    fn write_segments(&mut self, mut at: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.written.insert(at..at + bytes.len() as u64);
        while !bytes.is_empty() {
            let (segment, range) = self.segment_at(at)?;
            let last = self.writing.as_ref().map(|writing| writing.0);
            if last.is_none_or(|last| last / SEGMENTS_PER_DIRECTORY != segment / SEGMENTS_PER_DIRECTORY) {
                fs::mkdirat(&self.directory, (segment / SEGMENTS_PER_DIRECTORY).to_string(), Mode::RWXU)?;
            }
            let (_, file) = match &mut self.writing {
                Some(writing) if writing.0 == segment => writing,
                other => other.insert((segment, create(self.directory.as_fd(), &segment_name(segment))?)),
            };
            let part;
            (part, bytes) = bytes.split_at((range.end - at).min(bytes.len() as u64) as usize);
            file.write_all_at(part, at - range.start)?;
            at += part.len() as u64;
        }
        Ok(())
    }

    fn read(&mut self, mut at: u64, mut out: &mut [u8]) -> io::Result<()> {
        while !out.is_empty() {
            let (segment, range) = self.segment_at(at)?;
            let (_, file) = match &mut self.reading {
                Some(reading) if reading.0 == segment => reading,
                other => other.insert((segment, reopen(self.directory.as_fd(), &segment_name(segment))?)),
            };
            let part;
            (part, out) = out.split_at_mut((range.end - at).min(out.len() as u64) as usize);
            file.read_exact_at(part, at - range.start)?;
            at += part.len() as u64;
        }
        Ok(())
    }

    /// Creates the files of `list`. A file that is exactly one segment takes it by renaming, unless a later
    /// file still needs that segment. Other files are copied.
    pub fn publish<'a>(
        mut self,
        destination: &'a Destination<'a>,
        list: &mut Worklist,
        lost: &RangeSet,
    ) -> Result<()> {
        let mut cursor = destination.cursor();
        while let Some(names) = list.next()?.as_deref() {
            let extent = names[0].extent;
            let range = extent.range();
            let loss = Loss::of(extent, lost);
            let (segment, segment_range) = self.segment_at(extent.start)?;
            let is_needed = list.peek().is_some_and(|next| next.start < segment_range.end);
            let is_segment = segment_range.start == range.start
                && !self.written.overlaps(range.end.min(segment_range.end)..range.end.max(segment_range.end));
            let has_file = self.written.overlaps(range.start..range.end.min(segment_range.end));
            match &loss {
                _ if extent.len == 0 => cursor.create_entry(names, &[])?,
                Some(loss) if loss.kept() == 0 => cursor.report_lost(names, loss)?,
                _ if is_segment && has_file && !is_needed => {
                    cursor.rename_into_place(
                        names,
                        self.directory.as_fd(),
                        &segment_name(segment),
                        loss.as_ref(),
                    )?;
                }
                _ => self.copy(&mut cursor, names, loss.as_ref())?,
            }
        }
        Ok(())
    }

    fn copy(&mut self, cursor: &mut DirectoryCursor, names: &[Item], loss: Option<&Loss>) -> Result<()> {
        let Some(temporary) = cursor.start_file(names)? else { return Ok(()) };
        let extent = names[0].extent;
        let copied = cursor.open_temporary(&temporary).and_then(|file| {
            let mut buffer = vec![0; extent.len.min(COPY_LEN) as usize];
            for run in self.written.within(extent.range()).collect::<Vec<_>>() {
                for at in run.clone().step_by(COPY_LEN as usize) {
                    let part = &mut buffer[..(run.end - at).min(COPY_LEN) as usize];
                    self.read(at, part)?;
                    file.write_all_at(part, at - extent.start)?;
                }
            }
            Ok(())
        });
        match copied {
            Ok(()) => cursor.finish_file(names, temporary, loss),
            Err(error) => cursor.report_failure(names, error),
        }
    }
}

impl TextStore for Staging {
    fn directory(&self) -> &Path {
        &self.path
    }

    fn write(&mut self, at: u64, text: &[u8], boundaries: &BTreeSet<u64>) -> Result<()> {
        for &boundary in boundaries.range(1..) {
            self.starts.push(&[boundary])?;
        }
        self.write_segments(at, text).within(Escaped::path(self.path.parent().unwrap_or(&self.path)))
    }

    fn read_back(&mut self, at: u64, out: &mut [u8]) -> Result<()> {
        Ok(self.read(at, out)?)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        (self.writing, self.reading) = (None, None);
        let _ = std::fs::remove_dir_all(&self.path);
    }
}
