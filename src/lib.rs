//! A streaming archive format for large text corpora.
//!
//! Text is coded with Re-Pair in fixed-length codewords, so any range of a file can be read without
//! decoding its neighbours. [`Writer`] makes an archive and [`Archive`] reads one.
//!
//! The features `cli`, `mount` and `http` are on by default. A program that only reads and writes
//! local archives can turn them off.

#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]
// Some internals serve only the command line; the default build reports what nothing uses.
#![cfg_attr(not(feature = "cli"), allow(dead_code))]

mod acl;
mod alphabetic;
mod archive;
#[doc(hidden)]
pub mod bindings;
mod bits;
mod block;
#[cfg(feature = "cli")]
mod cli;
mod disk;
mod error;
mod extract;
mod filter;
mod format;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod grammar;
mod list;
mod meta;
#[cfg(feature = "mount")]
mod mount;
mod pack;
mod parallel;
mod progress;
mod ranges;
mod restore;
mod salvage;
mod search;
mod size;
mod spill;

pub use archive::Archive;
pub use archive::entry::Entry;
pub use archive::file::File;
pub use archive::folder::ReadDir;
pub use archive::info::Info;
pub use archive::lines::Lines;
pub use archive::paths::Walk;
pub use block::dictionary::{Codec, Outer};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_cli;
pub use error::{Error, ErrorKind, Result};
pub use meta::{Kind, Metadata, Timestamp};
pub use pack::compact::compact;
pub use pack::index::index;
pub use pack::merge::{MergeOptions, merge};
pub use pack::options::PackOptions;
pub use pack::writer::{PackSummary, Writer};
pub use progress::{Progress, Stage};
pub use restore::Restore;
pub use salvage::report::RestoreSummary;
pub use search::grep::Found;
pub use search::options::GrepOptions;
pub use search::order::LookOptions;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
