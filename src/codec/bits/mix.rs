//! SplitMix64, for hashes and pseudo-random tables that must be identical in every run.

/// SplitMix64's finalizer, which spreads every input bit over the whole word.
pub const fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// Returns output number `index` of the SplitMix64 generator with seed 0.
pub const fn random_word(index: u64) -> u64 {
    mix(index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
