//! The integration tests, as one binary: it links once.

mod codecs;
mod common;
mod crafted;
mod damage;
mod extract;
mod fixtures;
mod grep;
mod inputs;
mod look;
mod manual;
mod merge;
#[cfg(feature = "mount")]
mod mount;
#[cfg(feature = "http")]
mod remote;
mod roundtrip;
mod tar;
mod trees;
