//! Keeps the most recent large responses in an unlinked temporary file.
//!
//! A sequential reader seeks backwards for each duplicate and back-reference. Without this file, each of
//! those seeks would wait for a round trip to the server.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use crate::error::Result;
use crate::util::parallel::lock;

/// Shorter responses come from seeks, not from sequential reading, and are not kept.
const MIN_RESPONSE_LEN: usize = 128 << 10;
/// The file is a ring buffer of this length.
const CAPACITY: u64 = 256 << 20;

#[derive(Default)]
struct Ring {
    file: Option<File>,
    /// The process that created the file. A forked child creates its own.
    process: u32,
    /// Maps the start of each response to its end and its offset in the file.
    responses: BTreeMap<u64, (u64, u64)>,
    /// The start and the file offset of each response, oldest first.
    by_age: VecDeque<(u64, u64)>,
    /// The file offset for the next response.
    next: u64,
}

/// The most recent 256 MiB of large responses for one archive.
#[derive(Default)]
pub struct RecentResponses(Mutex<Ring>);

impl RecentResponses {
    /// Returns the bytes of `range` from the file if it has all of them, and otherwise from `fetch`.
    pub fn get(&self, range: Range<u64>, fetch: impl Fn(Range<u64>) -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        if let Some(bytes) = lock(&self.0).read(range.clone()) {
            return Ok(bytes);
        }
        let bytes = fetch(range.clone())?;
        if bytes.len() >= MIN_RESPONSE_LEN {
            let mut ring = lock(&self.0);
            if let Err(error) = ring.write(range, &bytes, CAPACITY) {
                log::debug!("a temporary file: {error}");
                *ring = Ring::default();
            }
        }
        Ok(bytes)
    }

    /// Drops the responses that overlap `range`.
    pub fn forget(&self, range: Range<u64>) {
        lock(&self.0).responses.retain(|&start, &mut (end, _)| end <= range.start || range.end <= start);
    }
}

impl Ring {
    fn read(&self, Range { mut start, end }: Range<u64>) -> Option<Vec<u8>> {
        let file = self.file.as_ref().filter(|_| self.process == std::process::id())?;
        let mut bytes = Vec::new();
        while start < end {
            let (first, &(last, file_offset)) =
                self.responses.range(..=start).next_back().filter(|response| response.1.0 > start)?;
            let known = bytes.len();
            bytes.resize(known + (last.min(end) - start) as usize, 0);
            file.read_exact_at(&mut bytes[known..], file_offset + (start - first)).ok()?;
            start = last;
        }
        Some(bytes)
    }

    fn write(&mut self, range: Range<u64>, bytes: &[u8], capacity: u64) -> io::Result<()> {
        if self.process != std::process::id() {
            *self =
                Ring { file: Some(tempfile::tempfile()?), process: std::process::id(), ..Ring::default() };
        }
        let len = bytes.len() as u64;
        if self.next + len > capacity {
            self.drop_oldest(self.next..capacity);
            self.next = 0;
        }
        self.drop_oldest(self.next..self.next + len);
        if let Some(file) = &self.file {
            file.write_all_at(bytes, self.next)?;
        }
        self.responses.insert(range.start, (range.end, self.next));
        self.by_age.push_back((range.start, self.next));
        self.next += len;
        Ok(())
    }

    /// Drops the oldest responses for as long as they start in this range of the file.
    fn drop_oldest(&mut self, file_offsets: Range<u64>) {
        while let Some((start, _)) = self.by_age.pop_front_if(|oldest| file_offsets.contains(&oldest.1)) {
            self.responses.remove(&start);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ring_gives_the_right_bytes_or_none() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut file = vec![0; 3000];
        let mut ring = Ring::default();
        let mut found = 0;
        rng.fill(&mut file);
        for _ in 0..5000 {
            let start = rng.usize(..2800);
            let end = start + rng.usize(1..200);
            let write = rng.bool();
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
