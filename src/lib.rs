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

#[doc(hidden)]
pub mod bindings;
#[cfg(feature = "cli")]
mod cli;
mod codec;
mod error;
mod format;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod meta;
#[cfg(feature = "mount")]
mod mount;
mod read;
mod records;
mod restore;
mod search;
mod source;
mod util;
mod write;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_cli;
pub use codec::dictionary::base::{Codec, Outer};
pub use error::{Error, ErrorKind, Result};
pub use meta::{Kind, Metadata, Timestamp};
pub use read::Archive;
pub use read::directory::ReadDir;
pub use read::entry::Entry;
pub use read::file::File;
pub use read::info::Info;
pub use read::lines::{LineIter, Lines};
pub use read::open::OpenOptions;
pub use read::paths::Walk;
pub use records::options::{RecordFormat, RecordOptions};
pub use records::{RecordLocation, Records};
pub use restore::api::Restore;
pub use restore::salvage::report::RestoreSummary;
pub use search::grep::api::Found;
pub use search::grep::options::GrepOptions;
pub use search::look::order::LookOptions;
pub use source::bytes::ReadAt;
pub use util::progress::{Progress, Stage};
pub use write::compact::compact;
pub use write::config::options::PackOptions;
pub use write::merge::{MergeOptions, merge};
pub use write::search_index::add::index;
pub use write::writer::{PackSummary, Writer};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
