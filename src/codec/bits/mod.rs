//! Low-level building blocks of the codecs: bit packing, integer codes, a range coder and CPU dispatch. None
//! of them depends on the archive format.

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
