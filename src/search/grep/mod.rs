//! Searches the text of an archive with ripgrep's patterns. `spec/search.md` describes the method.
//!
//! A search is a pipeline. `schedule` puts the files in storage order, and `plan` cuts them into tasks,
//! leaving out what the search index rules out (`candidates`). `run` gives the tasks to threads. On each
//! thread, `segment` reads the lines that may match, as found by `prefilter` and `scan`, and passes them to
//! ripgrep's searcher. `reorder` and `report` then deliver the results in name order.

pub(crate) mod api;
pub(crate) mod automaton;
pub(crate) mod batch;
pub(crate) mod candidates;
pub(crate) mod case;
pub(crate) mod escapes;
pub(crate) mod expression;
pub(crate) mod fields;
pub(crate) mod literals;
pub(crate) mod matcher;
pub(crate) mod options;
pub(crate) mod pattern;
pub(crate) mod plan;
pub(crate) mod prefilter;
pub(crate) mod query;
pub(crate) mod reorder;
mod repeats;
pub(crate) mod report;
pub(crate) mod run;
pub(crate) mod scan;
pub(crate) mod schedule;
pub(crate) mod segment;
pub(crate) mod sequential;
pub(crate) mod sink;
pub(crate) mod spool;
pub(crate) mod strings;
#[cfg(test)]
mod tests;
pub(crate) mod warnings;
