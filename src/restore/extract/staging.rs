//! Where the text of a pipe waits for its names.
//!
//! The text is cut where files start and end, and each piece is written to a numbered file in a
//! hidden directory of the destination. When the index has come, the pieces are renamed. Until then
//! all earlier text can be read back, even of a file that is later replaced, already exists or
//! may not be read; and the index can still name what a damaged journal could not.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode};

use super::destination::{Cursor, Destination, Root, open_directory};
use super::files::{create, reopen, with_temporary_name};
use crate::error::{Escaped, Result, Within};
use crate::read::worklist::{Item, Worklist};
use crate::restore::salvage::loss::Loss;
use crate::restore::salvage::pipe::Keeper;
use crate::restore::salvage::ranges::Ranges;
use crate::util::spill::Table;

/// Some file systems slow down or fail on a directory of millions.
const PIECES_PER_DIRECTORY: usize = 4096;
const STARTS_MEMORY: usize = 4 << 20;
const COPY_LEN: u64 = 256 << 10;

/// Dropping it removes the pieces that are left.
pub struct Staging {
    path: PathBuf,
    directory: OwnedFd,
    /// Where each piece starts in the text. One with no bytes written has no file.
    starts: Table<[u64; 1], 1>,
    /// The text that has been written: all but holes and lost blocks.
    written: Ranges,
    /// The last piece written to, and the last one read.
    writing: Option<(usize, File)>,
    reading: Option<(usize, File)>,
}

fn piece_name(piece: usize) -> Vec<u8> {
    format!("{}/{piece}", piece / PIECES_PER_DIRECTORY).into_bytes()
}

impl Staging {
    pub fn new(root: &Root) -> Result<Staging> {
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
                written: Ranges::default(),
                writing: None,
                reading: None,
            })
        };
        make().within(Escaped::path(&root.path))
    }

    /// The piece that holds this offset of the text, and its range.
    fn piece_at(&self, at: u64) -> Result<(usize, Range<u64>)> {
        let next = self.starts.partition_point(|&[start]| start <= at)?;
        let end = if next < self.starts.len() { self.starts.get(next)?[0] } else { u64::MAX };
        Ok((next as usize - 1, self.starts.get(next - 1)?[0]..end))
    }

    fn write_pieces(&mut self, mut at: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.written.insert(at..at + bytes.len() as u64);
        while !bytes.is_empty() {
            let (piece, range) = self.piece_at(at)?;
            let last = self.writing.as_ref().map(|writing| writing.0);
            if last.is_none_or(|last| last / PIECES_PER_DIRECTORY != piece / PIECES_PER_DIRECTORY) {
                fs::mkdirat(&self.directory, (piece / PIECES_PER_DIRECTORY).to_string(), Mode::RWXU)?;
            }
            let (_, file) = match &mut self.writing {
                Some(writing) if writing.0 == piece => writing,
                other => other.insert((piece, create(self.directory.as_fd(), &piece_name(piece))?)),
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
            let (piece, range) = self.piece_at(at)?;
            let (_, file) = match &mut self.reading {
                Some(reading) if reading.0 == piece => reading,
                other => other.insert((piece, reopen(self.directory.as_fd(), &piece_name(piece))?)),
            };
            let part;
            (part, out) = out.split_at_mut((range.end - at).min(out.len() as u64) as usize);
            file.read_exact_at(part, at - range.start)?;
            at += part.len() as u64;
        }
        Ok(())
    }

    /// Gives the text its names. The last file to need a piece takes it; others get a copy.
    pub fn publish<'a>(mut self, to: &'a Destination<'a>, list: &mut Worklist, lost: &Ranges) -> Result<()> {
        let mut cursor = to.cursor();
        while let Some(names) = list.next()?.as_deref() {
            let (extent, loss) = (names[0].extent, Loss::of(names[0].extent, lost));
            let (range, (piece, whole)) = (extent.range(), self.piece_at(extent.start)?);
            let is_needed = list.peek().is_some_and(|next| next.start < whole.end);
            let is_piece = whole.start == range.start
                && !self.written.touches(range.end.min(whole.end)..range.end.max(whole.end));
            let has_file = self.written.touches(range.start..range.end.min(whole.end));
            match &loss {
                _ if extent.len == 0 => cursor.put(names, &[])?,
                Some(loss) if loss.kept() == 0 => cursor.report_lost(names, loss)?,
                _ if is_piece && has_file && !is_needed => {
                    cursor.adopt(names, self.directory.as_fd(), &piece_name(piece), loss.as_ref())?;
                }
                _ => self.copy(&mut cursor, names, loss.as_ref())?,
            }
        }
        Ok(())
    }

    fn copy(&mut self, cursor: &mut Cursor, names: &[Item], loss: Option<&Loss>) -> Result<()> {
        let Some(unfinished) = cursor.start_file(names)? else { return Ok(()) };
        let extent = names[0].extent;
        let copied = cursor.open_unfinished(&unfinished).and_then(|file| {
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
            Ok(()) => cursor.finish_file(names, unfinished, loss),
            Err(error) => cursor.give_up(names, error),
        }
    }
}

impl Keeper for Staging {
    fn directory(&self) -> &Path {
        &self.path
    }

    fn write(&mut self, at: u64, text: &[u8], cuts: &BTreeSet<u64>) -> Result<()> {
        for &cut in cuts.range(1..) {
            self.starts.push(&[cut])?;
        }
        self.write_pieces(at, text).within(Escaped::path(self.path.parent().unwrap_or(&self.path)))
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
