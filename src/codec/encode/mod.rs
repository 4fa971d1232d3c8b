//! Trains dictionaries, parses text with them, and writes blocks.

pub mod automaton;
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
pub mod spans;
pub(crate) mod survey;
mod tally;
pub mod train;
pub(crate) mod vf;
