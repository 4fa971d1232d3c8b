//! Works out which text of an existing archive still needs a filter.

use std::ops::Range;

use crate::codec::head::Coding;
use crate::error::{Result, Within, tolerate};
use crate::format::filters::FilterRef;
use crate::format::frame::FrameKind;
use crate::read::{Archive, BlockRef};
use crate::search::index::builder::{LONG_HOLE, MIN_NEW_IN_UNIT};
use crate::search::index::duplicates;
use crate::search::index::grams::{REACH, UNIT};
use crate::util::progress::Progress;
use crate::util::ranges;
use crate::write::transfer::live::Live;

/// The shortest text that can get a filter.
pub const MIN_FILTERED: u64 = (UNIT + REACH) as u64;
/// Dead text is left out of the search index only in runs of at least this length. Each run that is left out
/// ends a page, and a search pays for every page.
const MIN_DEAD_RUN: u64 = 1 << 20;

/// Returns the ranges of the text that neither these pages nor long holes cover, each with the reach that its
/// last filter would need. Ranges that are too short for a filter are left out.
pub fn uncovered(archive: &Archive, pages: &[FilterRef]) -> Result<Vec<Range<u64>>> {
    let mut covered: Vec<_> = pages.iter().map(|page| page.shape.text()).collect();
    let mut hole_starts = Vec::new();
    for block in archive.blocks() {
        let head = block.within(archive.name())?.row.head;
        if head.coding == Coding::Hole && head.len >= LONG_HOLE {
            covered.push(head.range());
            hole_starts.push(head.start);
        }
    }
    covered.sort_by_key(|range| range.start);
    let with_reach = |gap: Range<u64>| match hole_starts.binary_search(&gap.end) {
        Ok(_) => gap,
        Err(_) => gap.start..archive.text_len().min(gap.end + REACH as u64),
    };
    let gaps = ranges::gaps(covered, 0..archive.text_len()).into_iter().map(with_reach);
    Ok(gaps.filter(|gap| gap.end - gap.start >= MIN_FILTERED).collect())
}

/// Returns the runs of at least 1 MiB in `gaps` that no file uses any more, in order.
pub fn dead_runs(archive: &Archive, gaps: &[Range<u64>], progress: &Progress) -> Result<Vec<Range<u64>>> {
    let is_long = |range: &Range<u64>| range.end - range.start >= MIN_DEAD_RUN;
    let mut dead = Vec::new();
    // Finding the live text takes a pass over the archive, which an ordinary append must not pay for. If
    // damage prevents it, all text counts as live.
    if gaps.iter().any(is_long)
        && let Ok(live) = tolerate(Live::of(archive, progress))?
    {
        for gap in gaps {
            dead.extend(ranges::gaps(live.within(gap.clone())?, gap.clone()).into_iter().filter(is_long));
        }
    }
    Ok(dead)
}

/// Returns whether a block only repeats earlier text. A damaged block does not.
pub fn is_duplicate(archive: &Archive, block: &BlockRef) -> Result<bool> {
    if !duplicates::may_be_duplicate(&block.row.head, block.row.place.len) {
        return Ok(false);
    }
    let found = archive.source().read_frame(block.row.place, FrameKind::Block, duplicates::is_duplicate);
    Ok(tolerate(found).within(archive.name())?.unwrap_or(false))
}

/// Returns whether indexing `gaps` would add a filter: whether they have a unit with enough new, live text.
pub fn needs_filter(archive: &Archive, gaps: &[Range<u64>], progress: &Progress) -> Result<bool> {
    let dead = dead_runs(archive, gaps, progress)?;
    for gap in gaps {
        // Units are laid out as the builder does it: each starts at the first new byte after the last.
        let mut unit_end = 0;
        let mut new_in_unit = 0;
        for live in ranges::gaps(dead.iter().cloned(), gap.clone()) {
            let mut at = live.start;
            while at < live.end {
                progress.check_cancelled()?;
                let block = archive.block_at(at).within(archive.name())?;
                let mut end = block.row.head.end().min(live.end);
                if !is_duplicate(archive, &block)? {
                    if at >= unit_end {
                        unit_end = at + UNIT as u64;
                        new_in_unit = 0;
                    }
                    end = end.min(unit_end);
                    new_in_unit += (end - at) as usize;
                    if new_in_unit >= MIN_NEW_IN_UNIT && unit_end + REACH as u64 <= gap.end {
                        return Ok(true);
                    }
                }
                at = end;
            }
        }
    }
    Ok(false)
}
