//! Lists of ranges of bytes.

use std::ops::Range;

/// Sorts ranges, and joins those that have at most `near` bytes between them.
pub fn join(ranges: &mut Vec<Range<u64>>, near: u64) {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let joins = next.start <= last.end + near;
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
}

/// The parts of `text` outside some ranges, which come in the order of their starts.
pub fn gaps(covered: impl IntoIterator<Item = Range<u64>>, text: Range<u64>) -> Vec<Range<u64>> {
    let (mut gaps, mut start) = (Vec::new(), text.start);
    for covered in covered.into_iter().chain(Some(text.end..text.end)) {
        if start < covered.start.min(text.end) {
            gaps.push(start..covered.start.min(text.end));
        }
        start = start.max(covered.end);
    }
    gaps
}
