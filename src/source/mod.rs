//! Sources of an archive's bytes, which are read by offset: a file, memory, an HTTP server or an object
//! store.

pub(crate) mod bytes;
#[cfg(feature = "http")]
pub(crate) mod http;
pub(crate) mod views;
