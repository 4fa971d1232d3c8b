//! Integer codes. Nothing here knows about archives.

pub mod cpu;
pub mod huge;
pub mod list;
pub mod mix;
pub mod monotone;
pub mod packed;
pub mod radix;
pub mod range;
pub mod sort;
pub mod varint;
pub mod zstd;
