//! An LSD radix sort, sized for the few thousand keys of one block.

const DIGIT_BITS: u32 = 10;

/// Sorts the items by their top 32 bits. The sort is stable.
pub fn sort_by_high_half(items: &mut Vec<u64>) {
    let bits = 64 - items.iter().fold(0, |any, item| any | item).leading_zeros();
    let mut sorted = vec![0; items.len()];
    for shift in (32..bits).step_by(DIGIT_BITS as usize) {
        let digit = |item: u64| (item >> shift) as usize % (1 << DIGIT_BITS);
        let mut offsets = [0u32; 1 << DIGIT_BITS];
        let mut total = 0;
        for &item in &*items {
            offsets[digit(item)] += 1;
        }
        for offset in &mut offsets {
            total += std::mem::replace(offset, total);
        }
        for &item in &*items {
            sorted[offsets[digit(item)] as usize] = item;
            offsets[digit(item)] += 1;
        }
        std::mem::swap(items, &mut sorted);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn result_matches_the_standard_sort_for_keys_of_any_width() {
        let mut rng = fastrand::Rng::with_seed(15);
        for bits in [0, 1, 10, 11, 22, 32] {
            let mut items: Vec<u64> = (0..500).map(|index| rng.u64(..1 << bits) << 32 | index).collect();
            let mut expected = items.clone();
            expected.sort_unstable();
            super::sort_by_high_half(&mut items);
            assert_eq!(items, expected);
        }
    }
}
