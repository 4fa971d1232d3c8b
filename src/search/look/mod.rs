//! Looks up lines by their keys in sorted files. `spec/look.md` describes it.

pub(crate) mod alphabetic;
pub(crate) mod lookup;
pub(crate) mod order;
