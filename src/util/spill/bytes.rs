//! A growable byte array that is backed by a temporary file, with a direct-mapped write-back cache of pages.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::error::{Error, Escaped, Result};

const PAGE: usize = 1024;
/// The maximum number of consecutive dirty pages that are written to the file in one call.
const MAX_WRITE_PAGES: usize = 64;

/// A byte array that spills to disk. Bytes that have never been written read as zeros.
pub struct SpillBuffer {
    len: u64,
    pages: RefCell<PageCache>,
}

struct PageCache {
    /// The number of slots. Page `n` can only be in slot `n % slots`. Slots are allocated on first use.
    slots: usize,
    memory: Vec<u8>,
    /// For each slot, the number of its page and whether that page is dirty.
    resident: Vec<(u64, bool)>,
    file: Option<File>,
    file_len: u64,
}

/// Creates an unlinked file in the system's temporary directory or, failing that, in `/var/tmp` or the
/// current directory.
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
    Error::from(error).in_part(format_args!("a temporary file in {}", Escaped::path(&std::env::temp_dir())))
}

impl SpillBuffer {
    /// Creates an empty array that keeps up to `memory` bytes in memory.
    pub fn new(memory: usize) -> SpillBuffer {
        let pages = PageCache {
            slots: (memory / PAGE).max(1),
            memory: Vec::new(),
            resident: Vec::new(),
            file: None,
            file_len: 0,
        };
        SpillBuffer { len: 0, pages: RefCell::new(pages) }
    }

    /// Returns the offset just past the highest byte that has been written.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn read(&self, mut at: u64, mut out: &mut [u8]) -> Result<()> {
        let mut pages = self.pages.borrow_mut();
        while !out.is_empty() {
            let range = pages.find(at, out.len(), false)?;
            let part;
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
            let range = pages.find(at, bytes.len(), true)?;
            let part;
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

impl Write for SpillBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.push(bytes).map(|_| bytes.len())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl PageCache {
    /// Loads the page that contains offset `at`, and returns the range of `memory` that holds the `len` bytes
    /// from there. The range is shorter if the page ends first.
    #[inline]
    fn find(&mut self, at: u64, len: usize, is_write: bool) -> Result<Range<usize>> {
        let page = at / PAGE as u64;
        let within = at as usize % PAGE;
        let slot = if page < self.slots as u64 { page } else { page % self.slots as u64 } as usize;
        if self.resident.get(slot).is_none_or(|resident| resident.0 != page) {
            self.load(page, slot)?;
        }
        self.resident[slot].1 |= is_write;
        Ok(slot * PAGE + within..slot * PAGE + PAGE.min(within + len))
    }

    #[inline(never)]
    fn load(&mut self, page: u64, slot: usize) -> Result<()> {
        if slot >= self.resident.len() {
            self.memory.resize((slot + 1) * PAGE, 0);
            self.resident.extend((self.resident.len()..=slot).map(|slot| (slot as u64, false)));
        }
        if self.resident[slot].0 == page {
            return Ok(());
        }
        if self.resident[slot].1 {
            self.write_back(slot)?;
        }
        let memory = &mut self.memory[slot * PAGE..][..PAGE];
        let offset = page * PAGE as u64;
        // Mark the slot as empty first, in case the read fails.
        self.resident[slot] = (u64::MAX, false);
        match &self.file {
            Some(file) if offset < self.file_len => file.read_exact_at(memory, offset).map_err(failed)?,
            _ => memory.fill(0),
        }
        self.resident[slot].0 = page;
        Ok(())
    }

    /// Writes a slot's page to the file, together with any consecutive dirty pages in the following slots.
    fn write_back(&mut self, slot: usize) -> Result<()> {
        let first = self.resident[slot].0;
        let run = self.resident[slot..]
            .iter()
            .zip(first..)
            .take(MAX_WRITE_PAGES)
            .take_while(|&(resident, page)| *resident == (page, true))
            .count();
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(temporary_file()?),
        };
        file.write_all_at(&self.memory[slot * PAGE..][..run * PAGE], first * PAGE as u64).map_err(failed)?;
        self.file_len = self.file_len.max((first + run as u64) * PAGE as u64);
        for resident in &mut self.resident[slot..slot + run] {
            resident.1 = false;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_read_back_correctly_after_spilling_to_disk() {
        let mut rng = fastrand::Rng::with_seed(15);
        let mut bytes = SpillBuffer::new(3 * PAGE);
        let mut plain = vec![0; 40 * PAGE];
        for _ in 0..2000 {
            let at = rng.usize(..37 * PAGE);
            let len = rng.usize(..3 * PAGE);
            let mut read = vec![1; len];
            bytes.read(at as u64, &mut read).unwrap();
            assert!(read == plain[at..at + len]);
            rng.fill(&mut plain[at..at + len / 2]);
            bytes.write(at as u64, &plain[at..at + len / 2]).unwrap();
        }
    }
}
