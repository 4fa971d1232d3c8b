//! The file that an archive is written to: how it is locked, made durable and kept out of the inputs.

pub(crate) mod file;
pub(crate) mod footprint;
pub(crate) mod lock;
