//! Writing an archive. Data goes one way: sources, blocks, symbols, frames.

pub(crate) mod append;
pub(crate) mod codecs;
pub(crate) mod compressed;
pub(crate) mod content;
pub(crate) mod copies;
pub(crate) mod cutter;
pub(crate) mod decompress;
pub(crate) mod director;
pub(crate) mod merge;
pub(crate) mod options;
pub(crate) mod output;
pub(crate) mod pipeline;
pub(crate) mod sample;
pub(crate) mod settings;
pub(crate) mod tar;
pub(crate) mod train;
pub(crate) mod tree;
pub(crate) mod twins;
pub(crate) mod writer;
