//! Copies dictionaries and entries from one archive to another, for `merge`, `compact` and `recover`.

pub(crate) mod dictionaries;
pub(crate) mod entries;
pub(crate) mod live;
