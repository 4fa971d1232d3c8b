//! Text in, frames out. The `encoder` cuts blocks, `choice` has their `copies` found and picks a
//! `base` dictionary for each, and `workers` code them.

pub(super) mod back_references;
mod base;
mod choice;
mod encoder;
mod held;
pub(crate) mod meter;
mod sample;
mod sketch;
mod workers;

pub(super) use encoder::{Encoder, Source};
pub(super) use workers::Item;
