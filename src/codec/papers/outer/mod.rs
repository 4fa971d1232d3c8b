//! The outer coder: a range coder over a block's codewords, for archives that are seldom read.
//!
//! A codeword is coded in two steps. First comes its first byte, which is predicted from the end of the
//! previous codeword. Then comes one of three things that start with that byte: a recent codeword, a shared
//! phrase, or a span of earlier codewords. The lists of imports and spans therefore need not be stored.

mod codeword;
mod decode;
mod encode;
mod model;
mod tables;

pub use self::codeword::Codeword;
pub use self::decode::{View, read_counts};
pub use self::encode::encode;
pub use self::model::{Model, ModelTrainer};
