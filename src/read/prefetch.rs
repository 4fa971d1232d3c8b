//! Tells the source which frames are about to be read, so that it can fetch them concurrently.

use std::ops::Range;

use hashbrown::HashSet;

use super::archive::Archive;
use super::index::BlockRef;
use crate::format::frame::Place;
use crate::source::bytes::ReadAhead;

/// One call prefetches about this many bytes at most.
const MAX_BYTES: u64 = 16 << 20;
/// Each frame counts as at least this many bytes, which bounds the number of requests.
const MIN_FRAME_BYTES: u64 = 16 << 10;
/// A sequential reader that has not said how far it will go is led by this many times what it has read.
pub const LEAD_FACTOR: u64 = 4;
/// A gap of at most this many bytes, as for a small file that is not wanted, does not end a sequential run.
pub const MAX_SKIP: u64 = 64 << 10;

impl Archive {
    /// Prefetches all the entry pages and block pages of a remote archive, as for a walk over all its files.
    pub(crate) fn prefetch_index(&self) {
        if self.source().is_remote() {
            let entries = self.index().tiers.iter().flat_map(|tier| &tier.entries.pages).map(|page| page.0);
            let blocks = self.contents().block_pages.iter().map(|page| page.0);
            self.source().prefetch(&entries.chain(blocks).collect::<Vec<_>>());
        }
    }

    /// Prefetches the blocks of these ranges of the text, which are sorted by their starts, and any of their
    /// dictionaries that are not loaded. It stops at 16 MiB, and returns the number of ranges that it has
    /// taken. Errors are left for the reads to report.
    pub(crate) fn prefetch_text(&self, ranges: impl IntoIterator<Item = Range<u64>>) -> usize {
        let mut places = Vec::<Place>::new();
        let mut dictionaries = HashSet::<u32>::new();
        let mut count = 0;
        let mut bytes = 0;
        let mut at = 0;
        for range in ranges {
            if bytes >= MAX_BYTES {
                break;
            }
            count += 1;
            at = range.start.max(at);
            while at < range.end
                && bytes < MAX_BYTES
                && let Ok(block) = self.block_at(at)
            {
                let dictionary = block.row.head.dictionary;
                let needed = [self.dictionary_header(dictionary).base.unwrap_or(0), dictionary].into_iter();
                let missing =
                    needed.filter(|&number| dictionaries.insert(number) && !self.has_loaded(number));
                let stored = missing.map(|number| self.contents().dictionaries[number as usize - 1].place);
                for place in stored.chain([block.row.place]) {
                    bytes += MIN_FRAME_BYTES.max(place.len.into());
                    places.push(place);
                }
                at = block.row.head.end();
            }
        }
        self.source().prefetch(&places);
        count
    }
}

/// Keeps the source ahead of a reader that goes through the text in order.
#[derive(Default)]
pub struct Prefetcher {
    read_ahead: ReadAhead,
    /// The dictionary of the last block.
    dictionary: u32,
}

impl Prefetcher {
    /// Says that the reader has reached `block`, and is expected to read up to offset `end` of the text.
    pub fn advance(&mut self, archive: &Archive, block: &BlockRef, end: u64) {
        let head = &block.row.head;
        let end = end.min(archive.text_len());
        // The first dictionary lies before the run. Later ones lie between its blocks, and come with them.
        let is_new = std::mem::replace(&mut self.dictionary, head.dictionary) != head.dictionary;
        if is_new && archive.source().is_remote() && !archive.has_loaded(head.dictionary) {
            archive.prefetch_text(std::iter::once(head.start..end));
        }
        if end > head.end()
            && let Ok(last) = archive.block_at(end - 1)
        {
            self.read_ahead.advance(archive.source(), block.row.place.offset..last.row.place.end());
        }
    }
}

/// Prefetches from a server for a command that hands its work to threads as tasks, in storage order.
#[derive(Default)]
pub struct TaskPrefetcher {
    prefetcher: Prefetcher,
    /// The latest range of the text that the tasks have covered without a gap.
    run: Range<u64>,
}

impl TaskPrefetcher {
    /// Prefetches the sorted `ranges` of a new task. Only a few tasks are queued at a time, which is too few
    /// to hide the latency of a server, so it also prefetches beyond a run that spans several tasks.
    pub fn add_task(&mut self, archive: &Archive, ranges: Vec<Range<u64>>) {
        if !archive.source().is_remote() || ranges.is_empty() {
            return;
        }
        let earlier = self.run.clone();
        for range in &ranges {
            if !(self.run.start..=self.run.end.saturating_add(MAX_SKIP)).contains(&range.start) {
                self.run = range.start..range.start;
            }
            self.run.end = self.run.end.max(range.end);
        }
        archive.prefetch_text(ranges);
        if self.run.start == earlier.start
            && let Ok(next) = archive.block_at(self.run.end)
        {
            let lead = (earlier.end - earlier.start).saturating_mul(LEAD_FACTOR);
            self.prefetcher.advance(archive, &next, self.run.end.saturating_add(lead));
        }
    }
}
