//! Lists that may outgrow memory. Each keeps a bounded part of itself there, and the rest in an unlinked
//! temporary file, which it makes only if it has to.

mod bytes;
mod hashes;
mod sorter;
mod table;

pub use bytes::Bytes;
pub use hashes::{HashIndex, Probe};
pub use sorter::{Sorted, Sorter};
pub use table::{Row, Table, halves, pair};
