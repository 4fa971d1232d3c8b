//! Order-preserving codes, following Nakatsu, "An Alphabetic Code and Its Application to Information
//! Retrieval". Encoded keys compare in the same order as the keys, so a search never has to decode them.

mod code;
mod existence;
pub(crate) mod keys;
mod optimal;

// The key index stores where each key ends, so it can use the optimal code. The paper's other two codes are
// for records without such a table. Only `tools/alphabetic.rs` uses them, but they are tested here.
#[cfg(test)]
mod delimiter;
#[cfg(test)]
mod fixed;
#[cfg(test)]
mod tests;
