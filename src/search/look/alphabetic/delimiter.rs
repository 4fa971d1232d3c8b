//! Section 5.2 of the paper: a code in which the end of a record can be found from any byte, without
//! decoding.
//!
//! In a `(d, l)` code the delimiter is `d` zeros. Every other codeword starts with at most `l`
//! zeros, ends with at most `d - l - 1` and holds no `d` in a row, so no sequence of them contains
//! the delimiter. Records are padded to bytes: the last byte, and no other, ends in `d` zeros.

use std::ops::Range;

use super::code::{Code, Codeword, MAX_BITS};

const IMPOSSIBLE: u64 = u64::MAX / 4;

/// A code for records of varying length that are stored back to back.
#[derive(Clone, Debug)]
pub(crate) struct DelimiterCode {
    /// The codewords of the symbols, without the delimiter.
    pub code: Code,
    /// `d`, from 2 to 8.
    pub zeros: u8,
    /// `l`, below `d`.
    pub leading: u8,
}

impl DelimiterCode {
    /// The `(zeros, leading)` alphabetic code that is shortest for these weights.
    pub fn optimal(weights: &[u64], zeros: u8, leading: u8) -> Option<DelimiterCode> {
        let trees = Trees::solve(weights, zeros.into(), leading.into());
        let mut code = Code(Vec::new());
        if !weights.is_empty() {
            trees.assign(0..weights.len(), trees.root(), Codeword::default(), &mut code)?;
        }
        Some(DelimiterCode { code, zeros, leading })
    }

    /// The shortest of the optimal codes for every `(d, l)`.
    pub fn best(weights: &[u64], records: u64) -> Option<DelimiterCode> {
        (2..=8)
            .flat_map(|zeros| (0..zeros).filter_map(move |leading| Self::optimal(weights, zeros, leading)))
            .min_by_key(|code| code.bits(weights, records))
    }

    /// The number of bits that these symbols and delimiters take, without padding.
    pub fn bits(&self, weights: &[u64], records: u64) -> u64 {
        let symbols = self.code.0.iter().zip(weights).map(|(word, weight)| u64::from(word.len) * weight);
        symbols.sum::<u64>() + records * u64::from(self.zeros)
    }

    /// Appends one record. Zeros that end its last codeword count towards the delimiter.
    pub fn encode(&self, symbols: impl IntoIterator<Item = usize>, out: &mut Vec<u8>) {
        let start = out.len();
        self.code.encode(symbols, out);
        if !out[start..].last().is_some_and(|&byte| self.ends_record(byte)) {
            out.push(0);
        }
    }

    /// Whether a coded byte is the last of its record.
    pub fn ends_record(&self, byte: u8) -> bool {
        byte.trailing_zeros() >= self.zeros.into()
    }
}

/// Bisects sorted records, and returns the offset of the first for which `below` is false. `ends` recognizes
/// the last byte of a record. `below` receives all the bytes from the start of a record on.
pub(crate) fn bisect(
    records: &[u8],
    ends: impl Fn(u8) -> bool,
    mut below: impl FnMut(&[u8]) -> bool,
) -> usize {
    let (mut low, mut high) = (0, records.len());
    while low < high {
        let middle = low + (high - low) / 2;
        let start = records[low..middle].iter().rposition(|&byte| ends(byte)).map_or(low, |at| low + at + 1);
        if below(&records[start..]) {
            low =
                records[middle..high].iter().position(|&byte| ends(byte)).map_or(high, |at| middle + at + 1);
        } else {
            high = start;
        }
    }
    low
}

/// The cheapest subtree for every range of symbols, below every kind of node.
///
/// A node's kind is the number of zeros that end its path, plus `zeros` while the path has no 1.
struct Trees {
    symbols: usize,
    zeros: usize,
    leading: usize,
    /// The cost, and the first symbol of the 1 branch (the range's end for a leaf).
    best: Vec<(u64, usize)>,
}

impl Trees {
    fn solve(weights: &[u64], zeros: usize, leading: usize) -> Trees {
        let symbols = weights.len();
        let kinds = zeros + leading + 1;
        let best = vec![(IMPOSSIBLE, 0); kinds * symbols * (symbols + 1)];
        let mut trees = Trees { symbols, zeros, leading, best };
        for width in 1..=symbols {
            for start in 0..=symbols - width {
                let range = start..start + width;
                let weight = weights[range.clone()].iter().sum();
                for kind in 0..kinds {
                    let slot = trees.slot(range.clone(), kind);
                    trees.best[slot] = trees.choose(range.clone(), kind, weight);
                }
            }
        }
        trees
    }

    fn choose(&self, Range { start, end }: Range<usize>, kind: usize, weight: u64) -> (u64, usize) {
        if end - start == 1 && kind < self.zeros - self.leading {
            return (0, end);
        }
        let cost = |range, kind| self.best[self.slot(range, kind)].0;
        // A node may have its 1 branch alone, to break a run of zeros.
        let mut best = (if kind == 0 { IMPOSSIBLE } else { cost(start..end, 0) }, start);
        if kind + 1 != self.zeros && kind != self.zeros + self.leading {
            for split in start + 1..end {
                best = best.min((cost(start..split, kind + 1) + cost(split..end, 0), split));
            }
        }
        ((best.0 + weight).min(IMPOSSIBLE), best.1)
    }

    fn root(&self) -> usize {
        self.zeros
    }

    fn slot(&self, range: Range<usize>, kind: usize) -> usize {
        (kind * self.symbols + range.start) * (self.symbols + 1) + range.end
    }

    fn assign(&self, range: Range<usize>, kind: usize, path: Codeword, code: &mut Code) -> Option<()> {
        let (cost, split) = self.best[self.slot(range.clone(), kind)];
        if cost == IMPOSSIBLE || path.len > MAX_BITS {
            return None;
        }
        if split == range.end {
            code.0.push(path);
            return Some(());
        }
        if split > range.start {
            self.assign(range.start..split, kind + 1, path.then(0), code)?;
        }
        self.assign(split..range.end, 0, path.then(1), code)
    }
}
