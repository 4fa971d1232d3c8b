//! A compiled search: its pattern, its options, and the decisions that follow from them.

use super::fields::FieldPath;
use super::options::{Decoding, GrepOptions, OutputNeeds, RipgrepFlags};
use super::pattern::Pattern;
use super::prefilter::SharedHits;
use super::scan;
use crate::error::{Error, Result};
use crate::read::Archive;
use crate::search::index::query::IndexQuery;
use crate::util::parallel;

/// The maximum length of a line together with its context.
pub const MAX_LINE: u64 = 1 << 30;
/// The default limit on threads, since each needs several megabytes of memory.
const DEFAULT_THREADS: usize = 12;
/// The amount of text that all threads together work on at one time.
const TEXT_AT_ONCE: u64 = 8 << 20;
/// The minimum and maximum amount of text in one task.
const TASK_LEN: [u64; 2] = [512 << 10, 4 << 20];
/// A file of this size is searched in name order, wherever it is stored. It is about one region long, so the
/// search loads at most about twice the dictionaries that it would load in storage order.
const LARGE_FILE_LEN: u64 = 32 << 20;
/// The environment variable that forces a [`Route`], so that the routes can be compared.
const ROUTE_VARIABLE: &str = "VFAR_GREP_PATH";

/// How blocks are searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Fastest,
    Codewords,
    Decode,
}

/// A compiled search. It holds nothing that depends on an archive, so it can be run on several.
pub struct Search {
    pub pattern: Pattern,
    pub(super) options: GrepOptions,
    pub(super) route: Route,
    pub(super) threads: usize,
    pub(super) task_len: u64,
    pub(super) large_file_len: u64,
    /// The search only serves the warnings of another one, which has already logged what there is to log.
    pub(super) is_auxiliary: bool,
    /// Called on each thread of a short search, which keeps the result until it ends. It lets the command
    /// line tune the allocator, which the library must not do.
    pub prepare_heap: Option<fn() -> Vec<u8>>,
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
        let options = GrepOptions {
            // Ripgrep's searcher adds to the numbers of context lines, and must not overflow.
            before: options.before.min(usize::MAX / 4),
            after: options.after.min(usize::MAX / 4),
            // Otherwise one NUL would split its record, and hide all later records behind "binary file
            // matches".
            text: options.text || !options.fields.is_empty(),
            ..options.clone()
        };
        Ok(Search {
            pattern,
            options,
            route,
            threads,
            task_len,
            large_file_len: LARGE_FILE_LEN,
            is_auxiliary: false,
            prepare_heap: None,
        })
    }

    /// A search for any one record that has `field`.
    pub(super) fn for_field(&self, field: &FieldPath) -> Result<Search> {
        let mut search = self.for_value("", field.as_str())?;
        search.options.output_needs = OutputNeeds { only_first_line: true, ..OutputNeeds::default() };
        if let Some(key) = field.required_key_text() {
            search.pattern.require_in_json(key);
        }
        Ok(search)
    }

    /// A search for the lines that hold an object or an array, with their numbers.
    pub(super) fn for_records(&self) -> Result<Search> {
        let mut search = self.for_value(r"^[\[{]", ".")?;
        search.options.line_numbers = true;
        Ok(search)
    }

    /// A search for `pattern` in `field` that decodes files as this search does.
    fn for_value(&self, pattern: &str, field: &str) -> Result<Search> {
        let decoding = self.options.ripgrep_flags.decoding.clone();
        let options = GrepOptions {
            fields: vec![field.to_owned()],
            max_count: Some(1),
            threads: self.threads,
            ripgrep_flags: RipgrepFlags { decoding, ..RipgrepFlags::default() },
            ..GrepOptions::default()
        };
        Ok(Search { is_auxiliary: true, ..Search::with_route(&[pattern], &options, self.route)? })
    }

    /// Whether a search that runs to its end has looked at every line of every file.
    pub(super) fn reads_every_line(&self) -> bool {
        let has_prefilter = self.pattern.literals.is_some() || self.pattern.index_query.is_some();
        self.options.max_count.is_none() && !(has_prefilter && self.needs_literal())
    }

    pub fn reads_nothing(&self) -> bool {
        self.options.max_count == Some(0)
    }

    /// Whether every selected line contains one of the pattern's literals in its stored bytes.
    pub(super) fn needs_literal(&self) -> bool {
        !self.options.invert && self.options.ripgrep_flags.decoding == Decoding::DetectUtf16
    }

    /// The query for the archive's search index, if it has one and that can narrow this search.
    pub(super) fn index_query_for(&self, archive: &Archive) -> Option<&IndexQuery> {
        self.pattern.index_query.as_ref().filter(|_| self.needs_literal() && archive.is_indexed())
    }

    /// Whether each file must be read from its start to its end.
    pub(super) fn is_sequential(&self) -> bool {
        let spans_lines = self.options.ripgrep_flags.multiline && self.pattern.can_span_lines();
        spans_lines || self.options.ripgrep_flags.decoding != Decoding::DetectUtf16
    }

    /// Creates the state for scanning codewords, or `None` if every block has to be decoded. Its caches are
    /// keyed by block and dictionary numbers, so it must be used with only one archive.
    pub(super) fn hits(&self) -> Option<SharedHits> {
        let is_of_use = self.route != Route::Decode && self.needs_literal() && !self.is_sequential();
        let engine = self.pattern.literals.as_ref().filter(|_| is_of_use).and_then(scan::engine);
        if !self.is_auxiliary {
            let method = if engine.is_some() { "codewords for required literals" } else { "decoded text" };
            log::info!("searching {method}");
        }
        engine.map(|engine| SharedHits::new(engine, self.route == Route::Codewords))
    }
}
