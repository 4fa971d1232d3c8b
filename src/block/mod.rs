//! One block: its fields, its codings, and the dictionaries that they use.

pub mod coder;
pub mod dictionary;
pub mod head;
pub mod layer;
mod multi;
mod numbers;
pub mod opened;
mod outer;
mod parser;
pub mod phrasebook;
pub mod recipe;
pub mod region;
pub mod survey;
pub mod vf;
