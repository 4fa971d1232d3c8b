//! Finds where a part of a new file lies in an old one, at whatever offset.
//!
//! An *anchor* is a position that is chosen by a rolling hash of the 64 bytes before it, about one in 600.
//! Equal text therefore has the same anchors wherever it lies. The table maps a hash of the 512 bytes before
//! each anchor of the old file to its offset. A hit is only a hint: the caller compares the bytes.

use hashbrown::HashMap;

use crate::codec::bits::mix::{mix, random_word};

/// A position is an anchor if this many top bits of the rolling hash are zero.
const ANCHOR_BITS: u32 = 9;
/// The least distance between anchors. It bounds the work on periodic text, where every position may qualify.
const MIN_DISTANCE: usize = 128;
/// The bytes that an anchor's key covers. That is several lines of a log, since single lines often recur.
const WINDOW: usize = 512;
/// The most anchors that are kept, in about 4 MiB. A longer file is sampled more sparsely.
const MAX_ANCHORS: usize = 200_000;

/// The anchors of an old file.
#[derive(Default)]
pub struct Anchors {
    /// For each key, the offset in the archive's text at which it first occurs.
    offsets: HashMap<u64, u64>,
    /// Only keys with at least this many trailing zero bits are kept.
    sampling_bits: u32,
}

impl Anchors {
    /// Adds the anchors of `bytes`, which lie at `start` in the archive's text.
    pub fn add(&mut self, start: u64, bytes: &[u8]) {
        for (at, key) in anchors_of(bytes) {
            if key.trailing_zeros() >= self.sampling_bits {
                self.offsets.entry(key).or_insert(start + at as u64);
            }
            while self.offsets.len() > MAX_ANCHORS {
                self.sampling_bits += 1;
                self.offsets.retain(|key, _| key.trailing_zeros() >= self.sampling_bits);
            }
        }
    }

    /// Returns each anchor of `bytes` that the table has: its position in `bytes`, and its offset in the
    /// archive's text.
    pub fn hits(&self, bytes: &[u8]) -> impl Iterator<Item = (usize, u64)> {
        anchors_of(bytes).filter_map(|(at, key)| Some((at, *self.offsets.get(&key)?)))
    }
}

/// Returns the position and the key of each anchor.
fn anchors_of(bytes: &[u8]) -> impl Iterator<Item = (usize, u64)> {
    const MULTIPLIER: u64 = random_word(0) | 1;
    let mut hash = 0u64;
    let mut earliest = WINDOW;
    bytes.iter().zip(1..).filter_map(move |(&byte, end)| {
        hash = (hash << 1).wrapping_add((u64::from(byte) + 1).wrapping_mul(MULTIPLIER));
        if hash.leading_zeros() < ANCHOR_BITS || end < earliest {
            return None;
        }
        earliest = end + MIN_DISTANCE;
        Some((end, mix(hash ^ u64::from(crc32fast::hash(&bytes[end - WINDOW..end])))))
    })
}
