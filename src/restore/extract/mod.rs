//! Writes an archive's entries to a directory or a tar.
//!
//! `selection` decides which entries are written. For a directory, `blocks` supplies the contents of a
//! seekable archive and `staging` those of a pipe, and both write through `destination` and `files`.

mod attributes;
pub(crate) mod blocks;
pub(crate) mod destination;
mod files;
pub(crate) mod selection;
pub(crate) mod staging;
pub(crate) mod tar;
