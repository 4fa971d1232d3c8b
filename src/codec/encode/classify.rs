//! Classifies bytes as text, binary data or incompressible data, from a sample of at most 8 KiB.

use super::sampler::Sampler;

/// A sample is at most 64 segments of 128 bytes.
const MAX_SEGMENTS: usize = 64;
const SEGMENT_LEN: usize = 128;
/// Two bytes are equal with a probability of 1 in 256 in random data, and of about 1 in 15 in text. Data is
/// incompressible if that probability is below 1 in 200, in a sample of at least 256 bytes.
const MAX_COLLISION_ODDS: u64 = 200;
const MIN_INCOMPRESSIBLE_LEN: u64 = 256;
/// Data is binary if more than one byte in 50 is a control character.
const MAX_BYTES_PER_CONTROL: usize = 50;

/// The kind of data in a block or a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Text in any encoding.
    Text,
    Binary,
    /// Random, or already compressed.
    Incompressible,
}

/// The evenly spaced segments of `bytes` that are examined.
fn segments(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    Sampler::one_in(bytes.len().div_ceil(MAX_SEGMENTS * SEGMENT_LEN), SEGMENT_LEN).pieces(bytes)
}

pub fn classify(bytes: &[u8]) -> Content {
    if is_incompressible(bytes) {
        Content::Incompressible
    } else if has_many_controls(bytes) {
        Content::Binary
    } else {
        Content::Text
    }
}

fn is_incompressible(bytes: &[u8]) -> bool {
    // There are four tables, because with one, each increment in a run of equal bytes would wait for the
    // last.
    let mut tables = [[0u16; 256]; 4];
    let mut total = 0;
    for segment in segments(bytes) {
        let (fours, rest) = segment.as_chunks::<4>();
        for four in fours {
            tables.iter_mut().zip(four).for_each(|(table, &byte)| table[usize::from(byte)] += 1);
        }
        rest.iter().for_each(|&byte| tables[0][usize::from(byte)] += 1);
        total += segment.len() as u64;
    }
    let counts = (0..256).map(|byte| tables.iter().map(|table| u64::from(table[byte])).sum::<u64>());
    // This counts the ordered pairs of equal bytes.
    let equal: u64 = counts.map(|count| count * count.saturating_sub(1)).sum();
    total >= MIN_INCOMPRESSIBLE_LEN && equal * MAX_COLLISION_ODDS < total * total
}

/// Whether `bytes` are binary or random rather than text. This is much faster than [`classify`].
pub fn has_many_controls(bytes: &[u8]) -> bool {
    let is_control = |byte: u8| (1..9).contains(&byte) | (14..27).contains(&byte) | (28..32).contains(&byte);
    let mut controls = 0;
    let mut total = 0;
    for segment in segments(bytes) {
        // Only pairs of zeros count, because single ones are common in UTF-16.
        let double_zeros: u8 = segment.iter().zip(&segment[1..]).map(|(a, b)| u8::from(a | b == 0)).sum();
        let others: u8 = segment.iter().map(|&byte| u8::from(is_control(byte))).sum();
        controls += usize::from(double_zeros) + usize::from(others);
        total += segment.len();
    }
    controls * MAX_BYTES_PER_CONTROL > total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_text_in_any_encoding_and_noise_is_incompressible() {
        let text = "Grüße aus 東京, one line after another.\n".repeat(500);
        assert_eq!(classify(text.as_bytes()), Content::Text);
        assert_eq!(
            classify(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
            Content::Text
        );
        assert_eq!(classify(&(0..5000u32).flat_map(u32::to_le_bytes).collect::<Vec<_>>()), Content::Binary);
        let mut noise = vec![0; 4096];
        fastrand::Rng::with_seed(5).fill(&mut noise);
        assert_eq!(classify(&noise), Content::Incompressible);
        assert!(has_many_controls(&noise));
    }
}
