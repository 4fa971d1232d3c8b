//! Builds the search index for text that is already in an archive.

pub(crate) mod add;
mod gaps;
pub(crate) mod indexer;
