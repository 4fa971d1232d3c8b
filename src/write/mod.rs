//! Writes archives.
//!
//! `input` turns trees, tars and streams into entries. The `writer` records each entry in its catalog, and
//! passes the contents to the `pipeline`, which compresses them into the `output`. `append` lets a writer
//! continue an existing archive. `merge` and `compact` copy blocks from existing archives, without a writer.

mod add;
mod append;
pub(crate) mod compact;
pub(crate) mod config;
pub(crate) mod contents;
pub(crate) mod input;
pub(crate) mod merge;
pub(crate) mod names;
pub(crate) mod output;
pub(crate) mod pipeline;
mod remove;
pub(crate) mod search_index;
pub(crate) mod send;
pub(crate) mod transfer;
pub(crate) mod url;
pub(crate) mod writer;
