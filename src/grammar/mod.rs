//! Dictionaries and parsing: bytes in, symbols out, no I/O.

pub mod automaton;
pub mod local;
pub mod parse;
pub mod phrases;
pub mod repair;
pub mod rules;
pub mod spans;
pub mod train;
pub mod trees;
