//! The caller's options, and the settings for each stage of packing that follow from them.

pub(crate) mod codecs;
pub(crate) mod levels;
pub(crate) mod options;
pub(crate) mod settings;
