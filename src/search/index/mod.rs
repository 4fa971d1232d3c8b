//! The search index: filters of n-grams for each group of the text. `spec/format-search.md` has its layout.

pub(crate) mod builder;
pub(crate) mod duplicates;
pub(crate) mod grams;
pub(crate) mod group;
pub(crate) mod page;
pub(crate) mod query;
mod ribbon;
pub(crate) mod signs;
#[cfg(test)]
mod tests;
