//! The [`Catalog`]: the directory tree that results from applying journal events.
//!
//! A writer builds one in order to write the index, and recovery builds one by replaying the journal. Its
//! tables spill to temporary files, so its memory use is bounded however many entries it has.

mod listing;
mod metadata;
mod rows;
mod tree;

pub use tree::{Catalog, DeepestEntry, FREE_WEIGHT, LowerDirectory, MAX_ENTRIES, MEMORY, WEIGHT_PER_BYTE};
