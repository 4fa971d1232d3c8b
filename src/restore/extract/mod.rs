//! Writes an archive's entries out: to a directory, from an archive or from a pipe, or as a tar.

mod attributes;
pub(crate) mod blocks;
pub(crate) mod choice;
pub(crate) mod destination;
mod files;
pub(crate) mod staging;
pub(crate) mod tar;
