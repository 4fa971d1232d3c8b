//! Builds the search index for text that is already in an archive.

pub(crate) mod add;
pub(crate) mod indexer;
