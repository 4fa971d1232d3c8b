//! Extracts, verifies and recovers archives, which may be damaged or come from a pipe. `api` is the public
//! interface, `salvage` finds what is intact, and `extract` writes it to a directory or a tar.

pub(crate) mod api;
pub(crate) mod extract;
pub(crate) mod salvage;
