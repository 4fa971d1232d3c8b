//! The public API of a search: [`Archive::grep`] and its results.

use std::ops::ControlFlow;
use std::path::Path;

use super::options::GrepOptions;
use super::query::Search;
use super::report::{Flow, Report};
use super::sink::RawLine;
use super::warnings::FieldWarnings;
use crate::error::{Error, ErrorKind, Result};
use crate::read::Archive;
use crate::read::select::Selection;
use crate::search::files::{self, Files};

/// One result of [`Archive::grep`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Found<'a> {
    /// A line that matches, or is context.
    #[non_exhaustive]
    Line {
        /// The file that holds it.
        path: &'a Path,
        /// Its number, counting from 1. `None` if line numbers were not requested, or damage makes it
        /// unknown.
        number: Option<u64>,
        /// Its byte offset in the file, not counting a byte-order mark. A UTF-16 file is converted to UTF-8
        /// first.
        offset: u64,
        /// Its bytes, without the newline.
        text: &'a [u8],
        /// Whether the line matches. It is false for a line of context.
        is_match: bool,
    },
    /// A file that has matching lines turned out to be binary. In its later lines, a NUL also ends a line.
    #[non_exhaustive]
    Binary {
        /// The file.
        path: &'a Path,
        /// The offset of its first NUL.
        offset: u64,
    },
    /// Something that was asked for was not searched: it is damaged, it has too long a line, or one of
    /// [`GrepOptions::globs`] matches no regular file. In the last case the kind is [`ErrorKind::NotFound`].
    Skipped(Error),
    /// A search in [`GrepOptions::fields`] may have missed records: some lines are not JSON, or no record has
    /// one of the fields. Warnings come after the last line, and name the first file and line concerned.
    Warning(Error),
}

impl Archive {
    /// Finds the lines that match any of `patterns`, which have ripgrep's syntax. It calls `each` with them,
    /// in the order of [`Archive::walk`], until that breaks.
    ///
    /// A bad pattern or an I/O error ends the search. Damage, and a glob that matches no file, are reported
    /// as [`Found::Skipped`], and the search goes on. Each [`Found::Warning`] is also logged. If the archive
    /// has a search index, that is used, and damage to it is logged.
    ///
    /// If the files are not stored in name order, results are buffered until their turn comes. More than 8
    /// MiB of them go to a temporary file.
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
        let selection = Selection::among(self, &options.globs)?;
        let search = Search::new(patterns, options)?;
        // A name that does not exist is reported below, together with the globs that match nothing.
        let is_missing = |error: &Error| error.kind() == ErrorKind::NotFound;
        let files = || -> Files {
            Box::new(
                files::chosen(self, &selection).filter(move |found| !found.as_ref().is_err_and(is_missing)),
            )
        };
        let mut each = Each(each);
        let mut warnings = FieldWarnings::new(&search);
        let outcome = search.run(self, files(), &mut each)?;
        let is_complete = !outcome.was_stopped && !search.reads_nothing();
        if !is_complete {
            warnings.ignore_missing_fields();
        }
        warnings.add(self, outcome, || Ok(files()))?;
        let warnings = warnings.finish();
        for warning in &warnings {
            log::warn!("{warning}");
        }
        if is_complete {
            let unused = selection.unused(self.name()).map(Found::Skipped);
            let _ = unused.chain(warnings.into_iter().map(Found::Warning)).try_for_each(each.0);
        }
        Ok(())
    }
}

/// Adapts the callback of [`Archive::grep`] to [`Report`].
pub struct Each<F>(pub F);

impl<F: FnMut(Found<'_>) -> ControlFlow<()>> Each<F> {
    fn tell(&mut self, found: Found) -> Result<Flow> {
        Ok(if (self.0)(found).is_break() { Flow::Stop } else { Flow::Continue })
    }
}

impl<F: FnMut(Found<'_>) -> ControlFlow<()>> Report for Each<F> {
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow> {
        let RawLine { number, offset, is_match, .. } = *line;
        self.tell(Found::Line { path, number, offset, text: line.without_terminator(), is_match })
    }

    fn binary(&mut self, path: &Path, offset: u64) -> Result<Flow> {
        self.tell(Found::Binary { path, offset })
    }

    fn failed(&mut self, error: Error, _: bool) -> Result<Flow> {
        self.tell(Found::Skipped(error))
    }
}
