//! Tells text from binary data, and both from what nothing will compress.

/// What some bytes look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    /// Text in any encoding.
    Text,
    Binary,
    /// Random, or already compressed.
    Dense,
}

/// Judges `bytes` by at most 64 evenly spread stretches of them.
pub fn survey(bytes: &[u8]) -> Sort {
    // With one table, each count in a run of one byte would wait for the last.
    let (mut tables, mut total, mut double_zeros) = ([[0u16; 256]; 4], 0, 0);
    for stretch in bytes.chunks(128).step_by(bytes.len().div_ceil(64 * 128).max(1)) {
        let (fours, rest) = stretch.as_chunks::<4>();
        for four in fours {
            tables.iter_mut().zip(four).for_each(|(table, &byte)| table[usize::from(byte)] += 1);
        }
        rest.iter().for_each(|&byte| tables[0][usize::from(byte)] += 1);
        // Single zeros are UTF-16.
        double_zeros +=
            stretch.iter().zip(&stretch[1..]).map(|(a, b)| u8::from(a | b == 0)).sum::<u8>() as u32;
        total += stretch.len() as u32;
    }
    let counts: [u32; 256] =
        std::array::from_fn(|byte| tables.iter().map(|table| u32::from(table[byte])).sum());
    // The chance that two bytes are equal: 1 in 256 at random, about 1 in 15 in text.
    let equal: u64 = counts.iter().map(|&count| u64::from(count) * u64::from(count.saturating_sub(1))).sum();
    let controls: u32 = counts[1..9].iter().chain(&counts[14..27]).chain(&counts[28..32]).sum();
    if total >= 256 && equal * 200 < u64::from(total) * u64::from(total) {
        Sort::Dense
    } else if (controls + double_zeros) * 50 > total {
        Sort::Binary
    } else {
        Sort::Text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_text_in_any_encoding_and_noise_is_dense() {
        let text = "Grüße aus 東京, one line after another.\n".repeat(500);
        assert_eq!(survey(text.as_bytes()), Sort::Text);
        assert_eq!(survey(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), Sort::Text);
        assert_eq!(survey(&(0..5000u32).flat_map(u32::to_le_bytes).collect::<Vec<_>>()), Sort::Binary);
        let mut noise = vec![0; 4096];
        fastrand::Rng::with_seed(5).fill(&mut noise);
        assert_eq!(survey(&noise), Sort::Dense);
    }
}
