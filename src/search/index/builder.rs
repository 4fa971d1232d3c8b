//! Makes pages of filters from text that comes in order.

use std::sync::Mutex;

use super::grams::{REACH, UNIT};
use super::group::{Filter, Group, Seen};
use super::page::{MAX_FILTERS, Page};
use crate::util::parallel::{self, lock};

/// The text that each thread is given at a time, and about the memory that it then takes.
const BATCH: usize = 2 << 20;
const THREAD_MEMORY: usize = 4 * BATCH;
/// A group has a unit for each so much text before it, and at most so many. What passes of long groups lies in few
/// regions, and so needs few dictionaries; but in a short text, one would be much of it.
const TEXT_FOR_UNIT: u64 = 8 << 20;
const MOST_UNITS: u64 = 8;
/// No group takes more filters than this for each of its units.
const MOST_SHARES: usize = 3;
/// A shorter run of zeros is filtered as any text is. A longer one ends the page, and gets no filter.
pub const LONG_HOLE: u64 = 4 << 20;
/// A unit with less new text than this gets no filter, since the filter would be about as large as that text
/// is when compressed.
pub const MIN_NEW_IN_UNIT: usize = 8 << 10;

pub struct Builder {
    threads: usize,
    /// The filters of the page in hand, and the text after their groups, which starts at `start`.
    filters: Vec<Filter>,
    text: Vec<u8>,
    start: u64,
    /// The bytes of new text in the incomplete unit at the end of `text`.
    new_in_unit: usize,
    page_len: usize,
    /// Each unit earns a filter. What repetitive text does not need is left for later groups.
    credit: usize,
    seen: Mutex<Vec<Seen>>,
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
            new_in_unit: 0,
            page_len: MAX_FILTERS,
            credit: 0,
            seen: Mutex::default(),
            pages: Vec::new(),
        }
    }

    /// The same, with pages small enough for a low bound on memory.
    pub fn within(memory: usize, threads: usize) -> Builder {
        let page_len = (memory / 4 / size_of::<Filter>()).min(MAX_FILTERS);
        Builder { page_len, ..Builder::new(threads.min(memory / 2 / THREAD_MEMORY).max(1)) }
    }

    /// Takes the text at `start`. Where that does not go on from the last, a new page begins.
    pub fn write(&mut self, start: u64, text: &[u8]) {
        if !self.is_open_at(start) {
            self.end_page();
        }
        self.add(start, text, true);
    }

    /// Adds text that needs no filter, because it repeats earlier text or belongs to no file. It is used only
    /// to complete a unit that has new text.
    pub fn write_padding(&mut self, start: u64, text: &[u8]) {
        if self.is_open_at(start) {
            self.add(start, text, false);
        }
    }

    /// Returns whether text at `start` would continue the current page.
    pub fn is_open_at(&self, start: u64) -> bool {
        !self.text.is_empty() && start == self.start + self.text.len() as u64
    }

    fn add(&mut self, mut start: u64, mut text: &[u8], is_new: bool) {
        while !text.is_empty() && (is_new || !self.text.is_empty()) {
            if self.text.is_empty() {
                self.start = start;
            }
            let len = text.len().min(UNIT - self.text.len() % UNIT);
            self.text.extend_from_slice(&text[..len]);
            text = &text[len..];
            start += len as u64;
            self.new_in_unit += if is_new { len } else { 0 };
            let completes_unit = self.text.len().is_multiple_of(UNIT);
            if completes_unit && std::mem::take(&mut self.new_in_unit) < MIN_NEW_IN_UNIT {
                // The unit is left out, except as the reach of the unit before it.
                self.text.truncate(self.text.len() - UNIT + REACH);
                self.end_page();
            } else if self.text.len() >= self.threads * BATCH + REACH {
                self.filter_groups(false);
            }
        }
    }

    pub fn write_zeros(&mut self, start: u64, len: u64) {
        if len < LONG_HOLE {
            self.write(start, &vec![0; len as usize]);
        }
    }

    /// Completes the page in hand. What is left of the text, less than a unit and the reach, gets no filter.
    pub fn end_page(&mut self) {
        self.filter_groups(true);
        self.close();
        self.text.clear();
        self.new_in_unit = 0;
    }

    /// The whole groups that the text starts with, and at its end a shorter one.
    fn groups(&self, is_end: bool) -> Vec<Group> {
        let (mut texts, mut at) = (Vec::new(), 0);
        loop {
            let wanted = ((self.start + at as u64) / TEXT_FOR_UNIT).clamp(1, MOST_UNITS) as usize;
            let units = wanted.min((self.text.len() - at).saturating_sub(REACH) / UNIT);
            if units == 0 || (units < wanted && !is_end) {
                break;
            }
            texts.push(&self.text[at..][..units * UNIT + REACH]);
            at += units * UNIT;
        }
        parallel::map(self.threads, texts.into_iter(), |(), text| {
            let mut seen = lock(&self.seen).pop().unwrap_or_default();
            let group = Group::new(text, &mut seen);
            lock(&self.seen).push(seen);
            group
        })
    }

    fn filter_groups(&mut self, is_end: bool) {
        let (mut orders, mut end) = (Vec::new(), self.start);
        for group in self.groups(is_end) {
            self.credit += group.units();
            let count = group.wanted_filters().min(MOST_SHARES * group.units()).min(self.credit);
            self.credit -= count;
            end += (group.units() * UNIT) as u64;
            orders.push((group, count, end));
        }
        self.text.drain(..(end - self.start) as usize);
        let make = |(): &mut (), (group, count, end): (Group, usize, u64)| (group.filters(count, end), end);
        for (filters, end) in parallel::map(self.threads, orders.into_iter(), make) {
            if self.filters.len() + filters.len() > self.page_len {
                self.close();
            }
            self.filters.extend(filters);
            self.start = end;
        }
    }

    fn close(&mut self) {
        if !self.filters.is_empty() {
            self.pages.push(Page::new(self.start, &self.filters));
            self.filters.clear();
        }
    }
}
