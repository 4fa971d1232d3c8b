//! Operations on lists of byte ranges.

use std::ops::Range;

/// Sorts ranges, and merges those that overlap or are at most `max_gap` bytes apart.
pub fn join(ranges: &mut Vec<Range<u64>>, max_gap: u64) {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let joins = next.start <= last.end + max_gap;
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
}

/// Returns the parts of `text` that no range in `covered` overlaps. `covered` must be sorted by start.
pub fn gaps(covered: impl IntoIterator<Item = Range<u64>>, text: Range<u64>) -> Vec<Range<u64>> {
    let mut gaps = Vec::new();
    let mut start = text.start;
    for covered in covered.into_iter().chain(Some(text.end..text.end)) {
        if start < covered.start.min(text.end) {
            gaps.push(start..covered.start.min(text.end));
        }
        start = start.max(covered.end);
    }
    gaps
}
