//! The integration tests, as one binary: it links once.

mod append;
mod codecs;
mod common;
mod crafted;
mod damage;
mod extract;
mod fixtures;
mod grep;
mod inputs;
mod listing;
mod look;
mod manual;
mod merge;
#[cfg(feature = "mount")]
mod mount;
mod pack;
#[cfg(feature = "http")]
mod remote;
mod roundtrip;
mod tar;
mod trees;
