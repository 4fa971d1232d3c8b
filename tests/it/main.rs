//! The integration tests, as one binary: it links once.

mod codecs;
mod common;
mod grep;
mod inputs;
mod look;
mod merge;
#[cfg(feature = "http")]
mod remote;
mod roundtrip;
mod tar;
mod trees;
