//! General-purpose utilities that do not depend on the archive format.

pub(crate) mod acl;
pub(crate) mod disk;
pub(crate) mod list;
pub(crate) mod parallel;
pub(crate) mod progress;
pub(crate) mod ranges;
pub(crate) mod size;
pub(crate) mod spill;
