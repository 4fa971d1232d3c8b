//! The parts that `merge`, `compact` and `recover` share to copy one archive into another: its dictionaries,
//! its entries, and the ranges of its text that are still in use.

pub(crate) mod dictionaries;
pub(crate) mod entries;
pub(crate) mod entry_store;
pub(crate) mod live;
