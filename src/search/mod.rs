//! Searching an archive without unpacking it. `spec/search.md` and `spec/look.md` say how.

mod automaton;
mod batch;
mod candidates;
mod case;
pub(crate) mod escapes;
mod expression;
mod fields;
pub(crate) mod files;
pub(crate) mod grep;
mod literals;
pub(crate) mod look;
mod matcher;
pub(crate) mod options;
pub(crate) mod order;
pub(crate) mod pattern;
mod plan;
mod prefilter;
mod query;
mod run;
mod scan;
mod segment;
mod sequential;
mod sink;
mod strings;
#[cfg(test)]
mod tests;
pub(crate) mod text;

#[cfg(feature = "cli")]
pub(crate) use {
    query::Search,
    run::{Flow, Report},
    sink::RawLine,
};
