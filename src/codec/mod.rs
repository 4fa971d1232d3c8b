//! Compression and decompression of blocks, and the dictionaries that they use. Nothing here does I/O.

pub(crate) mod bits;
pub(crate) mod decode;
pub(crate) mod dictionary;
pub(crate) mod encode;
pub mod head;
mod numbers;
pub(crate) mod papers;
