//! Searching an archive without unpacking it. `spec/search.md` and `spec/look.md` say how.

mod automaton;
mod batch;
pub(crate) mod grep;
mod literals;
mod look;
pub(crate) mod options;
pub(crate) mod pattern;
mod plan;
mod prefilter;
mod query;
mod run;
mod scan;
mod segment;
mod sequential;
mod sink;
#[cfg(test)]
mod tests;
pub(crate) mod text;

#[cfg(feature = "cli")]
pub(crate) use {
    query::Search,
    run::{Flow, Report},
    sink::RawLine,
};
