//! The text that has to stay, and where it comes to lie.
//!
//! That is the files' extents and what their copies come from. So a log that was appended again and
//! again keeps its blocks, though the versions that first brought them are gone.

use std::ops::Range;

use crate::codec::bits::varint::Cursor;
use crate::codec::head::{Copy, Head, MIN_COPY_LEN, Outline};
use crate::error::{Result, Within};
use crate::read::Archive;
use crate::util::progress::{Progress, Stage};
use crate::util::spill::{Sorter, Table};

const MEMORY: usize = 8 << 20;

/// Ranges in order and apart: the start and the end of each, and the live bytes before it.
pub struct Live(Table<[u64; 3], 3>);

/// What is left of a copy, in the block at `start`, within a range of the text. Its place stays.
pub fn trim(copy: &Copy, start: u64, range: &Range<u64>) -> Option<Copy> {
    let at = start + copy.at as u64;
    let (from, to) = (at.max(range.start), range.end.min(at + copy.len as u64));
    (to >= from + MIN_COPY_LEN as u64).then(|| Copy {
        at: (from - start) as usize,
        len: (to - from) as usize,
        source: copy.source + (from - at),
        own_before: 0,
    })
}

impl Live {
    pub fn of(archive: &Archive, progress: &Progress) -> Result<Live> {
        let mut extents = Sorter::new(MEMORY);
        for found in archive.nodes() {
            let extent = found.within(archive.name())?.1.extent;
            extents.push_words([extent.start, extent.end()])?;
        }
        let named = Live::joined(extents)?;
        if named.moved(u64::MAX)? == archive.text_len() {
            return Ok(named);
        }
        let mut needed = Sorter::new(MEMORY);
        let mut outline = Outline::default();
        for block in archive.blocks() {
            let block = block.within(archive.name())?;
            let head = block.row.head;
            progress.set(Stage::Scanning, head.start, Some(archive.text_len()));
            progress.check_cancelled()?;
            let parts = named.within(head.range())?;
            if parts.is_empty() {
                continue;
            }
            // Only the outline is needed, so no dictionary is loaded.
            let payload = archive.moved_block(&block, head).within(archive.name())?;
            let mut cursor = Cursor::new(&payload);
            Head::read(&mut cursor)?;
            outline.read(&payload, &mut cursor, &head)?;
            for part in parts {
                for copy in outline.copies.iter().filter_map(|copy| trim(copy, head.start, &part)) {
                    needed.push_words([copy.source, copy.source + copy.len as u64])?;
                }
            }
        }
        for range in named.0.iter() {
            let [start, end, _] = range?;
            needed.push_words([start, end])?;
        }
        Live::joined(needed)
    }

    fn joined(ranges: Sorter) -> Result<Live> {
        let (mut ranges, mut table, mut last) = (ranges.finish()?, Table::new(MEMORY), [0; 3]);
        while let Some([start, end]) = ranges.next_words()? {
            if start > last[1] {
                table.push(&last)?;
                last = [start, end, last[2] + (last[1] - last[0])];
            }
            last[1] = last[1].max(end);
        }
        table.push(&last)?;
        Ok(Live(table))
    }

    /// The live bytes before an offset, which is where a live byte there comes to lie.
    pub fn moved(&self, offset: u64) -> Result<u64> {
        let [start, end, before] = self.0.get(self.0.partition_point(|range| range[0] <= offset)? - 1)?;
        Ok(before + (offset.min(end) - start))
    }

    /// The live parts of a range.
    pub fn within(&self, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut parts = Vec::new();
        for index in self.0.partition_point(|live| live[1] <= range.start)?..self.0.len() {
            let [start, end, _] = self.0.get(index)?;
            if start >= range.end {
                break;
            }
            parts.push(start.max(range.start)..end.min(range.end));
        }
        Ok(parts)
    }
}
