//! One block: its fields, its codings, and the dictionaries that they use.

pub mod coder;
pub mod dictionary;
pub mod head;
pub mod opened;
pub mod survey;
pub mod vf;
