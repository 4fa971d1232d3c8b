//! Where an archive's bytes come from: a file, memory, an HTTP server or an object store.

pub(crate) mod bytes;
#[cfg(feature = "http")]
pub(crate) mod http;
pub(crate) mod views;
