//! The integration tests, as one binary: it links once.

mod common;
mod merge;
mod roundtrip;
