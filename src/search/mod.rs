//! Searching an archive without unpacking it. `spec/search.md` and `spec/look.md` say how.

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
