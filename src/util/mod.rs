//! Small tools that all layers share and that know nothing about archives.

pub(crate) mod acl;
pub(crate) mod disk;
pub(crate) mod list;
pub(crate) mod parallel;
pub(crate) mod progress;
pub(crate) mod ranges;
pub(crate) mod size;
pub(crate) mod spill;
