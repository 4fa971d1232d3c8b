//! Reads the text of an existing archive and passes it to a search index [`IndexBuilder`].

use std::io::Write;
use std::ops::Range;

use super::gaps::{self, MIN_FILTERED};
use crate::codec::head::Coding;
use crate::error::{Error, Result, Within, tolerate};
use crate::format::sink::Sink;
use crate::read::cursor::Cursor;
use crate::read::{Archive, BlockRef};
use crate::search::index::builder::IndexBuilder;
use crate::search::index::grams::REACH;
use crate::util::progress::{Progress, Stage};
use crate::util::ranges;

/// The most text that is read at once.
const READ_LEN: u64 = 1 << 20;
/// Progress is reported after this much text.
const PROGRESS_INTERVAL: u64 = 64 << 20;
/// The most progress reports for one range, which may be a hole of many terabytes.
const MAX_PROGRESS_REPORTS: u64 = 1024;

/// Returns the end of the text that was too short for a filter. An append indexes it with the new text.
///
/// If it cannot be read, the range is empty: damage to old text is no reason for an append to warn.
pub fn tail(archive: &Archive) -> Range<u64> {
    let end = archive.text_len();
    let covered = archive.filters().last().map_or(0, |page| page.shape.text().end);
    let start = covered.max(end.saturating_sub(MIN_FILTERED));
    let is_readable = Cursor::default().read(archive, start, &mut vec![0; (end - start) as usize]).is_ok();
    if is_readable { start..end } else { end..end }
}

/// Passes the text of archives to a [`IndexBuilder`], and the pages that it completes to a [`Sink`].
pub struct Indexer {
    pub builder: IndexBuilder,
    cursor: Cursor,
    buffer: Vec<u8>,
    progress: Progress,
    /// The first damage that was skipped. Text that cannot be read gets no filter.
    pub damage: Option<Error>,
}

impl Indexer {
    pub fn new(builder: IndexBuilder, progress: &Progress) -> Indexer {
        Indexer {
            builder,
            cursor: Cursor::default(),
            buffer: Vec::new(),
            progress: progress.clone(),
            damage: None,
        }
    }

    /// Indexes a range of an archive's text that lies at `start` in the sink's text. Blocks that only repeat
    /// earlier text get no filter.
    pub fn read<W: Write>(
        &mut self,
        archive: &Archive,
        range: Range<u64>,
        start: u64,
        sink: &mut Sink<W>,
    ) -> Result<()> {
        self.read_where(archive, range, start, sink, |block| Ok(!gaps::is_duplicate(archive, block)?))
    }

    /// Indexes a range of an archive's text that lies at `start` in the sink's text. Only the blocks for
    /// which `needs_filter` returns true count as new text.
    pub fn read_where<W: Write>(
        &mut self,
        archive: &Archive,
        range: Range<u64>,
        start: u64,
        sink: &mut Sink<W>,
        needs_filter: impl Fn(&BlockRef) -> Result<bool>,
    ) -> Result<()> {
        let mut at = range.start;
        self.cursor.plan(range.clone());
        while at < range.end {
            self.progress.check_cancelled()?;
            let block = archive.block_at(at).within(archive.name())?;
            let head = block.row.head;
            let destination = start + (at - range.start);
            let mut len = head.end().min(range.end) - at;
            let is_new = needs_filter(&block)?;
            if head.coding == Coding::Hole {
                if is_new {
                    self.builder.write_zeros(destination, len);
                }
            } else if is_new || self.builder.is_open_at(destination) {
                len = len.min(READ_LEN);
                self.buffer.resize(len as usize, 0);
                let read = self.cursor.read(archive, at, &mut self.buffer);
                match tolerate(read.within(archive.name()))? {
                    Ok(()) if is_new => self.builder.write(destination, &self.buffer),
                    Ok(()) => self.builder.write_padding(destination, &self.buffer),
                    Err(error) if is_new => self.damage = self.damage.take().or(Some(error)),
                    Err(_) => {}
                }
            }
            at += len;
            sink.filters(self.builder.pages.drain(..))?;
        }
        Ok(())
    }

    /// Indexes the new, live text in these ranges of the archive that the sink appends to.
    pub fn index_gaps<W: Write>(
        &mut self,
        archive: &Archive,
        gaps: &[Range<u64>],
        sink: &mut Sink<W>,
    ) -> Result<()> {
        let archive = &archive.clone().with_bulk_limits();
        let dead = gaps::dead_runs(archive, gaps, &self.progress)?;
        let total = gaps.iter().map(|gap| gap.end - gap.start).sum();
        let mut done = 0;
        for gap in gaps {
            let interval = PROGRESS_INTERVAL.max((gap.end - gap.start) / MAX_PROGRESS_REPORTS);
            for start in gap.clone().step_by(interval as usize) {
                let end = gap.end.min(start.saturating_add(interval));
                let mut at = start;
                for live in ranges::gaps(dead.iter().cloned(), start..end).into_iter().chain(Some(end..end)) {
                    self.read_where(archive, at..live.start, at, sink, |_| Ok(false))?;
                    at = live.end;
                    self.read(archive, live.clone(), live.start, sink)?;
                }
                done += end - start;
                self.progress.set(Stage::Indexing, done, Some(total));
            }
        }
        Ok(())
    }

    /// Indexes all of an archive whose text lies at `base` in the sink's text. Its undamaged pages are
    /// copied, and only the text between them is read.
    pub fn copy_index<W: Write>(&mut self, archive: &Archive, base: u64, sink: &mut Sink<W>) -> Result<()> {
        let archive = &archive.clone().with_bulk_limits();
        let mut at = 0;
        for listed in archive.filters() {
            let Ok(mut page) = tolerate(archive.filter_page(listed)).within(archive.name())? else {
                continue;
            };
            let text = page.shape.text();
            // With the unfiltered end of the previous archive, the text before this page may fill a unit.
            self.read(archive, at..text.start + REACH as u64, base + at, sink)?;
            self.finish(sink)?;
            page.shape.start = base + text.start;
            at = text.end;
            sink.filters([page])?;
        }
        self.read(archive, at..archive.text_len(), base + at, sink)?;
        self.damage.take().map_or(Ok(()), Err)
    }

    /// Completes the current page and writes it.
    pub fn finish<W: Write>(&mut self, sink: &mut Sink<W>) -> Result<()> {
        self.builder.end_page();
        sink.filters(self.builder.pages.drain(..))
    }
}
