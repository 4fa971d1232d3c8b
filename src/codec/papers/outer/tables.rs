//! Frequency tables for the range coder. Weights are stored as *levels*, on a logarithmic scale of half bits.
//! Each symbol gets a *share* of the coder's range in proportion to its weight.

use crate::codec::bits::range::{Decoder, Encoder, TOTAL_BITS};

/// The highest level. Level 1 is the lowest, and 0 means that a symbol does not occur.
pub const MAX_LEVEL: u8 = 31;
const TOTAL: u32 = 1 << TOTAL_BITS;
/// How many shares a search compares at once. The compiler turns that into vector instructions.
const LANES: usize = 32;

fn weight(level: u8) -> u64 {
    (2 + u64::from(level & 1)) << (level >> 1)
}

/// The level of each count. Only their ratios matter, so large counts are scaled down.
pub fn levels(counts: &[u32]) -> Vec<u8> {
    let most = counts.iter().copied().max().unwrap_or(0);
    let scale = (weight(MAX_LEVEL) as f64 / f64::from(most)).min(weight(1) as f64);
    let level = |count: u32| {
        let wanted = f64::from(count) * scale;
        (1..MAX_LEVEL).find(|&l| (weight(l) * weight(l + 1)) as f64 > wanted * wanted).unwrap_or(MAX_LEVEL)
    };
    counts.iter().map(|&count| if count == 0 { 0 } else { level(count) }).collect()
}

/// Up to 32 consecutive shares. A table has as many rows as its symbols need.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Row {
    /// The end of each share, less one so that it fits in an `i16`. Unused lanes hold the highest value.
    lasts: [i16; LANES],
    symbols: [u16; LANES],
}

/// A set of tables, each identified by the number of its first row.
#[derive(Default)]
pub struct Tables {
    rows: Vec<Row>,
}

impl Tables {
    /// Adds a table of at most 257 pairs of a symbol and a nonzero level, and returns its first row. An empty
    /// table decodes to `u16::MAX`.
    pub fn add(&mut self, entries: &[(u16, u8)]) -> u32 {
        let first = self.rows.len();
        let blank = Row { lasts: [i16::MAX; LANES], symbols: [u16::MAX; LANES] };
        self.rows.resize(first + entries.len().div_ceil(LANES).max(1), blank);
        let total: u64 = entries.iter().map(|&(_, level)| weight(level)).sum();
        let mut sum = 0;
        for (i, &(symbol, level)) in entries.iter().enumerate() {
            sum += weight(level);
            let row = &mut self.rows[first + i / LANES];
            row.lasts[i % LANES] =
                (sum * (u64::from(TOTAL) - entries.len() as u64) / total) as i16 + i as i16;
            row.symbols[i % LANES] = symbol;
        }
        first as u32
    }

    /// Encodes `symbol` and returns true, or returns false if the table does not have it.
    pub fn encode(&self, table: u32, symbol: u16, encoder: &mut Encoder) -> bool {
        let mut start = 0;
        for row in &self.rows[table as usize..] {
            for (&last, &candidate) in row.lasts.iter().zip(&row.symbols) {
                let end = last as u32 + 1;
                if candidate == symbol {
                    encoder.share(start, end);
                    return true;
                }
                if end == TOTAL {
                    return false;
                }
                start = end;
            }
        }
        unreachable!("a table's last share ends at the total")
    }

    #[inline(always)]
    pub fn decode(&self, table: u32, decoder: &mut Decoder) -> Option<u16> {
        let point = i16::try_from(decoder.point()).ok()?;
        let mut at = table as usize;
        let mut before = -1;
        while self.rows[at].lasts[LANES - 1] < point {
            before = self.rows[at].lasts[LANES - 1];
            at += 1;
        }
        let row = &self.rows[at];
        let lane = lanes_below(&row.lasts, point);
        let before =
            std::hint::select_unpredictable(lane == 0, before, row.lasts[lane.wrapping_sub(1) % LANES]);
        decoder.take((i32::from(before) + 1) as u32, row.lasts[lane % LANES] as u32 + 1);
        Some(row.symbols[lane % LANES])
    }

    pub fn clear(&mut self) {
        self.rows.clear();
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.rows[..])
    }
}

#[inline(always)]
fn lanes_below(lasts: &[i16; LANES], point: i16) -> usize {
    lasts.iter().map(|&last| u16::from(last < point)).sum::<u16>() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn symbols_of_wildly_different_counts_round_trip_near_their_entropy() {
        let counts: Vec<u32> = (0..257).map(|symbol| 1 + 40_000 / (1 + symbol * symbol)).collect();
        let entries: Vec<(u16, u8)> = (0..).zip(levels(&counts)).collect();
        let mut tables = Tables::default();
        let mut encoder = Encoder::default();
        tables.add(&[]);
        let table = tables.add(&entries);
        let symbols = || (0..).zip(&counts).flat_map(|(symbol, &n)| std::iter::repeat_n(symbol, n as usize));
        assert!(symbols().all(|symbol| tables.encode(table, symbol, &mut encoder)));
        assert!(!tables.encode(table, 300, &mut encoder));
        let bytes = encoder.finish();
        let mut decoder = Decoder::new(&bytes);
        assert!(symbols().all(|symbol| tables.decode(table, &mut decoder) == Some(symbol)));
        let total = f64::from(counts.iter().sum::<u32>());
        let entropy: f64 = counts.iter().map(|&n| f64::from(n) * (total / f64::from(n)).log2()).sum();
        assert!(bytes.len() as f64 * 8.0 < entropy * 1.01);
    }
}
