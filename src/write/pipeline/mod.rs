//! The pipeline that turns text into frames.
//!
//! `encoder` cuts the text into blocks. `choice` holds them as `pending` items, has their `back_references`
//! found, and picks a `base` dictionary for each region, using the `drift` test. `workers` encode the regions
//! and write everything in order.

pub(super) mod back_references;
mod base;
mod choice;
mod drift;
mod encoder;
pub(crate) mod meter;
mod pending;
mod sample;
mod workers;

pub(super) use encoder::{Encoder, ReferenceTarget};
pub(super) use workers::Item;
