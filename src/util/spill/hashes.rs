//! A hash table of item numbers that spills to disk. The caller stores the items themselves, and compares
//! them during a lookup.

use super::table::Table;
use crate::error::Result;

const INITIAL_BITS: u32 = 6;
/// The table doubles when it is fuller than this, which keeps probe sequences short.
const MAX_LOAD_PERCENT: u64 = 75;

/// A hash table with linear probing. The top bits of a hash choose its slot, so growing the table reads and
/// writes it sequentially, which keeps disk access cheap.
pub struct HashIndex {
    /// Each slot holds the top 32 bits of a hash, and then the item's number plus 1. A free slot is 0.
    /// Probing does not wrap around, so slots beyond `1 << bits` can be in use.
    slots: Table<[u64; 1], 1>,
    bits: u32,
    len: u64,
    memory: usize,
}

/// The result of a lookup: the slot that holds the item, or the free slot where it would be inserted.
pub struct Probe {
    slot: u64,
    tag: u64,
    pub found: Option<u32>,
}

impl HashIndex {
    /// Creates an empty table that keeps up to `memory` bytes in memory, or twice that while it is growing.
    pub fn new(memory: usize) -> HashIndex {
        HashIndex { slots: Table::new(memory), bits: INITIAL_BITS, len: 0, memory }
    }

    /// Looks up a hash. `is_wanted` is called with the number of each item whose hash may be equal.
    pub fn probe(&self, hash: u64, mut is_wanted: impl FnMut(u32) -> Result<bool>) -> Result<Probe> {
        let mut slot = hash >> (64 - self.bits);
        let tag = hash >> 32 << 32;
        loop {
            let [entry] = self.slots.get(slot)?;
            let found = (entry as u32).checked_sub(1);
            if found.is_none() || (entry >> 32 << 32 == tag && is_wanted(entry as u32 - 1)?) {
                return Ok(Probe { slot, tag, found });
            }
            slot += 1;
        }
    }

    /// Stores `number`, which must be less than 2^32 - 1, in the slot that `probe` found, replacing any item
    /// there. The table must not have changed since that probe.
    pub fn put(&mut self, probe: Probe, number: u32) -> Result<()> {
        self.slots.set(probe.slot, &[probe.tag | u64::from(number + 1)])?;
        self.len += u64::from(probe.found.is_none());
        if self.len * 100 > MAX_LOAD_PERCENT << self.bits && self.bits < 32 {
            let old = std::mem::replace(&mut self.slots, Table::new(self.memory));
            self.bits += 1;
            for entry in old.iter() {
                let [entry] = entry?;
                if entry != 0 {
                    let free = self.probe(entry, |_| Ok(false))?;
                    self.slots.set(free.slot, &[entry])?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_is_found_despite_hash_collisions() {
        let mut index = HashIndex::new(2048);
        let hash = |number: u32| u64::from(number / 2).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        for round in 0..2 {
            for number in 0..3000 {
                let probe = index.probe(hash(number), |other| Ok(other == number)).unwrap();
                assert_eq!(probe.found, (round == 1).then_some(number));
                index.put(probe, number).unwrap();
            }
        }
    }
}
