//! Gets entries out of an archive that may be damaged: extract, verify and recover.

pub(crate) mod api;
pub(crate) mod extract;
mod records;
pub(crate) mod salvage;
