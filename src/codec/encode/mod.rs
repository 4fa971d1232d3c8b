//! Trains dictionaries, parses text with them, and writes blocks.

pub mod automaton;
pub(crate) mod block;
pub(crate) mod coder;
pub mod local;
pub mod matcher;
pub mod parse;
pub(crate) mod parser;
pub mod quick;
pub(crate) mod recipe;
pub mod region;
pub(crate) mod region_coder;
pub mod repair;
pub(crate) mod sampler;
pub mod spans;
pub(crate) mod survey;
pub(crate) mod table;
mod tally;
pub mod train;
pub(crate) mod vf;
