//! Tars as input.

mod add;
mod fields;
mod members;
mod reader;
mod sparse;
