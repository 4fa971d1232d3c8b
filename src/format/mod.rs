//! The container, as spec/format.md lays it out.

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

/// The longest stretch of damage that costs no more than the blocks that it touches.
pub const STRETCH: usize = 4096;
