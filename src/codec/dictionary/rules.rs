//! The Re-Pair grammar of a base dictionary, and its stored form.

use super::phrases::{MAX_PHRASE_BYTES, MAX_PHRASE_LEN, MAX_PHRASES, Phrases};
use crate::codec::bits::huge::prefetch;
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::bits::zstd::{column, put_column};
use crate::error::{Error, Result};

/// Symbols 0 to 255 are the bytes, and symbol `256 + i` is the two earlier symbols `pairs[i]`.
///
/// Blocks name *phrases*: the symbols sorted by class. There are two orders because the grammar compresses
/// best in one, and the blocks' import lists in the other.
#[derive(Clone)]
pub struct Rules {
    pub pairs: Vec<[u32; 2]>,
    /// The class of each symbol.
    pub classes: Vec<u8>,
}

impl Rules {
    /// A grammar whose phrases are numbered as its symbols are.
    pub fn unclassed(pairs: Vec<[u32; 2]>) -> Rules {
        Rules { classes: vec![0; 256 + pairs.len()], pairs }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut deltas = Vec::new();
        let mut planes = [const { Vec::new() }; 6];
        let mut previous = [0, 0];
        for &[left, right] in &self.pairs {
            varint::put_signed(&mut deltas, i64::from(left) - i64::from(previous[0]));
            let (planes, value) = match left == previous[0] {
                true => (&mut planes[3..], right.wrapping_sub(previous[1])),
                false => (&mut planes[..3], right),
            };
            planes.iter_mut().zip(value.to_le_bytes()).for_each(|(plane, byte)| plane.push(byte));
            previous = [left, right];
        }
        let mut out = Vec::new();
        for bytes in [&self.classes, &deltas].into_iter().chain(&planes) {
            put_column(&mut out, bytes, 1);
        }
        out
    }

    pub fn decode(cursor: &mut Cursor) -> Result<Rules> {
        let classes = column(cursor, MAX_PHRASES)?;
        let count =
            classes.len().checked_sub(256).ok_or_else(|| Error::damaged("a dictionary lacks some bytes"))?;
        let deltas = column(cursor, 4 * count)?;
        let planes: Vec<Vec<u8>> = (0..6).map(|_| column(cursor, count)).collect::<Result<_>>()?;
        if planes[0].len() + planes[3].len() != count
            || (0..6).any(|i| planes[i].len() != planes[i / 3 * 3].len())
        {
            return Err(Error::damaged("a dictionary's columns differ in length"));
        }
        // Absolute and relative values go in one list, so that choosing between them needs no branch.
        let mut values = Vec::with_capacity(count);
        for planes in planes.chunks(3) {
            let bytes = planes[0].iter().zip(&planes[1]).zip(&planes[2]);
            values.extend(bytes.map(|((&a, &b), &c)| u32::from_le_bytes([a, b, c, 0])));
        }
        let (mut whole, mut relative) = (0, planes[0].len());
        let mut deltas = Cursor::new(&deltas);
        let mut pairs = Vec::with_capacity(count);
        let (mut left, mut right) = (0i64, 0u32);
        for symbol in 256..classes.len() as u32 {
            let delta = deltas.signed()?;
            let same = delta == 0;
            let value = values.get(if same { relative } else { whole }).copied().unwrap_or(0);
            (whole, relative) = (whole + usize::from(!same), relative + usize::from(same));
            (left, right) = (left.wrapping_add(delta), (value + right * u32::from(same)) & 0xff_ffff);
            if left as u64 >= symbol.into() || right >= symbol {
                return Err(Error::damaged(format_args!(
                    "rule {symbol} refers to itself or to a later rule"
                )));
            }
            pairs.push([left as u32, right]);
        }
        deltas.end()?;
        if whole != planes[0].len() {
            return Err(Error::damaged("a dictionary's columns disagree"));
        }
        Ok(Rules { pairs, classes })
    }

    /// The phrase number of each symbol.
    pub fn phrase_numbers(&self) -> Vec<u32> {
        let mut next = [0u32; 256];
        for &class in &self.classes {
            next[usize::from(class)] += 1;
        }
        let mut total = 0;
        for next in &mut next {
            total += std::mem::replace(next, total);
        }
        let number = |&class: &u8| {
            next[usize::from(class)] += 1;
            next[usize::from(class)] - 1
        };
        self.classes.iter().map(number).collect()
    }

    /// The symbol of each phrase.
    pub fn symbols(&self) -> Vec<u32> {
        let mut symbols = vec![0; self.classes.len()];
        for (number, symbol) in self.phrase_numbers().into_iter().zip(0..) {
            symbols[number as usize] = symbol;
        }
        symbols
    }

    /// Appends the text of one symbol, unless that makes `out` longer than `most`.
    pub fn expand_symbol(
        &self,
        mut symbol: u32,
        stack: &mut Vec<u32>,
        out: &mut Vec<u8>,
        most: usize,
    ) -> Option<()> {
        stack.clear();
        loop {
            while let Some(rule) = symbol.checked_sub(256) {
                let [left, right] = self.pairs[rule as usize];
                stack.push(right);
                symbol = left;
            }
            if out.len() + stack.len() >= most {
                return None;
            }
            out.push(symbol as u8);
            let Some(next) = stack.pop() else { return Some(()) };
            symbol = next;
        }
    }

    /// Expands every symbol, after checking that the result is within the limits.
    pub fn phrases(&self) -> Result<Phrases> {
        let numbers = self.phrase_numbers();
        let mut lengths = vec![1u16; numbers.len()];
        let mut by_phrase = lengths.clone();
        let mut total = 256;
        for (i, &[left, right]) in self.pairs.iter().enumerate() {
            let len = usize::from(lengths[left as usize]) + usize::from(lengths[right as usize]);
            total += len;
            if len > MAX_PHRASE_LEN || total > MAX_PHRASE_BYTES {
                return Err(Error::damaged(format_args!(
                    "rules expand past the limit of {MAX_PHRASE_LEN} bytes each or {MAX_PHRASE_BYTES} in all"
                )));
            }
            lengths[256 + i] = len as u16;
            by_phrase[numbers[256 + i] as usize] = len as u16;
        }
        Ok(Phrases::with_lengths(&by_phrase, |offsets, bytes| {
            let mut starts = numbers;
            let mut class_ends = [0; 256];
            for (start, &class) in starts.iter_mut().zip(&self.classes) {
                class_ends[usize::from(class)] = offsets[*start as usize + 1] as usize;
                *start = offsets[*start as usize];
            }
            (0..=255).for_each(|byte| bytes[starts[usize::from(byte)] as usize] = byte);
            for (i, pair) in self.pairs.iter().enumerate() {
                if let Some(&[_, later]) = self.pairs.get(i + 8) {
                    prefetch(bytes, starts[later as usize] as usize);
                }
                let (mut to, end) =
                    (starts[256 + i] as usize, class_ends[usize::from(self.classes[256 + i])]);
                for half in pair.map(|half| half as usize) {
                    let (from, len) = (starts[half] as usize, usize::from(lengths[half]));
                    // A class is written in order, so a copy may overshoot up to the end of the class. A copy
                    // of fixed length is much faster than a call of `memmove`.
                    if len <= 32 && to + 32 <= end {
                        bytes.copy_within(from..from + 32, to);
                    } else {
                        bytes.copy_within(from..from + len, to);
                    }
                    to += len;
                }
            }
        }))
    }
}

/// The phrases of `base`, followed by the expansions of `pairs`. The caller must keep within the limits of a
/// table.
pub fn expand_over(base: &Phrases, pairs: &[[u32; 2]]) -> Phrases {
    let mut offsets = base.raw().0.to_vec();
    let mut bytes = base.raw().1[..offsets[base.len()] as usize].to_vec();
    for halves in pairs {
        for &half in halves {
            bytes.extend_from_within(offsets[half as usize] as usize..offsets[half as usize + 1] as usize);
        }
        offsets.push(bytes.len() as u32);
    }
    Phrases::from_parts(offsets, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_rules_expand_in_the_order_of_their_classes() {
        let mut rules = Rules::unclassed(vec![[97, 98], [97, 3], [256, 256]]);
        rules.classes.fill(1);
        rules.classes[258] = 0;
        let phrases = Rules::decode(&mut Cursor::new(&rules.encode())).unwrap().phrases().unwrap();
        assert_eq!([0, 98, 257, 258].map(|id| phrases.get(id)), [&b"abab"[..], b"a", b"ab", b"a\x03"]);
    }

    #[test]
    fn cycles_and_exponential_rules_are_refused() {
        assert!(Rules::decode(&mut Cursor::new(&Rules::unclassed(vec![[256, 1]]).encode())).is_err());
        assert!(Rules::unclassed((255..300).map(|symbol| [symbol; 2]).collect()).phrases().is_err());
    }
}
