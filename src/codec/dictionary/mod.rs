//! Base dictionaries and layers: their stored forms, and the tables that are built from them.

pub(crate) mod base;
pub(crate) mod layer;
pub(crate) mod layer_rules;
pub(crate) mod lookup;
pub(crate) mod phrasebook;
pub(crate) mod phrases;
pub(crate) mod rules;
