//! The inputs of a writer: directory trees, tars and streams, any of which may be compressed. Each module
//! turns its input into entries and adds them with `Writer::put`.

pub(crate) mod compressed;
pub(crate) mod file;
pub(crate) mod formats;
mod read_ahead;
mod sample;
mod stream;
pub(crate) mod survey;
mod tar;
mod train;
mod tree;
pub(crate) mod walk;
