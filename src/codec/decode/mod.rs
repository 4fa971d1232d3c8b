//! Decodes a block: all of it, or any range of its text.

pub(crate) mod block;
mod papers;
pub(crate) mod vf;
