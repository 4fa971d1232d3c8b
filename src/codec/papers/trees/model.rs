//! The memoryless source that Tunstall and AIVF codes assume: each byte has a fixed probability.

use std::cmp::Reverse;

/// The bytes of the alphabet, from the most to the least likely. A byte's position in that order is its
/// *rank*.
pub(super) struct ByteModel {
    pub bytes: Vec<u8>,
    pub probabilities: Vec<f64>,
}

impl ByteModel {
    /// The model whose alphabet is the bytes with a count above zero.
    pub fn new(counts: &[u64; 256]) -> ByteModel {
        let mut bytes: Vec<u8> = (0..=255).filter(|&byte| counts[byte as usize] > 0).collect();
        bytes.sort_by_key(|&byte| Reverse(counts[byte as usize]));
        let total = counts.iter().sum::<u64>() as f64;
        let probabilities = bytes.iter().map(|&byte| counts[byte as usize] as f64 / total).collect();
        ByteModel { bytes, probabilities }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The model over the letters `a`, `b`, `c` and so on, with these counts.
    #[cfg(test)]
    pub fn of_letters(letters: &[u64]) -> ByteModel {
        let mut counts = [0; 256];
        counts[b'a' as usize..][..letters.len()].copy_from_slice(letters);
        ByteModel::new(&counts)
    }
}

/// How often each byte occurs.
pub(super) fn count_bytes(text: &[u8]) -> [u64; 256] {
    let mut counts = [0; 256];
    for &byte in text {
        counts[byte as usize] += 1;
    }
    counts
}

/// A probability as a sortable key. Floats that are not negative sort in the same order as their bits.
pub(super) fn key(probability: f64) -> u64 {
    probability.to_bits()
}
