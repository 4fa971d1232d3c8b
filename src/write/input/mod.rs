//! Where entries come from: trees, tars and streams, any of them compressed. Each hands what it
//! finds to the writer.

mod compressed;
pub(crate) mod file;
pub(super) mod formats;
mod read_ahead;
mod sample;
mod stream;
pub(crate) mod survey;
mod tar;
mod train;
mod tree;
pub(crate) mod walk;
