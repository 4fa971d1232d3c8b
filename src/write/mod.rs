//! Writing an archive. `input` hands entries to the `writer`, which keeps the catalog and hands
//! their text to the `pipeline`. `append` has what it takes to go on from an archive.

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
pub(crate) mod transfer;
pub(crate) mod url;
pub(crate) mod writer;
