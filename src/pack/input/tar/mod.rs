//! Tars as input.

mod fields;
mod members;
mod reader;
mod sparse;
