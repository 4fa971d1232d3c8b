//! Finds the *live* text of an archive, and where it would lie if all other text were removed.
//!
//! The live text is the extents of the files and the targets of their back-references. A log that was
//! appended many times therefore keeps the blocks of its older versions, although those are no longer files.

use std::ops::Range;

use crate::codec::bits::varint::Cursor;
use crate::codec::head::{BackReference, Head, MIN_REFERENCE_LEN, Outline};
use crate::error::{Result, Within};
use crate::read::Archive;
use crate::util::progress::{Progress, Stage};
use crate::util::spill::{Sorter, Table};

/// The memory budget of each list of ranges. The rest goes to a temporary file.
const MEMORY: usize = 8 << 20;

/// The live text, as sorted and disjoint ranges. Each row is a start, an end, and the number of live bytes
/// before that range.
pub struct Live(Table<[u64; 3], 3>);

/// Clips a back-reference in the block at `start` to a range of the text. Returns `None` if what is left is
/// shorter than the format allows. The position in the result is still relative to `start`.
pub fn trim(reference: &BackReference, start: u64, range: &Range<u64>) -> Option<BackReference> {
    let at = start + reference.at as u64;
    let from = at.max(range.start);
    let to = range.end.min(at + reference.len as u64);
    (to >= from + MIN_REFERENCE_LEN as u64).then(|| BackReference {
        at: (from - start) as usize,
        len: (to - from) as usize,
        target: reference.target + (from - at),
        literal_before: 0,
    })
}

impl Live {
    /// Finds the live text. Unless the files cover all of the text, this reads the frames of all their
    /// blocks.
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
                for reference in
                    outline.back_references.iter().filter_map(|reference| trim(reference, head.start, &part))
                {
                    needed.push_words([reference.target, reference.target + reference.len as u64])?;
                }
            }
        }
        for range in named.0.iter() {
            let [start, end, _] = range?;
            needed.push_words([start, end])?;
        }
        Live::joined(needed)
    }

    /// Merges ranges that may overlap.
    fn joined(ranges: Sorter) -> Result<Live> {
        let mut ranges = ranges.finish()?;
        let mut table = Table::new(MEMORY);
        let mut last = [0; 3];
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

    /// Returns the number of live bytes before `offset`, which is the new offset of a live byte there.
    pub fn moved(&self, offset: u64) -> Result<u64> {
        let [start, end, before] = self.0.get(self.0.partition_point(|range| range[0] <= offset)? - 1)?;
        Ok(before + (offset.min(end) - start))
    }

    /// Returns the live parts of a range, in order.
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
