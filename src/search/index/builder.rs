//! Builds pages of filters from text that arrives in storage order.

use std::sync::Mutex;

use super::grams::{REACH, UNIT};
use super::group::{Filter, Group, KeySet};
use super::page::{MAX_FILTERS, Page};
use crate::util::parallel::{self, lock};

/// The text that each thread is given at a time.
const BATCH: usize = 2 << 20;
/// About the memory that a thread needs for one batch.
const THREAD_MEMORY: usize = 4 * BATCH;
/// A group has one unit for each 8 MiB of text before it, from 1 to 8 units. With long groups, the text that
/// a search has to read lies in few regions, so it needs few dictionaries. In a short text, however, one long
/// group would be a large part of the whole.
const TEXT_PER_UNIT: u64 = 8 << 20;
const MAX_GROUP_UNITS: u64 = 8;
/// The most filters that a group may have for each of its units.
const MAX_FILTERS_PER_UNIT: usize = 3;
/// A hole of at least this length ends the page and gets no filter. A shorter one is treated as text.
pub const LONG_HOLE: u64 = 4 << 20;
/// A unit with less new text than this gets no filter, since the filter would be about as large as that text
/// is when compressed.
pub const MIN_NEW_IN_UNIT: usize = 8 << 10;

/// Turns text into pages of filters. The result does not depend on the number of threads, or on how the text
/// is split into calls.
pub struct IndexBuilder {
    threads: usize,
    /// The filters of the current page.
    filters: Vec<Filter>,
    /// The text after the groups of those filters.
    text: Vec<u8>,
    /// Where `text` starts in the archive's text.
    start: u64,
    /// The bytes of new text in the incomplete unit at the end of `text`.
    new_in_unit: usize,
    /// The most filters in a page.
    page_len: usize,
    /// The filters that may still be spent. Each unit adds one, and what repetitive text does not need is
    /// left for later groups.
    credit: usize,
    /// Working memory that no thread is using at the moment.
    spare_sets: Mutex<Vec<KeySet>>,
    /// The pages that are complete, for the caller to take.
    pub pages: Vec<Page>,
}

impl IndexBuilder {
    pub fn new(threads: usize) -> IndexBuilder {
        IndexBuilder {
            threads,
            filters: Vec::new(),
            text: Vec::new(),
            start: 0,
            new_in_unit: 0,
            page_len: MAX_FILTERS,
            credit: 0,
            spare_sets: Mutex::default(),
            pages: Vec::new(),
        }
    }

    /// Creates a builder that takes about `memory` bytes at most: a quarter for the current page, a quarter
    /// for its transposed copy, and half for the threads.
    pub fn with_memory(memory: usize, threads: usize) -> IndexBuilder {
        let page_len = (memory / 4 / size_of::<Filter>()).min(MAX_FILTERS);
        IndexBuilder { page_len, ..IndexBuilder::new(threads.min(memory / 2 / THREAD_MEMORY).max(1)) }
    }

    /// Adds new text that lies at `start`. If it does not continue the last text, a new page begins.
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

    /// Adds a hole of `len` bytes that lies at `start`.
    pub fn write_zeros(&mut self, start: u64, len: u64) {
        if len < LONG_HOLE {
            self.write(start, &vec![0; len as usize]);
        }
    }

    /// Completes the current page. The text that is left, which is shorter than a unit plus the reach, gets
    /// no filter.
    pub fn end_page(&mut self) {
        self.filter_groups(true);
        self.close();
        self.text.clear();
        self.new_in_unit = 0;
    }

    /// Collects the n-grams of all complete groups in `text`. If `is_end` is set, the last may have fewer
    /// units.
    fn groups(&self, is_end: bool) -> Vec<Group> {
        let mut texts = Vec::new();
        let mut at = 0;
        loop {
            let wanted = ((self.start + at as u64) / TEXT_PER_UNIT).clamp(1, MAX_GROUP_UNITS) as usize;
            let units = wanted.min((self.text.len() - at).saturating_sub(REACH) / UNIT);
            if units == 0 || (units < wanted && !is_end) {
                break;
            }
            texts.push(&self.text[at..][..units * UNIT + REACH]);
            at += units * UNIT;
        }
        parallel::map(self.threads, texts.into_iter(), |(), text| {
            let mut seen = lock(&self.spare_sets).pop().unwrap_or_default();
            let group = Group::new(text, &mut seen);
            lock(&self.spare_sets).push(seen);
            group
        })
    }

    /// Turns the complete groups in `text` into filters, and removes their text.
    fn filter_groups(&mut self, is_end: bool) {
        let mut jobs = Vec::new();
        let mut end = self.start;
        for group in self.groups(is_end) {
            self.credit += group.units();
            let count = group.wanted_filters().min(MAX_FILTERS_PER_UNIT * group.units()).min(self.credit);
            self.credit -= count;
            end += (group.units() * UNIT) as u64;
            jobs.push((group, count, end));
        }
        self.text.drain(..(end - self.start) as usize);
        let make = |(): &mut (), (group, count, end): (Group, usize, u64)| (group.filters(count, end), end);
        for (filters, end) in parallel::map(self.threads, jobs.into_iter(), make) {
            if self.filters.len() + filters.len() > self.page_len {
                self.close();
            }
            self.filters.extend(filters);
            self.start = end;
        }
    }

    /// Moves the current filters, if there are any, into a completed page.
    fn close(&mut self) {
        if !self.filters.is_empty() {
            self.pages.push(Page::new(self.start, &self.filters));
            self.filters.clear();
        }
    }
}
