//! A streaming archive format for large text corpora.

mod alphabetic;
mod error;
mod meta;

pub use error::{Error, ErrorKind, Result};
pub use meta::{Kind, Metadata, Timestamp};
