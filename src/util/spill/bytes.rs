//! Bytes that can be read and written at any offset.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::error::{Error, Escaped, Result};

const PAGE: usize = 1024;
/// A run of writes goes to the file in pieces of up to this many pages.
const RUN: usize = 64;

/// What has never been written reads as zeros.
pub struct Bytes {
    len: u64,
    pages: RefCell<Pages>,
}

struct Pages {
    /// Page `n` can be only in slot `n % slots`. They are made as they are needed.
    slots: usize,
    memory: Vec<u8>,
    /// Which page each slot holds, and whether the file lacks it.
    held: Vec<(u64, bool)>,
    file: Option<File>,
    file_len: u64,
}

/// A file in the directory for temporary files, or else in the first other place that takes one.
fn temporary_file() -> Result<File> {
    let directory = std::env::temp_dir();
    tempfile::tempfile_in(&directory)
        .or_else(|error| {
            ["/var/tmp", "."].iter().find_map(|other| tempfile::tempfile_in(other).ok()).ok_or(error)
        })
        .map_err(|error| failed(error.kind().into()))
}

#[cold]
fn failed(error: io::Error) -> Error {
    Error::from(error).within(format_args!("a temporary file in {}", Escaped::path(&std::env::temp_dir())))
}

impl Bytes {
    /// Keeps so many bytes in memory.
    pub fn new(memory: usize) -> Bytes {
        let pages = Pages {
            slots: (memory / PAGE).max(1),
            memory: Vec::new(),
            held: Vec::new(),
            file: None,
            file_len: 0,
        };
        Bytes { len: 0, pages: RefCell::new(pages) }
    }

    /// Where the last byte written ends.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn read(&self, mut at: u64, mut out: &mut [u8]) -> Result<()> {
        let mut pages = self.pages.borrow_mut();
        while !out.is_empty() {
            let (range, part);
            range = pages.find(at, out.len(), false)?;
            (part, out) = out.split_at_mut(range.len());
            part.copy_from_slice(&pages.memory[range]);
            at += part.len() as u64;
        }
        Ok(())
    }

    pub fn write(&mut self, mut at: u64, mut bytes: &[u8]) -> Result<()> {
        let pages = self.pages.get_mut();
        self.len = self.len.max(at + bytes.len() as u64);
        while !bytes.is_empty() {
            let (range, part);
            range = pages.find(at, bytes.len(), true)?;
            (part, bytes) = bytes.split_at(range.len());
            pages.memory[range].copy_from_slice(part);
            at += part.len() as u64;
        }
        Ok(())
    }

    /// Appends `bytes`, and returns where they start.
    pub fn push(&mut self, bytes: &[u8]) -> Result<u64> {
        let start = self.len;
        self.write(start, bytes).map(|()| start)
    }
}

impl Write for Bytes {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.push(bytes).map(|_| bytes.len())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Pages {
    /// Where in memory the first of the `len` bytes at an offset are.
    #[inline]
    fn find(&mut self, at: u64, len: usize, changes: bool) -> Result<Range<usize>> {
        let (page, within) = (at / PAGE as u64, at as usize % PAGE);
        let slot = if page < self.slots as u64 { page } else { page % self.slots as u64 } as usize;
        if self.held.get(slot).is_none_or(|held| held.0 != page) {
            self.bring(page, slot)?;
        }
        self.held[slot].1 |= changes;
        Ok(slot * PAGE + within..slot * PAGE + PAGE.min(within + len))
    }

    #[inline(never)]
    fn bring(&mut self, page: u64, slot: usize) -> Result<()> {
        if slot >= self.held.len() {
            self.memory.resize((slot + 1) * PAGE, 0);
            self.held.extend((self.held.len()..=slot).map(|slot| (slot as u64, false)));
        }
        if self.held[slot].0 == page {
            return Ok(());
        }
        if self.held[slot].1 {
            self.save(slot)?;
        }
        let (memory, offset) = (&mut self.memory[slot * PAGE..][..PAGE], page * PAGE as u64);
        // If this fails, the slot holds no page.
        self.held[slot] = (u64::MAX, false);
        match &self.file {
            Some(file) if offset < self.file_len => file.read_exact_at(memory, offset).map_err(failed)?,
            _ => memory.fill(0),
        }
        self.held[slot].0 = page;
        Ok(())
    }

    /// Writes a slot's page to the file, with those that follow it both there and here.
    fn save(&mut self, slot: usize) -> Result<()> {
        let first = self.held[slot].0;
        let run = self.held[slot..]
            .iter()
            .zip(first..)
            .take(RUN)
            .take_while(|&(held, page)| *held == (page, true))
            .count();
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(temporary_file()?),
        };
        file.write_all_at(&self.memory[slot * PAGE..][..run * PAGE], first * PAGE as u64).map_err(failed)?;
        self.file_len = self.file_len.max((first + run as u64) * PAGE as u64);
        for held in &mut self.held[slot..slot + run] {
            held.1 = false;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_beyond_the_memory_read_back_as_they_were_written() {
        let (mut rng, mut bytes, mut plain) =
            (fastrand::Rng::with_seed(15), Bytes::new(3 * PAGE), vec![0; 40 * PAGE]);
        for _ in 0..2000 {
            let (at, len) = (rng.usize(..37 * PAGE), rng.usize(..3 * PAGE));
            let mut read = vec![1; len];
            bytes.read(at as u64, &mut read).unwrap();
            assert!(read == plain[at..at + len]);
            rng.fill(&mut plain[at..at + len / 2]);
            bytes.write(at as u64, &plain[at..at + len / 2]).unwrap();
        }
    }
}
