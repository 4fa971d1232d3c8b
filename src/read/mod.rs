//! Reads an archive: its directory tree, and the text of its files.
//!
//! [`Archive`] holds the `index` and the `cache`. There are two readers of the text, and the caller chooses:
//! the `range_reader` for random access, and the `cursor` for sequential access.

pub(crate) mod archive;
pub(crate) mod assemble;
mod back_references;
pub(crate) mod batch;
pub(crate) mod cache;
mod check;
pub(crate) mod cursor;
mod dictionaries;
pub(crate) mod directory;
pub(crate) mod entry;
pub(crate) mod file;
mod filters;
pub(crate) mod frames;
pub(crate) mod index;
mod index_pages;
pub(crate) mod info;
mod journal;
pub(crate) mod lines;
pub(crate) mod open;
pub(crate) mod open_block;
pub(crate) mod paths;
mod pool;
pub(crate) mod prefetch;
pub(crate) mod range_reader;
pub(crate) mod reorder;
pub(crate) mod select;
#[cfg(test)]
mod tests;
pub(crate) mod worklist;

pub use archive::{Archive, DictionaryCache};
pub(crate) use index::BlockRef;
pub(crate) use journal::read_events;
