//! The papers' other codecs: Tunstall, STVF and AIVF parse trees, the outer range coder, and Re-Pair with
//! one shared dictionary and no layers.
//!
//! The main path meets them in three places. `plan` holds their options, `tables` holds what they add to a
//! loaded dictionary, and `encode` encodes one block with any of them.

pub(crate) mod encode;
pub(crate) mod multi;
pub(crate) mod outer;
pub(crate) mod plan;
pub(crate) mod tables;
pub(crate) mod trees;
