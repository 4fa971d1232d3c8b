//! The grammar of a region: some megabytes of blocks that have been parsed with a base dictionary.
//!
//! Re-Pair runs once over all of them. Each of its rules then goes where it costs least: into the
//! region's layer if several blocks share it, or else into the spans of each block that repeats it.

mod arrange;
mod extract;
mod factor;
mod preview;
mod scope;

pub use factor::Region;
pub use preview::preview;
pub use scope::RegionRules;
