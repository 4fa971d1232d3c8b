//! Writing an archive. `input` hands entries to the `writer`, which keeps the catalog and hands
//! their text to `encode`. `append` has what it takes to go on from an archive.

mod append;
mod codecs;
pub(crate) mod compact;
pub(crate) mod content;
pub(crate) mod copied;
mod digest;
mod duplicates;
mod encode;
pub(crate) mod footprint;
pub(crate) mod index;
pub(crate) mod indexer;
pub(crate) mod input;
mod levels;
mod lock;
pub(crate) mod merge;
mod meter;
pub(crate) mod names;
pub(crate) mod options;
pub(crate) mod output;
mod remove;
pub(crate) mod retell;
pub(crate) mod settings;
mod store;
pub(crate) mod writer;
