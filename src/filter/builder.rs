//! Makes pages of filters from text that comes in order.

use super::grams::{GROUP, REACH};
use super::group::{Filter, Workspace};
use super::page::{MAX_GROUPS, Page};
use crate::parallel;

/// Each thread is given so many groups at a time.
const BATCH: usize = 16;
/// A shorter run of zeros is filtered as any text is. A longer one ends the page, and gets no filter.
pub const LONG_HOLE: u64 = 4 << 20;

pub struct Builder {
    threads: usize,
    /// The filters of the page in hand, and the text after their groups, which starts at `start`.
    filters: Vec<Filter>,
    text: Vec<u8>,
    start: u64,
    page_len: usize,
    /// The pages that are complete, for the caller to take.
    pub pages: Vec<Page>,
}

impl Builder {
    pub fn new(threads: usize) -> Builder {
        Builder {
            threads,
            filters: Vec::new(),
            text: Vec::new(),
            start: 0,
            page_len: MAX_GROUPS,
            pages: Vec::new(),
        }
    }

    /// The same, with pages small enough for a low bound on memory.
    pub fn within(memory: usize, threads: usize) -> Builder {
        let page_len = (memory / 4 / size_of::<Filter>()).clamp(1, MAX_GROUPS);
        Builder { page_len, ..Builder::new(threads.min(memory / 2 / (BATCH * GROUP)).max(1)) }
    }

    /// Takes the text at `start`. Where that does not go on from the last, a new page begins.
    pub fn write(&mut self, start: u64, text: &[u8]) {
        if start != self.start + self.text.len() as u64 {
            self.end_page();
            self.start = start;
        }
        for piece in text.chunks(GROUP) {
            self.text.extend_from_slice(piece);
            if self.text.len() >= self.threads * BATCH * GROUP + REACH {
                self.filter_groups();
            }
        }
    }

    pub fn write_zeros(&mut self, start: u64, len: u64) {
        if len < LONG_HOLE {
            self.write(start, &vec![0; len as usize]);
        }
    }

    /// Completes the page in hand. What is left of the text, less than a group and its reach, gets no filter.
    pub fn end_page(&mut self) {
        self.filter_groups();
        self.close();
        self.text.clear();
    }

    fn filter_groups(&mut self) {
        let (groups, text, start) = (self.text.len().saturating_sub(REACH) / GROUP, &self.text, self.start);
        let filters = parallel::map(self.threads, 0..groups, |workspace: &mut Workspace, group| {
            workspace.filter(&text[group * GROUP..][..GROUP + REACH], start + (group * GROUP) as u64)
        });
        self.text.drain(..groups * GROUP);
        for filter in filters {
            self.filters.push(filter);
            self.start += GROUP as u64;
            if self.filters.len() == self.page_len {
                self.close();
            }
        }
    }

    fn close(&mut self) {
        if !self.filters.is_empty() {
            self.pages.push(Page::new(self.start - (self.filters.len() * GROUP) as u64, &self.filters));
            self.filters.clear();
        }
    }
}
