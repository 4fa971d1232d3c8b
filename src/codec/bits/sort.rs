//! A radix sort for the few thousand keys of a block.

const DIGIT: u32 = 10;

/// Sorts by the top 32 bits, and keeps the order of items that agree in them.
pub fn sort_by_high_half(items: &mut Vec<u64>) {
    let bits = 64 - items.iter().fold(0, |any, item| any | item).leading_zeros();
    let mut sorted = vec![0; items.len()];
    for shift in (32..bits).step_by(DIGIT as usize) {
        let digit = |item: u64| (item >> shift) as usize % (1 << DIGIT);
        let (mut places, mut total) = ([0u32; 1 << DIGIT], 0);
        for &item in &*items {
            places[digit(item)] += 1;
        }
        for place in &mut places {
            total += std::mem::replace(place, total);
        }
        for &item in &*items {
            sorted[places[digit(item)] as usize] = item;
            places[digit(item)] += 1;
        }
        std::mem::swap(items, &mut sorted);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_of_any_width_sort_as_the_standard_sort_has_them() {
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
