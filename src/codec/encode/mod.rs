//! Trains dictionaries, parses text with them, and writes blocks.

pub mod automaton;
pub(crate) mod block;
pub(crate) mod classify;
pub(crate) mod coder;
mod counter;
pub mod exact;
pub mod local;
pub mod matcher;
pub(crate) mod parser;
pub mod quick;
pub(crate) mod recipe;
pub mod region;
pub(crate) mod region_coder;
pub mod repair;
pub(crate) mod sampler;
pub mod spans;
pub(crate) mod table;
pub mod train;
pub(crate) mod vf;
