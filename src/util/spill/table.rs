//! A vector of fixed-size rows that spills to disk.

use std::marker::PhantomData;

use super::bytes::SpillBuffer;
use crate::error::Result;

/// A value that can be stored as `N` 64-bit words.
pub trait Row<const N: usize> {
    fn to_words(&self) -> [u64; N];
    fn from_words(words: [u64; N]) -> Self;
}

/// Packs two 32-bit values into one word.
pub fn pair(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// Splits a word into its high and low halves. This is the inverse of [`pair`].
pub fn halves(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

impl<const N: usize> Row<N> for [u64; N] {
    fn to_words(&self) -> [u64; N] {
        *self
    }

    fn from_words(words: [u64; N]) -> Self {
        words
    }
}

/// A vector of rows of `N` words each. A row that has never been set reads as all zeros.
pub struct Table<T, const N: usize> {
    bytes: SpillBuffer,
    rows: PhantomData<T>,
}

impl<T: Row<N>, const N: usize> Table<T, N> {
    /// Creates an empty table that keeps up to `memory` bytes in memory.
    pub fn new(memory: usize) -> Self {
        Table { bytes: SpillBuffer::new(memory), rows: PhantomData }
    }

    pub fn len(&self) -> u64 {
        self.bytes.len() / (8 * N as u64)
    }

    #[inline]
    pub fn get(&self, index: u64) -> Result<T> {
        let mut bytes = [[0; 8]; N];
        self.bytes.read(index * 8 * N as u64, bytes.as_flattened_mut())?;
        Ok(T::from_words(bytes.map(u64::from_ne_bytes)))
    }

    #[inline]
    pub fn set(&mut self, index: u64, row: &T) -> Result<()> {
        self.bytes.write(index * 8 * N as u64, row.to_words().map(u64::to_ne_bytes).as_flattened())
    }

    /// Appends a row, and returns its index.
    pub fn push(&mut self, row: &T) -> Result<u64> {
        let index = self.len();
        self.set(index, row).map(|()| index)
    }

    pub fn update(&mut self, index: u64, change: impl FnOnce(&mut T)) -> Result<()> {
        let mut row = self.get(index)?;
        change(&mut row);
        self.set(index, &row)
    }

    pub fn iter(&self) -> impl Iterator<Item = Result<T>> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Binary search: returns the index of the first row for which `is_before` is false.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> Result<u64> {
        let mut low = 0;
        let mut high = self.len();
        while low < high {
            let middle = low + (high - low) / 2;
            if is_before(&self.get(middle)?) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }
}
