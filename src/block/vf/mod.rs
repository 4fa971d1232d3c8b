//! Text as fixed-length codewords: the two VF block codings.
//!
//! With *imports*, a codeword names one of the block's imported phrases or one of its spans. In
//! the *direct* layout it is a phrase's own number.

mod kernel;
mod range;
#[cfg(test)]
mod tests;
mod view;
mod whole;
mod write;

#[cfg(any(test, fuzzing))]
pub use kernel::PORTABLE;
pub use kernel::fastest;
pub use view::{Counts, MAX_SHIFT, Scratch, View, checkpoints};
pub use write::{write_direct, write_imports};
