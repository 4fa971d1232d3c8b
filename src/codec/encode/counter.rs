//! Counts millions of hashes while staying within the processor's cache.
//!
//! The hashes are partitioned by some of their bits, each partition is counted in one small table, and the
//! counts are then read back in the order in which the hashes were added. Different hashes that share a
//! partition and a slot are counted together, so a count may be too high but is never too low.

use crate::codec::bits::huge::prefetch;

/// The target number of hashes in a partition. It is small enough that few of them share a slot.
const PARTITION_LEN: usize = 12 << 10;
/// With more partitions than this, the ends of all of them would not stay in the cache while they are
/// written.
const MAX_PARTITIONS: usize = 256;
/// Partitions differ a little in length, so each gets 1/8 more capacity than the mean.
const SPARE_DIVISOR: usize = 8;

/// The working memory for counting. Call `reset`, `add`, `count` and `read_counts`, in that order.
#[derive(Default)]
pub struct HashCounter {
    /// Each entry is the slot of a hash. After `count`, it is the count of that slot.
    partitions: Vec<Vec<u16>>,
    /// The number of partitions in use, less one.
    mask: usize,
    /// How many counts have been read from each partition.
    taken: Vec<u32>,
    table: Vec<u16>,
}

impl HashCounter {
    /// Clears the counter, and prepares it for about `len` hashes.
    pub fn reset(&mut self, len: usize) {
        self.mask = len.div_ceil(PARTITION_LEN).next_power_of_two().min(MAX_PARTITIONS) - 1;
        self.partitions.resize_with(self.partitions.len().max(self.mask + 1), Vec::new);
        for partition in &mut self.partitions[..=self.mask] {
            partition.clear();
            let mean_len = len / (self.mask + 1);
            partition.reserve(mean_len + mean_len / SPARE_DIVISOR);
        }
        self.taken.clear();
        self.taken.resize(self.mask + 1, 0);
    }

    #[inline(always)]
    pub fn add(&mut self, hashes: &[u32]) {
        let partitions = &mut self.partitions[..=self.mask];
        if let [only] = partitions {
            return only.extend(hashes.iter().map(|&hash| (hash >> 16) as u16));
        }
        for &hash in hashes {
            let partition = &mut partitions[(hash >> 8) as usize & self.mask];
            prefetch(partition, partition.len() + 32);
            partition.push((hash >> 16) as u16);
        }
    }

    #[inline(always)]
    pub fn count(&mut self) {
        self.table.resize(1 << 16, 0);
        let table: &mut [u16; 1 << 16] = self.table.as_mut_slice().try_into().expect("the length matches");
        for partition in &mut self.partitions[..=self.mask] {
            // A short partition uses fewer slots, which are faster to clear.
            let slots = (8 * partition.len()).next_power_of_two().clamp(256, table.len());
            let shift = 16 - slots.ilog2();
            table[..slots].fill(0);
            for &slot in &*partition {
                let count = &mut table[usize::from(slot >> shift)];
                *count = count.saturating_add(1);
            }
            for slot in partition {
                *slot = table[usize::from(*slot >> shift)];
            }
        }
    }

    /// Writes the count of each of `hashes` to the element of `counts` that `places` names. The hashes must
    /// come in the order in which they were added.
    #[inline(always)]
    pub fn read_counts(&mut self, hashes: &[u32], places: &[u32], counts: &mut [u32]) {
        let partitions = &self.partitions[..=self.mask];
        let taken = &mut self.taken[..=self.mask];
        if let ([only], [taken]) = (partitions, &mut *taken) {
            for (&place, &count) in places.iter().zip(&only[*taken as usize..]) {
                counts[place as usize] = count.into();
            }
            *taken += places.len() as u32;
            return;
        }
        for (&hash, &place) in hashes.iter().zip(places) {
            let partition = (hash >> 8) as usize & self.mask;
            prefetch(&partitions[partition], taken[partition] as usize + 48);
            counts[place as usize] = partitions[partition][taken[partition] as usize].into();
            taken[partition] += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_count_is_too_low_and_most_are_exact() {
        let mut counter = HashCounter::default();
        for len in [5, 3000, 100_000] {
            let hashes: Vec<u32> = (0..len).map(|at| fastrand::Rng::with_seed(at / 3).u32(..)).collect();
            let places = (0..len as u32).collect::<Vec<_>>();
            let mut counts = vec![0; hashes.len()];
            counter.reset(hashes.len());
            counter.add(&hashes);
            counter.count();
            counter.read_counts(&hashes, &places, &mut counts);
            let whole = &counts[..counts.len() / 3 * 3];
            assert!(whole.iter().all(|&count| count >= 3));
            assert!(whole.iter().filter(|&&count| count == 3).count() * 10 > whole.len() * 8);
        }
    }
}
