//! The data structures of the search index, without any I/O. `spec/format-search.md` describes the format.
//!
//! The text is divided into *groups* of 128 KiB *units*. Each group has filters over its n-grams, which can
//! prove that a string does not start in it. A `builder` turns text into `page`s of filters, and a `query`
//! tests strings against a page.

pub(crate) mod builder;
pub(crate) mod duplicates;
pub(crate) mod flags;
pub(crate) mod grams;
pub(crate) mod group;
pub(crate) mod page;
pub(crate) mod query;
mod ribbon;
#[cfg(test)]
mod tests;
