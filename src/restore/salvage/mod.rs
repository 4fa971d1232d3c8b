//! Finds what is intact in an archive that may be damaged, or that comes from a pipe.
//!
//! `scan` checks the frames in order, `replay` applies the journal, and `rebuild` makes a temporary index
//! from what they find. `decode` turns the blocks of a seekable archive into text, and `pipe` those of a
//! stream. `verify` and `recover` are built on these, and `report` collects the problems.

pub(crate) mod decode;
mod dictionaries;
mod findings;
pub(crate) mod jobs;
pub(crate) mod loss;
pub(crate) mod pipe;
pub(crate) mod ranges;
pub(crate) mod rebuild;
pub(crate) mod recover;
mod replay;
pub(crate) mod report;
pub(crate) mod scan;
mod tiers;
pub(crate) mod verify;
