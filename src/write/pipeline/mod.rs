//! Text in, frames out. The `encoder` cuts blocks, `choice` has their `copies` found and picks a
//! `base` dictionary for each, and `workers` code them.

mod base;
mod choice;
pub(super) mod copies;
mod encoder;
mod held;
pub(crate) mod meter;
mod sample;
mod sketch;
mod workers;

pub(super) use encoder::{Encoder, Source};
pub(super) use workers::Item;
