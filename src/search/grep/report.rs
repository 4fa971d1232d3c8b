//! The last stage of a search: passes the events of each file, in name order, to the caller's [`Report`].

use std::path::{Path, PathBuf};

use super::sink::{Event, RawLine};
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::read::Archive;

/// Whether a search should go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continue,
    Stop,
}

/// Receives what a search finds. An error from any method ends the search.
pub trait Report {
    /// Receives a matching line or a line of context.
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow>;

    /// Receives the offset of a file's first NUL. From there on, each NUL ends a line.
    fn binary(&mut self, path: &Path, offset: u64) -> Result<Flow>;

    /// Called after the last line of a file. Files without lines get this call only with the `all_files`
    /// flag.
    fn end(&mut self, _path: &Path, _size: u64) -> Result<()> {
        Ok(())
    }

    /// Receives the reason why something was not searched: part of the current file, or of the directory
    /// tree.
    fn failed(&mut self, error: Error, is_in_file: bool) -> Result<Flow>;

    /// Called before the search waits for its threads, which is a good time to flush output.
    fn waiting(&mut self) -> Result<()> {
        Ok(())
    }
}

/// How the search of one archive ended.
#[derive(Default)]
pub struct Outcome {
    /// The [`Report`] asked to stop before the end.
    pub was_stopped: bool,
    pub malformed: MalformedLines,
}

/// The lines that a search in fields has read, and that are not JSON.
#[derive(Default)]
pub struct MalformedLines {
    pub count: u64,
    /// The [`location`] of the first one.
    pub first: Option<String>,
}

impl MalformedLines {
    pub fn add(&mut self, count: u64, first: impl FnOnce() -> Option<String>) {
        self.count += count;
        self.first = self.first.take().or_else(first);
    }
}

/// Names a line in a message. Damage can make its number unknown.
pub fn location(archive: &Archive, path: &Path, number: Option<u64>) -> String {
    let number = number.map_or("?".to_owned(), |number| number.to_string());
    format!("{}: {}: line {number}", archive.name(), Escaped::path(path))
}

/// Calls a [`Report`], and remembers whether it or an error has ended the search.
pub struct Reporter<'a, R> {
    archive: &'a Archive,
    report: &'a mut R,
    all_files: bool,
    /// The current file, and whether any of its lines has been reported.
    path: PathBuf,
    has_lines: bool,
    malformed: MalformedLines,
    /// Set once the search must end.
    stopped: Option<Result<()>>,
}

impl<'a, R: Report> Reporter<'a, R> {
    pub fn new(archive: &'a Archive, report: &'a mut R, all_files: bool) -> Reporter<'a, R> {
        Reporter {
            archive,
            report,
            all_files,
            path: PathBuf::new(),
            has_lines: false,
            malformed: MalformedLines::default(),
            stopped: None,
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.is_some()
    }

    pub fn begin_file(&mut self, path: PathBuf) {
        self.path = path;
    }

    /// Reports an event of the current file.
    pub fn event(&mut self, event: Event) {
        let flow = match event {
            Event::NotJson { count, first_line } => {
                return self.malformed.add(count, || Some(location(self.archive, &self.path, first_line)));
            }
            _ if self.is_stopped() => return,
            Event::Line(line) => {
                self.has_lines = true;
                self.report.line(&self.path, &line)
            }
            Event::Binary(offset) => self.report.binary(&self.path, offset),
            Event::Failed(error) => {
                return self.fail(error.within(Escaped::path(&self.path)).within(self.archive.name()), true);
            }
        };
        self.apply(flow);
    }

    pub fn end_file(&mut self, size: u64) {
        if std::mem::take(&mut self.has_lines) || (self.all_files && !self.is_stopped()) {
            let ended = self.report.end(&self.path, size);
            self.apply(ended.map(|()| Flow::Continue));
        }
    }

    /// Reports damage. An I/O error ends the search instead, since it would recur for every block.
    pub fn fail(&mut self, error: Error, is_in_file: bool) {
        if error.kind() == ErrorKind::Io {
            self.abort(error);
        } else if !self.is_stopped() {
            let flow = self.report.failed(error, is_in_file);
            self.apply(flow);
        }
    }

    /// Ends the search with an error.
    pub fn abort(&mut self, error: Error) {
        self.apply(Err(error));
    }

    pub fn waiting(&mut self) {
        let flushed = self.report.waiting();
        self.apply(flushed.map(|()| Flow::Continue));
    }

    fn apply(&mut self, flow: Result<Flow>) {
        if !matches!(flow, Ok(Flow::Continue)) {
            self.stopped.get_or_insert(flow.map(drop));
        }
    }

    pub fn finish(self) -> Result<Outcome> {
        Ok(Outcome { was_stopped: self.stopped.transpose()?.is_some(), malformed: self.malformed })
    }
}
