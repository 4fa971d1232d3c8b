//! Keeps the long answers that have gone by in an unnamed temporary file.
//!
//! A reader that goes in order turns back for each duplicate and copy, and would wait a round trip each time.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use crate::error::Result;
use crate::util::parallel::lock;

const SHORTEST: usize = 128 << 10;
/// The file is a ring of this length.
const ROOM: u64 = 256 << 20;

#[derive(Default)]
struct Ring {
    file: Option<File>,
    /// The process that made the file. A forked one makes its own.
    process: u32,
    /// For each answer's start: its end, and where it lies in the file.
    answers: BTreeMap<u64, (u64, u64)>,
    /// Their starts and places, the oldest first.
    by_age: VecDeque<(u64, u64)>,
    next: u64,
}

#[derive(Default)]
pub struct Passed(Mutex<Ring>);

impl Passed {
    pub fn get(&self, range: Range<u64>, fetch: impl Fn(Range<u64>) -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        if let Some(bytes) = lock(&self.0).read(range.clone()) {
            return Ok(bytes);
        }
        let bytes = fetch(range.clone())?;
        if bytes.len() >= SHORTEST {
            let mut ring = lock(&self.0);
            if let Err(error) = ring.write(range, &bytes, ROOM) {
                log::debug!("a temporary file: {error}");
                *ring = Ring::default();
            }
        }
        Ok(bytes)
    }

    /// Drops the responses that overlap `range`.
    pub fn forget(&self, range: Range<u64>) {
        lock(&self.0).answers.retain(|&start, &mut (end, _)| end <= range.start || range.end <= start);
    }
}

impl Ring {
    fn read(&self, Range { mut start, end }: Range<u64>) -> Option<Vec<u8>> {
        let (file, mut bytes) =
            (self.file.as_ref().filter(|_| self.process == std::process::id())?, Vec::new());
        while start < end {
            let (first, &(last, place)) =
                self.answers.range(..=start).next_back().filter(|answer| answer.1.0 > start)?;
            let known = bytes.len();
            bytes.resize(known + (last.min(end) - start) as usize, 0);
            file.read_exact_at(&mut bytes[known..], place + (start - first)).ok()?;
            start = last;
        }
        Some(bytes)
    }

    fn write(&mut self, range: Range<u64>, bytes: &[u8], room: u64) -> io::Result<()> {
        if self.process != std::process::id() {
            *self =
                Ring { file: Some(tempfile::tempfile()?), process: std::process::id(), ..Ring::default() };
        }
        let len = bytes.len() as u64;
        if self.next + len > room {
            self.drop_oldest(self.next..room);
            self.next = 0;
        }
        self.drop_oldest(self.next..self.next + len);
        if let Some(file) = &self.file {
            file.write_all_at(bytes, self.next)?;
        }
        self.answers.insert(range.start, (range.end, self.next));
        self.by_age.push_back((range.start, self.next));
        self.next += len;
        Ok(())
    }

    fn drop_oldest(&mut self, places: Range<u64>) {
        while let Some((start, _)) = self.by_age.pop_front_if(|oldest| places.contains(&oldest.1)) {
            self.answers.remove(&start);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ring_gives_the_right_bytes_or_none() {
        let (mut rng, mut file, mut ring, mut found) =
            (fastrand::Rng::with_seed(1), vec![0; 3000], Ring::default(), 0);
        rng.fill(&mut file);
        for _ in 0..5000 {
            let start = rng.usize(..2800);
            let (end, write) = (start + rng.usize(1..200), rng.bool());
            let range = start as u64..end as u64;
            if write {
                ring.write(range.clone(), &file[start..end], 1500).unwrap();
                assert!(ring.next <= 1500);
            }
            let read = ring.read(range);
            assert!(read.as_ref().map_or(!write, |bytes| bytes[..] == file[start..end]));
            found += usize::from(read.is_some() && !write);
        }
        assert!(found > 100);
    }
}
