//! Finds the grammar of a region: some megabytes of blocks that have been parsed with a base dictionary.
//!
//! `factor` runs Re-Pair once over all the blocks. `scope` then decides where each rule costs least: in the
//! region's layer if several blocks share it, or else as a span in each block that repeats it. `extract`
//! collects each block's local rules, and `arrange` numbers the layer's.

mod arrange;
mod extract;
mod factor;
mod preview;
mod scope;

pub use factor::Region;
pub use preview::preview;
pub use scope::RegionRules;
