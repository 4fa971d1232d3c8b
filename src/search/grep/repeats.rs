//! Finds the back-references in text that has no filter, so that a search can use the filters of their
//! targets.
//!
//! An append makes no filters for text that the archive already holds, such as the old part of a log.

use std::ops::Range;

use crate::codec::bits::varint::Cursor;
use crate::codec::head::Head;
use crate::format::frame::FrameKind;
use crate::read::Archive;
use crate::search::index::duplicates::{self, Repeat};
use crate::search::index::grams::REACH;

/// Returns sorted, disjoint ranges of `text` in which a string can start only if it starts at the
/// corresponding offset of the range's target. `text` is a part of a file that ends at `file_end`.
///
/// A block that cannot be read contributes nothing. The search then reads it, and reports the error.
pub fn find(archive: &Archive, text: Range<u64>, file_end: u64) -> Vec<Repeat> {
    let mut repeats = Vec::new();
    let mut at = text.start;
    while at < text.end
        && let Ok(block) = archive.block_at(at)
    {
        let row = block.row;
        if duplicates::may_be_duplicate(&row.head, row.place.len) {
            let read = |payload: &[u8]| {
                if Head::read(&mut Cursor::new(payload))? == row.head {
                    duplicates::read_repeats(payload, &mut repeats)?;
                }
                Ok(())
            };
            let _ = archive.source().read_frame(row.place, FrameKind::Block, read);
        }
        at = row.head.end();
    }
    let clip = |repeat: Repeat| {
        let start = repeat.text.start.max(text.start);
        // A string that starts in the last 512 bytes may continue into text that the target does not have.
        let end =
            if repeat.text.end >= file_end { file_end } else { repeat.text.end.saturating_sub(REACH as u64) };
        let end = end.min(text.end);
        (start < end)
            .then(|| Repeat { text: start..end, target: repeat.target + (start - repeat.text.start) })
    };
    repeats.into_iter().filter_map(clip).collect()
}
