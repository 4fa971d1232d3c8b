//! Passes the results of a search to a printer, and determines the exit status.

use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::printer::{CountingWriter, Printer};
use crate::cli::common::{self, Status, Stdout};
use crate::error::{Error, Result};
use crate::search::{Flow, RawLine, Report};

pub struct Output<P> {
    printer: P,
    out: CountingWriter<BufWriter<Stdout>>,
    /// The text that is printed before each path: the archive's name, with `--archives`.
    pub prefix: Vec<u8>,
    in_file: bool,
    /// Part of the current file could not be searched.
    is_incomplete: bool,
    pub matched: bool,
    failure: Option<Status>,
}

impl<P: Printer> Output<P> {
    pub fn new(printer: P) -> Result<Output<P>> {
        let out = CountingWriter { out: Stdout::buffered()?, bytes: 0 };
        Ok(Output {
            printer,
            out,
            prefix: Vec::new(),
            in_file: false,
            is_incomplete: false,
            matched: false,
            failure: None,
        })
    }

    pub fn finish(mut self) -> Result<Status> {
        self.printer.finish(&mut self.out)?;
        self.out.flush()?;
        Ok(self.failure.unwrap_or(if self.matched { Status::Done } else { Status::NothingMatched }))
    }

    fn enter(&mut self, path: &Path) -> io::Result<()> {
        if std::mem::replace(&mut self.in_file, true) {
            return Ok(());
        }
        self.printer.begin(&[&self.prefix, path.as_os_str().as_bytes()].concat())
    }

    pub fn report(&mut self, error: &Error) -> Result<()> {
        self.out.flush()?;
        let status = common::report(error);
        if self.failure != Some(Status::BadArchive) {
            self.failure = Some(status);
        }
        Ok(())
    }
}

impl<P: Printer> Report for Output<P> {
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow> {
        self.enter(path)?;
        Ok(self.printer.line(&mut self.out, line)?)
    }

    fn binary(&mut self, path: &Path, offset: u64) -> Result<Flow> {
        self.enter(path)?;
        self.printer.binary(offset);
        Ok(Flow::Continue)
    }

    fn end(&mut self, path: &Path, size: u64) -> Result<()> {
        // A file that was not searched completely must not be listed as having no match.
        if !std::mem::take(&mut self.is_incomplete) || self.in_file {
            self.enter(path)?;
            self.matched |= self.printer.end(&mut self.out, size)?;
        }
        self.in_file = false;
        Ok(())
    }

    fn failed(&mut self, error: Error, is_in_file: bool) -> Result<Flow> {
        self.is_incomplete |= is_in_file;
        self.report(&error).map(|()| Flow::Continue)
    }

    fn waiting(&mut self) -> Result<()> {
        Ok(self.out.flush()?)
    }
}
