//! The library's face of a search.

use std::ops::ControlFlow;
use std::path::Path;

use super::options::GrepOptions;
use super::query::Search;
use super::run::{Flow, Report};
use super::sink::RawLine;
use crate::error::{Error, ErrorKind, Result};
use crate::read::Archive;
use crate::read::select::Selection;
use crate::search::files;

/// One thing that [`Archive::grep`] has to tell.
#[derive(Debug)]
#[non_exhaustive]
pub enum Found<'a> {
    /// A line that matches, or is context.
    #[non_exhaustive]
    Line {
        /// The file that holds it.
        path: &'a Path,
        /// Its number from 1, if asked for, unless damage hides the start of the file.
        number: Option<u64>,
        /// Where it starts in the file's text. That has no byte-order mark, and is UTF-8 for UTF-16.
        offset: u64,
        /// Its bytes, without the newline.
        text: &'a [u8],
        /// False for context.
        is_match: bool,
    },
    /// A file in which lines are found is binary. In those that follow, a NUL also ends a line.
    #[non_exhaustive]
    Binary {
        /// The file.
        path: &'a Path,
        /// Where its first NUL is.
        offset: u64,
    },
    /// A part of the archive was not searched, as it is damaged or has too long a line.
    Skipped(Error),
}

impl Archive {
    /// Finds the lines that match any of `patterns`, which have ripgrep's syntax, and gives them to
    /// `each` in the order of [`Archive::walk`] until it breaks.
    ///
    /// A bad pattern or an I/O error ends the search. Damage is [`Found::Skipped`], and it goes on.
    /// A search index is used if there is one. Damage to it, and lines that are not JSON, are logged.
    ///
    /// ```
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # writer.add_file("tiger.txt", &vfar::Metadata::new(vfar::Kind::File), &b"Tyger Tyger,\nburning bright\n"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "poems.vfa")?;
    /// use std::ops::ControlFlow;
    ///
    /// let mut options = vfar::GrepOptions::default();
    /// options.line_numbers = true;
    /// let mut lines = Vec::new();
    /// archive.grep(&[r"br\w+t"], &options, |found| {
    ///     if let vfar::Found::Line { number, text, .. } = found {
    ///         lines.push((number, text.to_vec()));
    ///     }
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(lines, [(Some(2), b"burning bright".to_vec())]);
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn grep(
        &self,
        patterns: &[impl AsRef<[u8]>],
        options: &GrepOptions,
        each: impl FnMut(Found<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        if let Some(warning) = self.grep_or_warn(patterns, options, each)? {
            log::warn!("{warning}");
        }
        Ok(())
    }

    /// The same, which returns the warning for lines that are not JSON.
    pub(crate) fn grep_or_warn(
        &self,
        patterns: &[impl AsRef<[u8]>],
        options: &GrepOptions,
        each: impl FnMut(Found<'_>) -> ControlFlow<()>,
    ) -> Result<Option<Error>> {
        let selection = Selection::among(self, &options.globs)?;
        let search = Search::new(patterns, options)?;
        let is_missing = |error: &Error| error.kind() == ErrorKind::NotFound;
        let files = files::chosen(self, &selection).filter(|found| !found.as_ref().is_err_and(is_missing));
        search.run(self, Box::new(files), &mut Each(each))?;
        Ok(search.not_json().map(|warning| warning.within(self.name())))
    }
}

pub struct Each<F>(pub F);

impl<F: FnMut(Found<'_>) -> ControlFlow<()>> Each<F> {
    fn tell(&mut self, found: Found) -> Result<Flow> {
        Ok(if (self.0)(found).is_break() { Flow::Stop } else { Flow::Continue })
    }
}

impl<F: FnMut(Found<'_>) -> ControlFlow<()>> Report for Each<F> {
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow> {
        let RawLine { number, offset, is_match, .. } = *line;
        self.tell(Found::Line { path, number, offset, text: line.bare(), is_match })
    }

    fn binary(&mut self, path: &Path, offset: u64) -> Result<Flow> {
        self.tell(Found::Binary { path, offset })
    }

    fn failed(&mut self, error: Error, _: bool) -> Result<Flow> {
        self.tell(Found::Skipped(error))
    }
}
