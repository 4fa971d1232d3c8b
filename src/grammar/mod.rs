//! Dictionaries and parsing: bytes in, symbols out, no I/O.

pub mod automaton;
pub mod layer;
pub mod local;
pub mod matcher;
pub mod parse;
pub mod phrases;
pub mod quick;
pub mod region;
pub mod repair;
pub mod rules;
pub mod spans;
mod tally;
pub mod train;
pub mod trees;
