//! Finds what is intact in an archive that may be damaged, or that comes from a pipe.
//!
//! `scan` goes through the frames, `replay` through the journal, and `rebuild` makes an index of
//! what they find. `decode` and `pipe` turn blocks into text, and `verify` and `recover` use it all.

pub(crate) mod decode;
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
