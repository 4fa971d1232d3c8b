//! The container format that spec/format.md specifies: the header, frames, the journal and the index.
//!
//! These modules encode and validate payloads. [`sink::Sink`] writes them in the order that the format
//! requires. Fetching frames from an existing archive is the job of `read` and `restore`.

pub mod catalog;
pub mod filters;
pub mod frame;
pub mod hashes;
pub mod header;
pub mod index;
pub mod journal;
pub mod layout;
pub mod pages;
pub mod record;
pub mod shards;
pub mod sink;

/// The longest damaged byte range that an archive is designed to survive, losing only the blocks that the
/// range touches. Dictionary parity and the gap between the journal and the index are sized for it.
pub const MAX_DAMAGE_LEN: usize = 4096;
