//! `vfar._native`: thin calls into the library. The Python package gives them their public shape.

mod archive;
mod calls;
mod grep;
mod pack;
mod reader;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::archive::{Archive, File, Lines};
    #[pymodule_export]
    use crate::calls::{ArchiveError, is_busy};
    #[pymodule_export]
    use crate::grep::Search;
    #[pymodule_export]
    use crate::pack::{merge, pack, pack_part, plan, train};
}
