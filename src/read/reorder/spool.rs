//! An append-only byte buffer that overflows from memory into an unlinked file in `$TMPDIR`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::error::{Escaped, Result, Within};

/// The spool may fill at most this fraction of the free space, because the output may be written to the same
/// disk.
const FREE_SPACE_DIVISOR: u64 = 4;

/// Holds file contents until their turn in the output.
///
/// Unlike `spill::SpillBuffer`, which caches small pages, it reads a range of any length with one system
/// call.
pub struct Spool {
    memory_limit: usize,
    /// The bytes that follow those in `file`.
    tail: Vec<u8>,
    file: Option<File>,
    file_len: u64,
    /// Set after the first failure to create or write the file. The spool then uses memory only.
    has_failed: bool,
}

impl Spool {
    /// Creates an empty spool that keeps up to `memory_limit` bytes in memory.
    pub fn new(memory_limit: usize) -> Spool {
        Spool { memory_limit, tail: Vec::new(), file: None, file_len: 0, has_failed: false }
    }

    pub fn len(&self) -> u64 {
        self.file_len + self.tail.len() as u64
    }

    /// Empties the spool and releases its disk space.
    pub fn clear(&mut self) {
        self.tail.clear();
        self.file = None;
        self.file_len = 0;
    }

    /// Creates the temporary file, and returns how many bytes it may take. Returns 0 if there can be no file.
    pub fn open_file(&mut self) -> u64 {
        if self.has_failed {
            return 0;
        }
        let opened = tempfile::tempfile().and_then(|file| Ok(rustix::fs::fstatvfs(self.file.insert(file))?));
        match opened {
            Ok(disk) => disk.f_bavail.saturating_mul(disk.f_frsize) / FREE_SPACE_DIVISOR,
            Err(error) => {
                self.give_up_file(&error);
                0
            }
        }
    }

    /// Appends `len` bytes that `fill` provides. Returns false, without calling `fill`, if they do not fit.
    /// If `fill` fails, nothing is appended.
    pub fn append(&mut self, len: usize, fill: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<bool> {
        if self.tail.len() + len > self.memory_limit && !self.flush() {
            return Ok(false);
        }
        let start = self.tail.len();
        self.tail.resize(start + len, 0);
        fill(&mut self.tail[start..]).inspect_err(|_| self.tail.truncate(start))?;
        Ok(true)
    }

    /// Fills `out` with the bytes at `offset`, all of which must have been appended.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let len_in_file = self.file_len.saturating_sub(offset).min(out.len() as u64);
        let (from_file, from_memory) = out.split_at_mut(len_in_file as usize);
        if let Some(file) = &self.file {
            file.read_exact_at(from_file, offset).in_part("a temporary file")?;
        }
        let start = offset.saturating_sub(self.file_len) as usize;
        from_memory.copy_from_slice(&self.tail[start..][..from_memory.len()]);
        Ok(())
    }

    /// Moves the bytes in memory to the file, and returns whether that worked.
    fn flush(&mut self) -> bool {
        let Some(file) = self.file.as_ref().filter(|_| !self.has_failed) else { return false };
        if let Err(error) = file.write_all_at(&self.tail, self.file_len) {
            self.give_up_file(&error);
            return false;
        }
        self.file_len += self.tail.len() as u64;
        self.tail.clear();
        true
    }

    fn give_up_file(&mut self, error: &io::Error) {
        self.has_failed = true;
        log::warn!(
            "cannot write a temporary file in {}, so this will be slower: {error}",
            Escaped::path(&std::env::temp_dir())
        );
    }
}
