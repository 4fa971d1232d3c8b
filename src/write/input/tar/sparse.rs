//! Reads a sparse tar member, whose holes are left out of the tar and described by a map.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use crate::error::{Error, Result};
use crate::write::contents::content::{Content, PIECE_LEN};

/// The maximum number of data ranges in one member, which bounds the memory that a map takes.
const MAX_RANGES: usize = 1 << 20;

/// The ranges of a sparse file that hold data, in ascending order.
#[derive(Clone, Default)]
pub struct SparseMap {
    ranges: VecDeque<Range<u64>>,
    end: u64,
    data_len: u64,
}

impl SparseMap {
    pub fn push(&mut self, offset: u64, len: u64) -> Result<()> {
        let end = offset.checked_add(len).filter(|_| offset >= self.end && self.ranges.len() < MAX_RANGES);
        self.end = end
            .ok_or_else(|| Error::invalid("the tar is damaged: a sparse map is out of order or too long"))?;
        self.data_len += len;
        self.ranges.push_back(offset..self.end);
        Ok(())
    }

    /// Checks the map against the file's length and the data that follows.
    pub fn check(&self, len: u64, data_len: u64) -> Result<()> {
        if self.end > len || self.data_len != data_len || i64::try_from(len).is_err() {
            return Err(Error::invalid("the tar is damaged: a sparse map disagrees with its member's size"));
        }
        Ok(())
    }
}

/// Reads a sparse file's contents, with zeros in place of its holes.
pub struct SparseReader<R> {
    data: R,
    ranges: VecDeque<Range<u64>>,
    at: u64,
    len: u64,
}

impl<R> SparseReader<R> {
    pub fn new(data: R, map: SparseMap, len: u64) -> SparseReader<R> {
        SparseReader { data, ranges: map.ranges, at: 0, len }
    }

    /// Returns the next range of data, or an empty range at the end of the file if there is none.
    fn next_data(&mut self) -> Range<u64> {
        while self.ranges.pop_front_if(|range| range.end <= self.at || range.is_empty()).is_some() {}
        self.ranges.front().map_or(self.len..self.len, |range| range.start.max(self.at)..range.end)
    }
}

impl<R: Read> Read for SparseReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let data = self.next_data();
        let in_hole = self.at < data.start;
        let remaining = if in_hole { data.start } else { data.end } - self.at;
        let mut len = remaining.min(buffer.len() as u64) as usize;
        if in_hole {
            buffer[..len].fill(0);
        } else {
            len = self.data.read(&mut buffer[..len])?;
        }
        self.at += len as u64;
        Ok(len)
    }
}

impl<R: Read> Content for SparseReader<R> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        let zeros = (self.next_data().start - self.at) / PIECE_LEN as u64 * PIECE_LEN as u64;
        self.at += zeros;
        Ok(zeros)
    }
}
