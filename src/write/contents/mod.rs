//! Reads, hashes and deduplicates the contents of the files that are being packed.

pub(crate) mod content;
pub(crate) mod digest;
pub(crate) mod duplicates;
pub(crate) mod store;
