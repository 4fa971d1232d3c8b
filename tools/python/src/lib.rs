//! The extension module `vfar._native`: thin wrappers around the Rust library. It is private, and the Python
//! code in `package/vfar` builds the public API on it.

mod archive;
mod calls;
mod grep;
mod pack;
mod reader;
mod records;
mod writer;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::archive::{Archive, DictionaryCache, File, Lines};
    #[pymodule_export]
    use crate::calls::{ArchiveError, is_busy};
    #[pymodule_export]
    use crate::grep::Search;
    #[pymodule_export]
    use crate::pack::{index, merge, pack, pack_part, plan, train};
    #[pymodule_export]
    use crate::records::Records;
    #[pymodule_export]
    use crate::writer::Writer;
    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
