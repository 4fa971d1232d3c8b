//! Decodes the block codings that store text as fixed-length (VF) codewords.
//!
//! With *imports*, a codeword names one of the block's imported phrases or one of its spans. In
//! the *direct* layout it is a phrase's own number.

mod range;
#[cfg(test)]
mod tests;
mod view;
mod whole;

pub use view::{Counts, Scratch, View};
