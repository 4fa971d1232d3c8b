//! The outer coder: a range coder over a block's codewords, for cold storage.
//!
//! A codeword is coded as its first byte, which the end of the one before predicts, and then as one of
//! three things that start with that byte: a recent codeword, a shared phrase, or a span of earlier
//! codewords. Import sets and span tables are thus not stored at all.

mod codeword;
mod decode;
mod encode;
mod model;
mod tables;

pub use self::codeword::Codeword;
pub use self::decode::{View, read_counts};
pub use self::encode::encode;
pub use self::model::{Model, ModelTrainer};
