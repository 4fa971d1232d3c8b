//! A sparse member: its map, and its bytes with the holes put back.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use crate::error::{Error, Result};
use crate::write::contents::content::{Content, PIECE};

/// The most stretches of data in one member.
const MAX_REGIONS: usize = 1 << 20;

/// Where a file's data lies.
#[derive(Clone, Default)]
pub struct Map {
    regions: VecDeque<Range<u64>>,
    end: u64,
    data_len: u64,
}

impl Map {
    pub fn push(&mut self, offset: u64, len: u64) -> Result<()> {
        let end = offset.checked_add(len).filter(|_| offset >= self.end && self.regions.len() < MAX_REGIONS);
        self.end = end
            .ok_or_else(|| Error::invalid("the tar is damaged: a sparse map is out of order or too long"))?;
        self.data_len += len;
        self.regions.push_back(offset..self.end);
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

pub struct Expanded<R> {
    data: R,
    regions: VecDeque<Range<u64>>,
    at: u64,
    len: u64,
}

impl<R> Expanded<R> {
    pub fn new(data: R, map: Map, len: u64) -> Expanded<R> {
        Expanded { data, regions: map.regions, at: 0, len }
    }

    /// The data that comes next; an empty range at the file's end if there is none.
    fn next_data(&mut self) -> Range<u64> {
        while self.regions.pop_front_if(|region| region.end <= self.at || region.is_empty()).is_some() {}
        self.regions.front().map_or(self.len..self.len, |region| region.start.max(self.at)..region.end)
    }
}

impl<R: Read> Read for Expanded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let data = self.next_data();
        let in_hole = self.at < data.start;
        let room = if in_hole { data.start } else { data.end } - self.at;
        let mut len = room.min(buffer.len() as u64) as usize;
        if in_hole {
            buffer[..len].fill(0);
        } else {
            len = self.data.read(&mut buffer[..len])?;
        }
        self.at += len as u64;
        Ok(len)
    }
}

impl<R: Read> Content for Expanded<R> {
    fn skip_zeros(&mut self) -> io::Result<u64> {
        let zeros = (self.next_data().start - self.at) / PIECE as u64 * PIECE as u64;
        self.at += zeros;
        Ok(zeros)
    }
}
