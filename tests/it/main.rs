//! The integration tests, as one binary: it links once.

mod codecs;
mod common;
mod merge;
#[cfg(feature = "http")]
mod remote;
mod roundtrip;
