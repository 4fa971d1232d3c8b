//! Trains dictionaries, parses text with them, and lays out blocks.
//!
//! `region_coder` is the entry point for encoding and `coder` for training. Both follow a `recipe`, which
//! comes from a `level`. There are two parsers: `quick`, which finds phrases with the hashing `matcher`, and
//! `exact`, which finds a shortest path over the matches of an `automaton`. `repair` then finds new rules,
//! `region` and `local` decide where they are stored, and `spans` and `vf` write the codewords.

mod automaton;
pub(crate) mod block;
pub(crate) mod classify;
pub(crate) mod coder;
mod counter;
mod exact;
pub(crate) mod level;
pub(crate) mod local;
mod matcher;
mod quick;
pub(crate) mod recipe;
mod region;
pub(crate) mod region_coder;
pub(crate) mod repair;
pub(crate) mod sampler;
pub(crate) mod spans;
pub(crate) mod table;
pub(crate) mod train;
pub(crate) mod vf;
