//! Decodes a block: all of it, or any range of its text.

pub(crate) mod block;
pub(crate) mod vf;
