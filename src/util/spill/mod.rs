//! Collections that can grow larger than memory. Each stays within a memory budget, and spills the rest to an
//! unlinked temporary file, which it creates only when it is needed.

mod bytes;
mod hashes;
mod sorter;
mod table;

pub use bytes::SpillBuffer;
pub use hashes::{HashIndex, Probe};
pub use sorter::{Sorted, Sorter};
pub use table::{Row, Table, halves, pair};
