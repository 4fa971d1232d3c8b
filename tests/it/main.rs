//! The integration tests, as one binary: it links once.

mod codecs;
mod common;
mod merge;
mod roundtrip;
