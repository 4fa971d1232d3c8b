//! Writes an archive's entries as a tar. `writer` produces the PAX format in name order, and `reorder` reads
//! the files for it in storage order, holding them in a `spool` until their turn.

mod reorder;
mod spool;
mod writer;

pub use writer::write;
