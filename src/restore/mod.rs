//! Gets entries out of an archive that may be damaged: extract, verify and recover.

pub(crate) mod api;
pub(crate) mod extract;
pub(crate) mod salvage;
