//! Writing an archive. `input` hands entries to the `writer`, which keeps the catalog and hands
//! their text to `encode`.

mod append;
mod codecs;
pub(crate) mod content;
pub(crate) mod copied;
mod duplicates;
mod encode;
pub(crate) mod footprint;
pub(crate) mod input;
pub(crate) mod merge;
mod meter;
pub(crate) mod names;
pub(crate) mod options;
pub(crate) mod output;
pub(crate) mod settings;
pub(crate) mod writer;
