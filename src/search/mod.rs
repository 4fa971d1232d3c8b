//! Searches an archive without unpacking it: `grep` finds patterns, `look` finds keys in sorted files, and
//! `index` has the data structures of the search index. See `spec/search.md` and `spec/look.md`.

pub(crate) mod files;
pub(crate) mod grep;
pub(crate) mod index;
pub(crate) mod look;
pub(crate) mod text;

#[cfg(feature = "cli")]
pub(crate) use {
    grep::query::Search,
    grep::report::{Flow, Report},
    grep::sink::RawLine,
};
