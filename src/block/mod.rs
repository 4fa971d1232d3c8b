//! One block: its fields, its codings, and the dictionaries that they use.

pub mod coder;
pub mod dictionary;
pub mod head;
mod multi;
pub mod opened;
mod outer;
mod parser;
pub mod recipe;
pub mod survey;
pub mod vf;
