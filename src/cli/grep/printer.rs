use std::io::{self, Write};

use crate::search::{Flow, RawLine};

/// One of the output formats. A file's calls are `begin`, then `line` and `binary`, then `end`.
pub trait Printer {
    fn begin(&mut self, path: &[u8]) -> io::Result<()>;

    fn line(&mut self, out: &mut impl Write, line: &RawLine) -> io::Result<Flow>;

    fn binary(&mut self, offset: u64);

    /// Says whether the file matched.
    fn end(&mut self, out: &mut impl Write, size: u64) -> io::Result<bool>;

    fn finish(&mut self, _out: &mut impl Write) -> io::Result<()> {
        Ok(())
    }
}
