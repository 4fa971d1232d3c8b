//! The tree that a journal describes. It takes a bounded amount of memory, however many entries it has.

mod listing;
mod rows;
mod shapes;
mod tree;

pub use tree::{Below, Catalog, Deepest, FREE_WEIGHT, MAX_ENTRIES, MEMORY, WEIGHT_PER_BYTE};
