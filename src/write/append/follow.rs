//! Compares a new file with one that the archive holds, for as long as they agree. That much of a
//! log that has grown, under any name, is then stored as copies.

use std::ops::Range;

use crate::format::record::Extent;
use crate::read::Archive;
use crate::read::reader::Reader;
use crate::write::pipeline::Source;

/// Following gains too little for files that agree on less.
pub const MIN_SHARED: usize = 16 << 10;

/// Damage to the old file ends the following, as a difference does.
pub struct Follower {
    archive: Archive,
    reader: Reader,
    /// What is left of the old file.
    rest: Range<u64>,
    old: Vec<u8>,
}

impl Follower {
    /// Follows the one of `candidates` that agrees with most of `head`, and of those the longest.
    pub fn best(archive: &Archive, candidates: &[Extent], head: &[u8]) -> Option<Follower> {
        let mut follower =
            Follower { archive: archive.clone(), reader: Reader::default(), rest: 0..0, old: Vec::new() };
        let head = &head[..head.len().min(16 * MIN_SHARED)];
        let mut shared = |extent: &Extent| {
            follower.rest = extent.range();
            (follower.agreeing(head), extent.len, extent.start)
        };
        let (shared, len, start) =
            candidates.iter().filter(|extent| extent.len >= MIN_SHARED as u64).map(&mut shared).max()?;
        (shared >= MIN_SHARED).then(|| Follower { rest: start..start + len, ..follower })
    }

    /// How many of `bytes` are the old file's next.
    fn agreeing(&mut self, bytes: &[u8]) -> usize {
        self.old.resize((self.rest.end - self.rest.start).min(bytes.len() as u64) as usize, 0);
        match self.reader.read(&self.archive, self.rest.start, &mut self.old) {
            Ok(()) if bytes.starts_with(&self.old) => self.old.len(),
            Ok(()) => self.old.iter().zip(bytes).take_while(|(old, new)| old == new).count(),
            Err(_) => 0,
        }
    }

    /// Passes over some of the new file's next `bytes`. Returns how many, and where they can be copied
    /// from if anywhere. `None` means that the files have parted.
    pub fn next(&mut self, bytes: &[u8]) -> Option<(usize, Option<Source>)> {
        if self.rest.is_empty() {
            return None;
        }
        let (source, run) = self.reader.source_of(&self.archive, self.rest.start).ok()?;
        let len = self.agreeing(&bytes[..run.min(bytes.len() as u64) as usize]);
        self.rest.start += len as u64;
        (len > 0).then_some((len, source.map(|(offset, block)| Source { offset, block })))
    }

    /// Passes over a hole in the new file.
    pub fn skip(&mut self, len: u64) {
        self.rest.start = self.rest.start.saturating_add(len).min(self.rest.end);
    }
}
