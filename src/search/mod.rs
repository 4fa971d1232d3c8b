//! Searching an archive without unpacking it. `spec/search.md` and `spec/look.md` say how.

mod automaton;
mod batch;
pub(crate) mod grep;
mod literals;
mod look;
pub(crate) mod pattern;
mod plan;
mod run;
mod scan;
mod segment;
mod sequential;
mod sieve;
mod sink;
#[cfg(test)]
mod tests;
pub(crate) mod text;

use grep_regex::RegexMatcher;

use grep::GrepOptions;
use pattern::Pattern;
pub(crate) use run::{Flow, Report};
use sieve::Sieves;
pub(crate) use sink::RawLine;

use crate::error::{Error, Result};
use crate::parallel;

/// The longest line, with its context, that is searched.
const MAX_LINE: u64 = 1 << 30;
/// Each thread takes some megabytes, so more than this many must be asked for.
const DEFAULT_THREADS: usize = 12;
/// The text that all threads work on at once, and the least and most for one.
const TEXT_AT_ONCE: u64 = 8 << 20;
const JOB_LEN: [u64; 2] = [512 << 10, 4 << 20];
/// The variable that forces a [`Route`], to measure one against the other.
const ROUTE_VARIABLE: &str = "VFAR_GREP_PATH";

/// How blocks are searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Route {
    Fastest,
    Codewords,
    Decode,
}

/// A compiled search. It serves one archive, since it remembers blocks by their numbers.
pub(crate) struct Search {
    pub matcher: RegexMatcher,
    options: GrepOptions,
    /// `None` if every block is decoded.
    sieves: Option<Sieves>,
    threads: usize,
    job_len: u64,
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

    fn with_route(patterns: &[impl AsRef<[u8]>], options: &GrepOptions, route: Route) -> Result<Search> {
        let Pattern { matcher, literals } = Pattern::new(patterns, options)?;
        let literals = literals.filter(|_| route != Route::Decode && !options.invert);
        let sieves = literals
            .as_ref()
            .and_then(scan::engine)
            .map(|engine| Sieves::new(engine, route == Route::Codewords));
        log::info!(
            "searching {}",
            if sieves.is_some() { "codewords for required literals" } else { "decoded text" }
        );
        let threads = match options.threads {
            0 => parallel::threads(0).min(DEFAULT_THREADS),
            asked => parallel::threads(asked),
        };
        let job_len = (TEXT_AT_ONCE / threads as u64).clamp(JOB_LEN[0], JOB_LEN[1]);
        // The searcher adds to these.
        let (before, after) = (options.before.min(usize::MAX / 4), options.after.min(usize::MAX / 4));
        Ok(Search {
            matcher,
            options: GrepOptions { before, after, ..options.clone() },
            sieves,
            threads,
            job_len,
        })
    }
}
