//! The only layer that reads an archive's bytes.
//!
//! `frames` walks them in order, `index` reads the index, and `assemble` puts a block's text
//! together. [`Archive`] keeps what they give, and the other files are its operations.

pub(crate) mod archive;
pub(crate) mod assemble;
pub(crate) mod batch;
mod cache;
mod check;
mod dictionaries;
pub(crate) mod directory;
pub(crate) mod entry;
pub(crate) mod file;
mod filters;
pub(crate) mod frames;
pub(crate) mod index;
pub(crate) mod info;
mod journal;
pub(crate) mod lines;
pub(crate) mod open;
pub(crate) mod paths;
mod prefetch;
pub(crate) mod reader;
pub(crate) mod select;
mod text;
pub(crate) mod worklist;

pub use archive::Archive;
pub use dictionaries::DictionaryCache;
pub(crate) use index::BlockRef;
pub(crate) use journal::read_events;
