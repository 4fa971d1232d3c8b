//! The papers' other codecs: Tunstall, STVF and AIVF parse trees, and the outer range coder.

pub(crate) mod multi;
pub(crate) mod outer;
pub(crate) mod trees;
