//! The caller's options, and the settings for each stage of packing that follow from them.

mod memory;
pub(crate) mod options;
mod papers;
pub(crate) mod settings;
