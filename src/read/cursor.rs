//! The cursor: reads the text in order.
//!
//! It decodes whole blocks, holds the expansion of the layer that it is in, and prefetches from the source.
//! Those pay only on a run of some length, so each has a threshold. The length of a run is what the cursor
//! has read since the last seek, plus what the caller has said it will read. A read just after a seek
//! therefore costs what it would with a range reader.
//!
//! Blocks that have back-references are decoded several at a time, into a *window*. Their back-references are
//! resolved together in storage order, so scattered targets cost about what sorted ones do.

use std::ops::Range;

use super::archive::Archive;
use super::assemble::BlockText;
use super::back_references::Unresolved;
use super::dictionaries::Expand;
use super::index::BlockRef;
use super::open_block::HeldDictionary;
use super::prefetch::{LEAD_FACTOR, MAX_SKIP, Prefetcher};
use super::range_reader::RangeReader;
use crate::codec::decode::block::{MAX_WHOLE_LEN, is_worth_decoding_whole};
use crate::codec::head::Coding;
use crate::error::{Error, Result, Within, tolerate};

/// A cursor expands the layer on a run of this length, which is likely to go on through much of its region.
const EXPAND_AFTER: u64 = 512 << 10;
/// A window takes no more blocks once it has this many bytes.
const MAX_WINDOW: u64 = 8 << 20;
/// The targets of this many back-references are prefetched at a time.
const TARGETS_AT_ONCE: usize = 64;

/// Decoded text of one or more consecutive blocks.
#[derive(Default)]
struct Window {
    range: Range<u64>,
    /// The text, and after it whatever earlier windows left there.
    bytes: Vec<u8>,
    /// The ranges of the back-references that could not be resolved, in order, and their errors.
    failures: Vec<(Range<u64>, Error)>,
    /// The length of the run when the window was last read.
    run: u64,
}

impl Window {
    fn reset(&mut self, start: u64) {
        self.range = start..start;
        self.failures.clear();
    }

    fn text(&self, range: Range<u64>) -> &[u8] {
        &self.bytes[(range.start - self.range.start) as usize..(range.end - self.range.start) as usize]
    }

    fn failures_in(&self, range: Range<u64>) -> impl Iterator<Item = &(Range<u64>, Error)> {
        let later = &self.failures[self.failures.partition_point(|failure| failure.0.end <= range.start)..];
        later.iter().take_while(move |failure| failure.0.start < range.end)
    }
}

/// A reader for sequential access. It starts afresh when it is given another archive.
#[derive(Default)]
pub struct Cursor {
    /// For short reads beside the run. Using it does not disturb the cursor.
    pub ranges: RangeReader,
    archive_id: u64,
    /// Where the last read ended.
    position: u64,
    /// The bytes read since the last seek.
    run: u64,
    /// The text that the caller has said it will read.
    planned: Range<u64>,
    window: Window,
    unresolved: Vec<Unresolved>,
    /// Successive windows resolve their back-references in opposite directions. If their dictionaries do not
    /// all fit the cache, the ones that were loaded last are then the first to be needed again.
    is_descending: bool,
    expanded: Option<HeldDictionary>,
    prefetcher: Prefetcher,
}

impl Archive {
    /// Runs `job` with this thread's cursor.
    pub(crate) fn with_cursor<R>(&self, job: impl FnOnce(&mut Cursor) -> R) -> R {
        let mut cursor = self.take_cursor();
        let result = job(&mut cursor);
        self.return_cursor(cursor);
        result
    }

    /// Takes this thread's idle cursor, or a new one. A file that starts where the last one ended thus
    /// continues its run, and shares its decoded block.
    pub(super) fn take_cursor(&self) -> Box<Cursor> {
        let mut cursor = self.idle_readers().cursors.take::<Cursor>();
        cursor.attach(self);
        cursor
    }

    pub(super) fn return_cursor(&self, mut cursor: Box<Cursor>) {
        cursor.planned = 0..0;
        cursor.ranges.current.release_dictionary();
        self.idle_readers().cursors.put(cursor);
    }
}

impl Cursor {
    /// Forgets what it knows of any other archive, and keeps its buffers.
    fn attach(&mut self, archive: &Archive) {
        if self.archive_id != archive.id() {
            let window = Window { bytes: std::mem::take(&mut self.window.bytes), ..Window::default() };
            let ranges = std::mem::take(&mut self.ranges);
            let planned = self.planned.clone();
            *self = Cursor { archive_id: archive.id(), ranges, window, planned, ..Cursor::default() };
        }
    }

    /// Declares that this range of the text will be read next, in order.
    pub fn plan(&mut self, range: Range<u64>) {
        self.planned = range;
    }

    /// Whether the text at `offset` is decoded, so that reading it is only a copy.
    pub fn has_decoded(&self, offset: u64) -> bool {
        self.window.range.contains(&offset)
    }

    /// Fills `out` with the text from `offset` on.
    pub fn read(&mut self, archive: &Archive, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            let len = self.read_some(archive, offset, out)?;
            offset += len as u64;
            out = &mut out[len..];
        }
        Ok(())
    }

    /// Fills the start of `out`, which is not empty, with the text from `offset` on. Returns how many bytes
    /// that is: at least one, and none beyond a damaged block.
    pub fn read_some(&mut self, archive: &Archive, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.move_to(archive, offset);
        if !self.has_decoded(offset) {
            let block = archive.block_at(offset)?;
            let head = block.row.head;
            let ahead = self.planned_from(offset).max(out.len() as u64);
            self.prepare(archive, &block, offset, ahead);
            let len = (head.end() - offset).min(out.len() as u64) as usize;
            let wanted = self.run.saturating_add(ahead.min(head.end() - offset));
            let is_whole = len as u64 == head.len;
            let needs_window = fits_window(&block)
                && is_worth_decoding_whole(wanted.min(head.len) as usize, head.len as usize)
                && (!is_whole || self.has_back_references(archive, &block)?);
            if !needs_window {
                self.ranges.read_in(archive, &block, offset - head.start, &mut out[..len])?;
                if is_whole {
                    self.window.reset(head.end());
                }
                return Ok(self.advance(len));
            }
            self.fill_window(archive, &block, offset, ahead)?;
        }
        let mut range = offset..self.window.range.end.min(offset + out.len() as u64);
        match self.window.failures_in(range.clone()).next() {
            Some((failed, error)) if failed.start <= offset => return Err(error.clone()),
            Some((failed, _)) => range.end = failed.start,
            None => {}
        }
        let text = self.window.text(range);
        out[..text.len()].copy_from_slice(text);
        Ok(self.advance(text.len()))
    }

    /// Decodes a block of any size into `text`, and checks it against its newline counts and its checksum. A
    /// back-reference that cannot be resolved is recorded as lost, and the first such error is returned.
    pub fn read_checked(
        &mut self,
        archive: &Archive,
        block: &BlockRef,
        text: &mut BlockText,
    ) -> Result<Option<Error>> {
        let head = block.row.head;
        let place = format_args!("block {}", block.number);
        self.move_to(archive, head.start);
        text.lost.clear();
        let mut failure = None;
        if !self.has_decoded(head.start) {
            let ahead = self.planned_from(head.start).max(head.len);
            self.prepare(archive, block, head.start, ahead);
            if self.has_back_references(archive, block)? {
                self.fill_window(archive, block, head.start, ahead)?;
            }
        }
        if self.has_decoded(head.start) {
            text.bytes.clear();
            text.bytes.extend_from_slice(self.window.text(head.range()));
            for (lost, error) in self.window.failures_in(head.range()) {
                text.bytes[(lost.start - head.start) as usize..(lost.end - head.start) as usize].fill(0);
                text.lost.push(lost.clone());
                failure.get_or_insert_with(|| error.clone().in_part(place));
            }
        } else {
            text.bytes.resize(if head.coding == Coding::Hole { 0 } else { head.len as usize }, 0);
            self.ranges.read_in(archive, block, 0, &mut text.bytes)?;
        }
        self.position = head.end();
        self.run += text.bytes.len() as u64;
        if failure.is_none() && head.coding != Coding::Hole {
            self.ranges.current.load_outline(archive, block)?;
            self.ranges.current.block.check_text(&text.bytes).in_part(place)?;
        }
        Ok(failure)
    }

    fn move_to(&mut self, archive: &Archive, offset: u64) {
        self.attach(archive);
        if offset.wrapping_sub(self.position) > MAX_SKIP {
            // A reader of files in order turns aside for each duplicate, and then returns to its run.
            let is_return = (self.window.range.start..=self.window.range.end).contains(&offset);
            self.run = if is_return { self.window.run } else { 0 };
        }
        self.position = offset;
    }

    fn advance(&mut self, len: usize) -> usize {
        self.position += len as u64;
        self.run = self.run.saturating_add(len as u64);
        if (self.window.range.start..=self.window.range.end).contains(&self.position) {
            self.window.run = self.run;
        }
        len
    }

    fn planned_from(&self, offset: u64) -> u64 {
        if self.planned.contains(&offset) { self.planned.end - offset } else { 0 }
    }

    /// Prefetches, and expands the block's layer if the run is long enough. `ahead` bytes are known to be
    /// wanted from `offset` on. Any error here is met again, and reported, when the block is read.
    fn prepare(&mut self, archive: &Archive, block: &BlockRef, offset: u64, ahead: u64) {
        // Only a run that began before the plan, as over several files, suggests that it goes on after it.
        let planned_so_far = if self.planned.contains(&offset) { offset - self.planned.start } else { 0 };
        let lead = ahead.max(self.run.saturating_sub(planned_so_far).saturating_mul(LEAD_FACTOR));
        self.prefetcher.advance(archive, block, offset.saturating_add(lead));
        let head = &block.row.head;
        if !head.coding.uses_phrases() {
            return;
        }
        let is_held = self.expanded.as_ref().is_some_and(|held| held.is(archive, head.dictionary));
        if !is_held && self.run.saturating_add(ahead) >= EXPAND_AFTER {
            // The last expansion is freed first, so that the next can reuse its memory.
            self.expanded = None;
            self.ranges.current.release_dictionary();
            let held = HeldDictionary::load(archive, head.dictionary, Expand::UnlessBusy);
            self.expanded = held.ok().filter(|held| !held.phrases.has_unexpanded_layer());
        }
        if let Some(held) = self.expanded.as_ref().filter(|held| held.is(archive, head.dictionary)) {
            self.ranges.current.offer_dictionary(held.clone());
        }
    }

    fn has_back_references(&mut self, archive: &Archive, block: &BlockRef) -> Result<bool> {
        self.ranges.current.load_outline(archive, block)?;
        Ok(!self.ranges.current.block.outline.back_references.is_empty())
    }

    /// Decodes `first` into the window, and the blocks after it for as long as they have back-references.
    fn fill_window(&mut self, archive: &Archive, first: &BlockRef, offset: u64, ahead: u64) -> Result<()> {
        // Without a plan, text that is decoded and never read stays in proportion to the text that was read.
        let reach = if self.planned.contains(&offset) { ahead } else { ahead.max(self.run) };
        let end = (offset + reach.min(MAX_WINDOW)).min(archive.text_len());
        self.window.reset(first.row.head.start);
        self.unresolved.clear();
        let mut has_back_references = self.append_to_window(archive, first)?;
        while has_back_references
            && self.window.range.end < end
            && let Ok(next) = archive.block_at(self.window.range.end)
            && fits_window(&next)
        {
            self.prepare(
                archive,
                &next,
                next.row.head.start,
                (offset + ahead).saturating_sub(next.row.head.start),
            );
            // A damaged block ends the window, and fails when the reader gets there.
            has_back_references = self.append_to_window(archive, &next).unwrap_or(false);
        }
        let resolved = self.resolve_window(archive);
        self.ranges.resolver.release_dictionary();
        resolved.inspect_err(|_| self.window.reset(0))
    }

    /// Appends a block's literal text, with gaps for its back-references. Returns whether it has any.
    fn append_to_window(&mut self, archive: &Archive, block: &BlockRef) -> Result<bool> {
        let window = &mut self.window;
        let start = (window.range.end - window.range.start) as usize;
        let end = start + block.row.head.len as usize;
        if window.bytes.len() < end {
            window.bytes.resize(end, 0);
        }
        let known = self.unresolved.len();
        let read =
            self.ranges.read_literals(archive, block, 0, &mut window.bytes[start..end], &mut self.unresolved);
        read.inspect_err(|_| self.unresolved.truncate(known))?;
        for reference in &mut self.unresolved[known..] {
            reference.at += start;
        }
        window.range.end = block.row.head.end();
        Ok(self.unresolved.len() > known)
    }

    fn resolve_window(&mut self, archive: &Archive) -> Result<()> {
        let Window { range, bytes, failures, .. } = &mut self.window;
        self.unresolved.sort_unstable_by_key(|reference| reference.target);
        let mut batches: Vec<_> = self.unresolved.chunks(TARGETS_AT_ONCE).collect();
        self.is_descending = !self.is_descending;
        if self.is_descending {
            batches.reverse();
        }
        for batch in batches {
            if archive.source().is_remote() {
                archive.prefetch_text(batch.iter().map(Unresolved::target_range));
            }
            self.ranges.resolver.resolve(archive, batch, bytes, |reference, error| {
                let start = range.start + reference.at as u64;
                // Damage is local, but a source that fails would fail again for every other target.
                let damage = tolerate(Err::<(), _>(error))?;
                failures.extend(damage.err().map(|error| (start..start + reference.len as u64, error)));
                Ok(())
            })?;
        }
        failures.sort_unstable_by_key(|failure| failure.0.start);
        Ok(())
    }
}

fn fits_window(block: &BlockRef) -> bool {
    block.row.head.coding != Coding::Hole && block.row.head.len <= MAX_WHOLE_LEN as u64
}
