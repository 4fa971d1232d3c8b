//! A streaming archive format for large text corpora. You pack a corpus once, and then read any part of it
//! without decompressing the rest.
//!
//! ```
//! use std::io::BufRead;
//! use vfar::{Archive, Kind, Metadata, PackOptions, Writer};
//!
//! let mut bytes = Vec::new();
//! let mut writer = Writer::new(&mut bytes, &PackOptions::default())?;
//! let poem = "Tyger Tyger, burning bright,\nIn the forests of the night\n";
//! writer.add_file("poems/tyger.txt", &Metadata::new(Kind::File), poem.as_bytes())?;
//! writer.finish()?;
//!
//! let archive = Archive::from_bytes(bytes, "poems.vfa")?;
//! // Any range of bytes.
//! let mut word = [0; 7];
//! archive.read_at(&archive.stat("poems/tyger.txt")?, &mut word, 13)?;
//! assert_eq!(&word, b"burning");
//! // Any line, by its number.
//! assert_eq!(archive.lines("poems/tyger.txt")?.get(1)?, b"In the forests of the night");
//! // The whole file, in order.
//! assert_eq!(archive.open_file("poems/tyger.txt")?.lines().count(), 2);
//! # Ok::<(), vfar::Error>(())
//! ```
//!
//! # What to use
//!
//! | Task | API |
//! |---|---|
//! | Open a file, a URL, or bytes in memory | [`Archive::open`], `Archive::open_url`, [`Archive::from_bytes`] |
//! | Open your own storage; set the size of the cache | [`ReadAt`] with [`Archive::from_source`]; [`OpenOptions`] |
//! | List entries | [`Archive::walk`], [`Archive::read_dir`], [`Archive::stat`] |
//! | Read at random, from any number of threads | [`Archive::read_at`] |
//! | Read a file in order | [`Archive::open_file`], which gives `Read`, `BufRead` and `Seek` |
//! | Read the lines of a file, by number or in order | [`Archive::lines`] |
//! | Read the lines or CSV rows of many files as one data set | [`Archive::records`] |
//! | Search; look up a key in a sorted file | [`Archive::grep`]; [`Archive::look`] |
//! | Write an archive, or append to one | [`Writer`] |
//! | Write from another thread, or through `io::Write` | [`SendWriter`] |
//! | Join archives; free unused space; add a search index | [`merge`]; [`compact`]; [`index`] |
//! | Extract, verify, or recover from damage | [`Restore`] |
//! | Follow or cancel long work | [`Progress`] |
//!
//! Every read checks the checksums of what it touches, so it returns the right bytes or an [`Error`]. The
//! library changes no setting of the process, such as its allocator or its signal handlers.
//!
//! # Features
//!
//! `cli` (the `vfar` program), `mount` and `http` are on by default. A program that only reads and writes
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
#[cfg(feature = "microbench")]
#[doc(hidden)]
pub mod microbench;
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
pub use write::send::{EntryWriter, SendWriter};
pub use write::writer::{PackSummary, Writer};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
