//! A search, compiled.

use grep_regex::RegexMatcher;

use super::options::GrepOptions;
use super::pattern::Pattern;
use super::prefilter::SharedHits;
use super::scan;
use crate::error::{Error, Result};
use crate::parallel;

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

/// A compiled search. It serves one archive, since it remembers blocks by their numbers.
pub struct Search {
    pub matcher: RegexMatcher,
    pub(super) options: GrepOptions,
    /// `None` if every block is decoded.
    pub(super) hits: Option<SharedHits>,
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
        let Pattern { matcher, literals } = Pattern::new(patterns, options)?;
        let engine = match literals {
            Some(literals) if route != Route::Decode && !options.invert => scan::engine(&literals),
            _ => None,
        };
        let hits = engine.map(|engine| SharedHits::new(engine, route == Route::Codewords));
        log::info!(
            "searching {}",
            if hits.is_some() { "codewords for required literals" } else { "decoded text" }
        );
        let threads = match options.threads {
            0 => parallel::threads(0).min(DEFAULT_THREADS),
            asked => parallel::threads(asked),
        };
        let task_len = (TEXT_AT_ONCE / threads as u64).clamp(TASK_LEN[0], TASK_LEN[1]);
        // The searcher adds to these.
        let (before, after) = (options.before.min(usize::MAX / 4), options.after.min(usize::MAX / 4));
        Ok(Search {
            matcher,
            options: GrepOptions { before, after, ..options.clone() },
            hits,
            threads,
            task_len,
        })
    }
}
