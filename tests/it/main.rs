//! The integration tests, as one binary: it links once.

#[macro_use]
mod common;

mod append;
mod codecs;
mod crafted;
mod damage;
mod extract;
mod fields;
mod fixtures;
mod grep;
mod growing;
mod guarantees;
mod index;
mod inputs;
mod listing;
mod look;
mod manual;
mod merge;
#[cfg(feature = "mount")]
mod mount;
mod pack;
mod progress;
mod reading;
mod records;
mod regions;
#[cfg(feature = "http")]
mod remote;
mod roundtrip;
mod send_writer;
mod tar;
mod trees;
