//! A search, compiled.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::options::{Decoding, GrepOptions};
use super::pattern::Pattern;
use super::prefilter::SharedHits;
use super::scan;
use crate::error::{Error, Result};
use crate::read::Archive;
use crate::search::index::query::IndexQuery;
use crate::util::parallel;

/// The longest line, with its context, that is searched.
pub const MAX_LINE: u64 = 1 << 30;
/// Each thread takes some megabytes, so more than this many must be asked for.
const DEFAULT_THREADS: usize = 12;
/// The text that all threads work on at once, and the least and most for one.
const TEXT_AT_ONCE: u64 = 8 << 20;
const TASK_LEN: [u64; 2] = [512 << 10, 4 << 20];
/// The variable that forces a [`Route`], to measure one against the other.
const ROUTE_VARIABLE: &str = "VFAR_GREP_PATH";

/// How blocks are searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Fastest,
    Codewords,
    Decode,
}

/// A compiled search.
pub struct Search {
    pub pattern: Pattern,
    pub(super) options: GrepOptions,
    pub(super) route: Route,
    /// The lines that have been read for their fields, and are not JSON.
    pub(super) not_json: AtomicU64,
    pub(super) threads: usize,
    pub(super) task_len: u64,
}

impl Search {
    pub fn new(patterns: &[impl AsRef<[u8]>], options: &GrepOptions) -> Result<Search> {
        let route = match std::env::var_os(ROUTE_VARIABLE).unwrap_or_default().as_encoded_bytes() {
            b"" => Route::Fastest,
            b"codewords" => Route::Codewords,
            b"decode" => Route::Decode,
            _ => return Err(Error::invalid(format_args!("{ROUTE_VARIABLE} must be codewords or decode"))),
        };
        Search::with_route(patterns, options, route)
    }

    pub(super) fn with_route(
        patterns: &[impl AsRef<[u8]>],
        options: &GrepOptions,
        route: Route,
    ) -> Result<Search> {
        let pattern = Pattern::new(patterns, options)?;
        let threads = match options.threads {
            0 => parallel::threads(0).min(DEFAULT_THREADS),
            asked => parallel::threads(asked),
        };
        let task_len = (TEXT_AT_ONCE / threads as u64).clamp(TASK_LEN[0], TASK_LEN[1]);
        // The searcher adds to these.
        let (before, after) = (options.before.min(usize::MAX / 4), options.after.min(usize::MAX / 4));
        Ok(Search {
            pattern,
            options: GrepOptions { before, after, ..options.clone() },
            route,
            not_json: AtomicU64::new(0),
            threads,
            task_len,
        })
    }

    pub fn reads_nothing(&self) -> bool {
        self.options.max_count == Some(0)
    }

    /// Whether a line that is found holds a literal of the pattern, as the archive has it.
    pub(super) fn needs_literal(&self) -> bool {
        !self.options.invert && self.options.ripgrep_flags.decoding == Decoding::ByMark
    }

    /// What to ask the archive's search index, if it has one that can help.
    pub(super) fn question_for(&self, archive: &Archive) -> Option<&IndexQuery> {
        self.pattern.question.as_ref().filter(|_| self.needs_literal() && archive.is_indexed())
    }

    /// Whether each file must be read from its start to its end.
    pub(super) fn takes_files_whole(&self) -> bool {
        let spans_lines = self.options.ripgrep_flags.multiline && self.pattern.can_span_lines();
        spans_lines || self.options.ripgrep_flags.decoding != Decoding::ByMark
    }

    /// The means to search the codewords of one archive, or `None` if every block is decoded.
    pub(super) fn hits(&self) -> Option<SharedHits> {
        let is_of_use = self.route != Route::Decode && self.needs_literal() && !self.takes_files_whole();
        let engine = self.pattern.literals.as_ref().filter(|_| is_of_use).and_then(scan::engine);
        log::info!(
            "searching {}",
            if engine.is_some() { "codewords for required literals" } else { "decoded text" }
        );
        engine.map(|engine| SharedHits::new(engine, self.route == Route::Codewords))
    }

    /// The warning for the lines that were not JSON, if there were any.
    pub fn not_json(&self) -> Option<Error> {
        match self.not_json.load(Relaxed) {
            0 => None,
            1 => Some(Error::invalid("1 line that was read is not JSON, and has no fields")),
            count => Some(Error::invalid(format_args!(
                "{count} lines that were read are not JSON, and have no fields"
            ))),
        }
    }
}
