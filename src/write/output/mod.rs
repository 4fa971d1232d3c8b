//! The file that an archive is written to: locking it, syncing it to disk, and detecting that it is also an
//! input.

pub(crate) mod file;
pub(crate) mod lock;
pub(crate) mod output_files;
