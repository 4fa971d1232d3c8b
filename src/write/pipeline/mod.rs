//! Text in, frames out. The `encoder` cuts blocks, `choice` has their `copies` found and picks a
//! `base` dictionary for each, and `workers` code them.

pub(super) mod back_references;
mod base;
mod choice;
mod drift;
mod encoder;
pub(crate) mod meter;
mod pending;
mod sample;
mod workers;

pub(super) use encoder::{Encoder, Source};
pub(super) use workers::Item;
