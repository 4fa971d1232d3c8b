//! The interface of grep's output formats, and the statistics that they share.

use std::io::{self, Write};
use std::time::Duration;

use crate::search::{Flow, RawLine};

/// An output format. For each file, `begin` is called, then `line` and `binary` as needed, and then `end`.
pub trait Printer {
    fn begin(&mut self, path: &[u8]) -> io::Result<()>;

    fn line(&mut self, out: &mut CountingWriter<impl Write>, line: &RawLine) -> io::Result<Flow>;

    fn binary(&mut self, offset: u64);

    /// Ends a file, and returns whether it counts as a success for the exit status.
    fn end(&mut self, out: &mut CountingWriter<impl Write>, size: u64) -> io::Result<bool>;

    fn finish(&mut self, out: &mut CountingWriter<impl Write>) -> io::Result<()>;
}

#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub elapsed: Duration,
    pub files: u64,
    pub matched_files: u64,
    pub bytes_searched: u64,
    pub bytes_printed: u64,
    pub matched_lines: u64,
    pub matches: u64,
}

impl Stats {
    pub fn count_lines(&mut self, line: &RawLine) {
        if line.is_match {
            self.matched_lines += memchr::memchr_iter(b'\n', line.without_terminator()).count() as u64 + 1;
        }
    }

    pub fn add(&mut self, file: &Stats) {
        self.elapsed += file.elapsed;
        self.files += file.files;
        self.matched_files += file.matched_files;
        self.bytes_searched = self.bytes_searched.saturating_add(file.bytes_searched);
        self.bytes_printed += file.bytes_printed;
        self.matched_lines += file.matched_lines;
        self.matches += file.matches;
    }
}

/// A writer that counts the bytes written.
pub struct CountingWriter<W> {
    pub out: W,
    pub bytes: u64,
}

impl<W: Write> Write for CountingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|&written| self.bytes += written as u64)
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.bytes += bytes.len() as u64;
        self.out.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
