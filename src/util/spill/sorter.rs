//! An external merge sort for byte strings. It sorts in memory if the strings fit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use super::bytes::SpillBuffer;
use crate::error::Result;

/// The size of the read buffer of each sorted run.
const BUFFER: usize = 16 << 10;

/// Refers to a string of at most 65,535 bytes in the sorter's buffer.
struct Key {
    /// The string's first eight bytes, which decide most comparisons without a look at the buffer.
    head: u64,
    start: u32,
    len: u16,
}

/// Collects byte strings, and returns them in ascending order.
pub struct Sorter {
    memory: usize,
    text: Vec<u8>,
    keys: Vec<Key>,
    /// The sorted runs. Each string is preceded by its length as a `u16`.
    spilled: SpillBuffer,
    runs: Vec<Range<u64>>,
}

impl Key {
    fn of<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        &text[self.start as usize..][..self.len.into()]
    }
}

impl Sorter {
    /// Creates a sorter with a budget of `memory` bytes, which must be less than 4 GiB.
    pub fn new(memory: usize) -> Sorter {
        Sorter {
            memory,
            text: Vec::new(),
            keys: Vec::new(),
            spilled: SpillBuffer::new(4 * BUFFER),
            runs: Vec::new(),
        }
    }

    /// Adds the concatenation of `parts` as one string. It must be at most 65,535 bytes long.
    pub fn push(&mut self, parts: &[&[u8]]) -> Result<()> {
        let start = self.text.len();
        let mut head = [0; 8];
        for part in parts {
            self.text.extend_from_slice(part);
        }
        let string = &self.text[start..];
        head[..string.len().min(8)].copy_from_slice(&string[..string.len().min(8)]);
        let len = string.len().try_into().expect("a string is at most 65,535 bytes long");
        self.keys.push(Key { head: u64::from_be_bytes(head), start: start as u32, len });
        if self.text.len() + size_of_val(&self.keys[..]) >= self.memory { self.spill() } else { Ok(()) }
    }

    fn sort(&mut self) {
        self.keys.sort_unstable_by(|a, b| {
            a.head.cmp(&b.head).then_with(|| a.of(&self.text).cmp(b.of(&self.text)))
        });
    }

    fn spill(&mut self) -> Result<()> {
        self.sort();
        let start = self.spilled.len();
        for key in self.keys.drain(..) {
            self.spilled.push(&key.len.to_ne_bytes())?;
            self.spilled.push(key.of(&self.text))?;
        }
        self.text.clear();
        self.runs.push(start..self.spilled.len());
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted> {
        let mut merge = BinaryHeap::new();
        if self.runs.is_empty() {
            self.sort();
        } else {
            self.spill()?;
            (self.text, self.keys) = (Vec::new(), Vec::new());
        }
        let mut runs: Vec<Run> =
            self.runs.into_iter().map(|rest| Run { rest, buffer: Vec::new(), at: 0 }).collect();
        for (number, run) in runs.iter_mut().enumerate() {
            let mut first = Vec::new();
            if run.next(&self.spilled, &mut first)? {
                merge.push(Reverse((first, number)));
            }
        }
        Ok(Sorted { text: self.text, keys: self.keys.into_iter(), spilled: self.spilled, runs, merge })
    }
}

/// A buffered reader of one sorted run.
struct Run {
    rest: Range<u64>,
    buffer: Vec<u8>,
    at: usize,
}

impl Run {
    fn take(&mut self, spilled: &SpillBuffer, len: usize) -> Result<&[u8]> {
        if self.buffer.len() - self.at < len {
            self.buffer.drain(..std::mem::take(&mut self.at));
            let old = self.buffer.len();
            let more = (self.rest.end - self.rest.start).min(BUFFER.max(len) as u64);
            self.buffer.resize(old + more as usize, 0);
            spilled.read(self.rest.start, &mut self.buffer[old..])?;
            self.rest.start += more;
        }
        self.at += len;
        Ok(&self.buffer[self.at - len..self.at])
    }

    /// Replaces `out` with the next string, if there is one.
    fn next(&mut self, spilled: &SpillBuffer, out: &mut Vec<u8>) -> Result<bool> {
        if self.rest.is_empty() && self.at == self.buffer.len() {
            return Ok(false);
        }
        let len = u16::from_ne_bytes(self.take(spilled, 2)?.try_into().expect("two bytes"));
        self.take(spilled, len.into())?.clone_into(out);
        Ok(true)
    }
}

/// The output of a [`Sorter`], which yields the strings in ascending order.
pub struct Sorted {
    text: Vec<u8>,
    keys: std::vec::IntoIter<Key>,
    spilled: SpillBuffer,
    runs: Vec<Run>,
    merge: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

impl Sorted {
    pub fn next(&mut self) -> Result<Option<&[u8]>> {
        let Some(mut least) = self.merge.peek_mut() else {
            return Ok(self.keys.next().map(|key| key.of(&self.text)));
        };
        let Reverse((string, run)) = &mut *least;
        std::mem::swap(&mut self.text, string);
        if !self.runs[*run].next(&self.spilled, string)? {
            PeekMut::pop(least);
        }
        Ok(Some(&self.text))
    }

    /// Returns the next item as `N` numbers. It must have been added by [`Sorter::push_words`].
    pub fn next_words<const N: usize>(&mut self) -> Result<Option<[u64; N]>> {
        Ok(self
            .next()?
            .map(|string| std::array::from_fn(|word| u64::from_be_bytes(string.as_chunks().0[word]))))
    }
}

impl Sorter {
    /// Adds an array of numbers, in big-endian form so that byte order equals numeric order.
    pub fn push_words<const N: usize>(&mut self, words: [u64; N]) -> Result<()> {
        self.push(&[words.map(u64::to_be_bytes).as_flattened()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_are_sorted_both_in_memory_and_when_spilled() {
        let mut rng = fastrand::Rng::with_seed(16);
        let mut strings: Vec<Vec<u8>> =
            (0..9000).map(|i| (0..i % 23).map(|_| rng.u8(..3)).collect()).collect();
        let sorters = [1 << 20, 40_000, 700].map(|memory| {
            let mut sorter = Sorter::new(memory);
            strings.iter().for_each(|string| sorter.push(&[string]).unwrap());
            sorter
        });
        strings.sort();
        for sorter in sorters {
            let mut sorted = sorter.finish().unwrap();
            assert!(strings.iter().all(|string| sorted.next().unwrap() == Some(string)));
            assert!(sorted.next().unwrap().is_none());
        }
    }
}
