//! Random access to the values of an Elias-Fano list, without decoding the whole list.

use super::list::{self, CHUNK, ListLayout, VALUE_LIMIT};
use super::packed::peek;
use super::varint::Cursor;
use crate::error::Result;

#[derive(Clone, Copy, Default)]
struct ChunkHeader {
    base: u32,
    /// The byte offset of the chunk's low bits in the record.
    lows: usize,
    width: usize,
}

/// A random-access reader of an Elias-Fano list. It reuses its buffers when another list is opened.
///
/// It does not copy the low bits, so every call must be given the same `record`. The values of a crafted list
/// may be out of order, so callers must check the ones that they use.
#[derive(Default)]
pub struct EliasFanoList {
    len: usize,
    /// The decoded high bits, as [`ListLayout::read`] describes.
    zeros: Vec<u16>,
    chunks: Vec<ChunkHeader>,
}

impl EliasFanoList {
    /// Opens the list of `len` values at the cursor, which must be a cursor over `record`.
    pub fn open(&mut self, record: &[u8], cursor: &mut Cursor, len: usize) -> Result<()> {
        self.len = 0;
        self.chunks.clear();
        let parts = ListLayout::read(cursor, len, &mut self.zeros)?;
        let mut base = 0;
        let mut lows = parts.lows;
        for number in 0..len.div_ceil(CHUNK) {
            let width = parts.width(number);
            self.chunks.push(ChunkHeader { base, lows, width });
            base = self.get(record, len.min((number + 1) * CHUNK) - 1);
            lows += CHUNK / 8 * width;
            if base >= VALUE_LIMIT {
                return Err(list::too_large());
            }
        }
        self.len = len;
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the value at `index`, which must be less than the list's length.
    #[inline]
    pub fn get(&self, record: &[u8], index: usize) -> u32 {
        let ChunkHeader { base, lows, width } = self.chunks[index / CHUNK];
        let low = peek(record, lows * 8 + index % CHUNK * width) as u32 & ((1 << width) - 1);
        let high = self.zeros[index + 1].wrapping_sub(self.zeros[index / CHUNK * CHUNK]);
        base + (u32::from(high) << width | low)
    }

    /// Returns the number of values that are less than `bound`.
    pub fn rank(&self, record: &[u8], bound: u32) -> usize {
        let mut low = 0;
        let mut high = self.len;
        while low < high {
            let middle = (low + high) / 2;
            if self.get(record, middle) < bound {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::bits::cpu::{PORTABLE, kernel};
    use crate::codec::bits::list::Form;

    #[test]
    fn lists_of_any_density_round_trip_by_random_access_and_in_bulk() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut list = EliasFanoList::default();
        let mut zeros = Vec::new();
        let mut all = Vec::new();
        for len in (0..100).chain([1000, 70_000]) {
            let gap = (1 << rng.u32(..28)).min(VALUE_LIMIT / (len + 1));
            let values = list::running_sum((0..len).map(|i| rng.u32(..=gap >> (i / 50 % 3 * 4))));
            let mut record = Vec::new();
            for form in [Form::Gaps, Form::EliasFano] {
                record.clear();
                list::put(&mut record, &values, form);
                for portable in [true, false] {
                    PORTABLE.set(portable);
                    let mut cursor = Cursor::new(&record);
                    kernel!(read_list, |cpu| {
                        list::read(cpu, &record, &mut cursor, form, values.len(), &mut zeros, &mut all)
                    })
                    .unwrap();
                    cursor.end().unwrap();
                    assert_eq!(all, values);
                }
            }
            list.open(&record, &mut Cursor::new(&record), values.len()).unwrap();
            assert!(values.iter().enumerate().all(|(i, &value)| list.get(&record, i) == value));
            let middle = values.last().unwrap_or(&0) / 2;
            assert_eq!(list.rank(&record, middle), values.partition_point(|&value| value < middle));
        }
    }
}
