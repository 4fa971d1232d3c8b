//! Reads the text of an archive for the sake of a search index.

use std::io::Write;
use std::ops::Range;

use crate::codec::head::Coding;
use crate::error::{Error, Result, Within, tolerate};
use crate::format::filters::FilterRef;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::read::reader::Reader;
use crate::search::index::builder::{Builder, LONG_HOLE};
use crate::search::index::grams::{REACH, UNIT};
use crate::util::progress::{Progress, Stage};
use crate::util::ranges;

const PIECE: u64 = 1 << 20;

/// The text to read so that all of an archive has filters, besides these pages.
pub fn gaps(archive: &Archive, pages: &[FilterRef]) -> Result<Vec<Range<u64>>> {
    let mut covered: Vec<_> = pages.iter().map(|page| page.shape.text()).collect();
    let mut holes = Vec::new();
    for block in archive.blocks() {
        let head = block.within(archive.name())?.row.head;
        if head.coding == Coding::Hole && head.len >= LONG_HOLE {
            covered.push(head.range());
            holes.push(head.start);
        }
    }
    covered.sort_by_key(|range| range.start);
    let with_reach = |gap: Range<u64>| match holes.binary_search(&gap.end) {
        Ok(_) => gap,
        Err(_) => gap.start..archive.text_len().min(gap.end + REACH as u64),
    };
    let gaps = ranges::gaps(covered, 0..archive.text_len()).into_iter().map(with_reach);
    Ok(gaps.filter(|gap| gap.end - gap.start >= (UNIT + REACH) as u64).collect())
}

/// The text after the last page, which was too short for a filter.
pub fn tail(archive: &Archive) -> Range<u64> {
    let covered = archive.filters().last().map_or(0, |page| page.shape.text().end);
    covered.max(archive.text_len().saturating_sub((UNIT + REACH) as u64))..archive.text_len()
}

/// Feeds a builder with the text of archives, and a sink with its pages.
pub struct Indexer {
    pub builder: Builder,
    reader: Reader,
    buffer: Vec<u8>,
    progress: Progress,
    /// The first damage that has been passed over. Text that cannot be read gets no filter.
    pub damage: Option<Error>,
}

impl Indexer {
    pub fn new(builder: Builder, progress: &Progress) -> Indexer {
        Indexer {
            builder,
            reader: Reader::default(),
            buffer: Vec::new(),
            progress: progress.clone(),
            damage: None,
        }
    }

    /// Indexes a range of an archive's text, which stands at `start` in the sink's.
    pub fn read<W: Write>(
        &mut self,
        archive: &Archive,
        range: Range<u64>,
        start: u64,
        sink: &mut Sink<W>,
    ) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            self.progress.check_cancelled()?;
            let block = archive.block_at(at).within(archive.name())?;
            let (head, to) = (block.row.head, start + (at - range.start));
            let mut len = head.end().min(range.end) - at;
            if head.coding == Coding::Hole {
                self.builder.write_zeros(to, len);
            } else {
                len = len.min(PIECE);
                self.buffer.resize(len as usize, 0);
                match tolerate(
                    self.reader
                        .read_in(archive, &block, at - head.start, &mut self.buffer)
                        .within(archive.name()),
                )? {
                    Ok(()) => self.builder.write(to, &self.buffer),
                    Err(error) => self.damage = self.damage.take().or(Some(error)),
                }
            }
            at += len;
            sink.filters(self.builder.pages.drain(..))?;
        }
        Ok(())
    }

    /// Indexes parts of the archive that the sink goes on from.
    pub fn fill<W: Write>(
        &mut self,
        archive: &Archive,
        gaps: &[Range<u64>],
        sink: &mut Sink<W>,
    ) -> Result<()> {
        let archive = archive.clone().for_one_pass();
        let (total, mut done) = (gaps.iter().map(|gap| gap.end - gap.start).sum(), 0);
        for gap in gaps {
            // In steps that no hole makes many.
            let step = (64 * PIECE).max((gap.end - gap.start) / 1024);
            for start in gap.clone().step_by(step as usize) {
                let end = gap.end.min(start.saturating_add(step));
                self.read(&archive, start..end, start, sink)?;
                done += end - start;
                self.progress.set(Stage::Indexing, done, Some(total));
            }
        }
        Ok(())
    }

    /// Indexes all of an archive whose text stands at `base` in the sink's. Its sound pages are copied.
    pub fn carry<W: Write>(&mut self, archive: &Archive, base: u64, sink: &mut Sink<W>) -> Result<()> {
        let (archive, mut at) = (&archive.clone().for_one_pass(), 0);
        for listed in archive.filters() {
            let Ok(mut page) = tolerate(archive.filter_page(listed)).within(archive.name())? else {
                continue;
            };
            let text = page.shape.text();
            // What the last archive left without a filter may now make a group.
            self.read(archive, at..text.start + REACH as u64, base + at, sink)?;
            self.finish(sink)?;
            (page.shape.start, at) = (base + text.start, text.end);
            sink.filters([page])?;
        }
        self.read(archive, at..archive.text_len(), base + at, sink)?;
        self.damage.take().map_or(Ok(()), Err)
    }

    pub fn finish<W: Write>(&mut self, sink: &mut Sink<W>) -> Result<()> {
        self.builder.end_page();
        sink.filters(self.builder.pages.drain(..))
    }
}
