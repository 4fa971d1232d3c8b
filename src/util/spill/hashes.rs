//! Finds numbered things by their hashes. The caller keeps the things, and tells which is the right one.

use super::table::Table;
use crate::error::Result;

const FIRST_BITS: u32 = 6;

/// Slots are in the order of their hashes, so growing reads and writes the table in order.
pub struct HashIndex {
    /// Half a hash, and then the number plus one; 0 is a free slot. A probe may run past the last home.
    slots: Table<[u64; 1], 1>,
    bits: u32,
    len: u64,
    memory: usize,
}

/// Where a search has ended: at what it was for, or where that would go.
pub struct Probe {
    slot: u64,
    tag: u64,
    pub found: Option<u32>,
}

impl HashIndex {
    /// Keeps so many bytes in memory, and as many again while it grows.
    pub fn new(memory: usize) -> HashIndex {
        HashIndex { slots: Table::new(memory), bits: FIRST_BITS, len: 0, memory }
    }

    pub fn probe(&self, hash: u64, mut is_wanted: impl FnMut(u32) -> Result<bool>) -> Result<Probe> {
        let (mut slot, tag) = (hash >> (64 - self.bits), hash >> 32 << 32);
        loop {
            let [entry] = self.slots.get(slot)?;
            let found = (entry as u32).checked_sub(1);
            if found.is_none() || (entry >> 32 << 32 == tag && is_wanted(entry as u32 - 1)?) {
                return Ok(Probe { slot, tag, found });
            }
            slot += 1;
        }
    }

    /// Puts a number below 2^32 - 1 where the last probe has ended, in place of any that it found.
    pub fn put(&mut self, probe: Probe, number: u32) -> Result<()> {
        self.slots.set(probe.slot, &[probe.tag | u64::from(number + 1)])?;
        self.len += u64::from(probe.found.is_none());
        if self.len * 4 > 3 << self.bits && self.bits < 32 {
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
    fn every_number_is_found_also_where_hashes_are_equal() {
        let (mut index, hash) =
            (HashIndex::new(2048), |number: u32| u64::from(number / 2).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        for round in 0..2 {
            for number in 0..3000 {
                let probe = index.probe(hash(number), |other| Ok(other == number)).unwrap();
                assert_eq!(probe.found, (round == 1).then_some(number));
                index.put(probe, number).unwrap();
            }
        }
    }
}
