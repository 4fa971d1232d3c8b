//! Text in, frames out. The `encoder` cuts blocks and finds their `copies`, `choice` picks a
//! dictionary for each, and `workers` code them.

mod choice;
pub(super) mod copies;
mod encoder;
mod workers;

pub(super) use encoder::{Encoder, Source};
pub(super) use workers::Item;
