//! Order-preserving codes, after Nakatsu, "An Alphabetic Code and Its Application to Information
//! Retrieval": coded keys compare as the keys do, so a search never decodes them.

mod code;
mod existence;
pub(crate) mod keys;
mod optimal;

// The key index has a directory, which makes the optimal code the right one for it. The codes for
// records without a directory are built into `tools/alphabetic.rs`, and tested here.
#[cfg(test)]
mod delimiter;
#[cfg(test)]
mod fixed;
#[cfg(test)]
mod tests;
