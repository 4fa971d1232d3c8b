//! Tells text from binary data, and both from what nothing will compress.

use super::sampler::Sampler;

/// What some bytes look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Text in any encoding.
    Text,
    Binary,
    /// Random, or already compressed.
    Incompressible,
}

/// At most 64 evenly spread stretches of `bytes`.
fn segments(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    Sampler::one_in(bytes.len().div_ceil(64 * 128), 128).pieces(bytes)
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
    // With one table, each count in a run of one byte would wait for the last.
    let (mut tables, mut total) = ([[0u16; 256]; 4], 0);
    for segment in segments(bytes) {
        let (fours, rest) = segment.as_chunks::<4>();
        for four in fours {
            tables.iter_mut().zip(four).for_each(|(table, &byte)| table[usize::from(byte)] += 1);
        }
        rest.iter().for_each(|&byte| tables[0][usize::from(byte)] += 1);
        total += segment.len() as u64;
    }
    let counts = (0..256).map(|byte| tables.iter().map(|table| u64::from(table[byte])).sum::<u64>());
    // The chance that two bytes are equal: 1 in 256 at random, about 1 in 15 in text.
    let equal: u64 = counts.map(|count| count * count.saturating_sub(1)).sum();
    total >= 256 && equal * 200 < total * total
}

/// Whether they are no text. Random bytes are none either, and this is far quicker than a [`survey`].
pub fn has_many_controls(bytes: &[u8]) -> bool {
    let is_control = |byte: u8| (1..9).contains(&byte) | (14..27).contains(&byte) | (28..32).contains(&byte);
    let (mut controls, mut total) = (0, 0);
    for segment in segments(bytes) {
        // Single zeros are UTF-16.
        let double_zeros: u8 = segment.iter().zip(&segment[1..]).map(|(a, b)| u8::from(a | b == 0)).sum();
        let others: u8 = segment.iter().map(|&byte| u8::from(is_control(byte))).sum();
        controls += usize::from(double_zeros) + usize::from(others);
        total += segment.len();
    }
    controls * 50 > total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_text_in_any_encoding_and_noise_is_dense() {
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
