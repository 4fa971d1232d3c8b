//! A set of offsets, stored as disjoint ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// A set of offsets. It maps the start of each range to its end, and merges ranges that overlap or are
/// adjacent.
#[derive(Default)]
pub struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&from, &to)) = self.0.range(..=end).next_back().filter(|(_, to)| **to >= start) {
            self.0.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        self.0.insert(start, end);
    }

    /// The parts of `range` that are in the set, in order.
    pub fn within(&self, Range { start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.0.range(..=start).next_back().map_or(start, |(&from, _)| from);
        let near = self.0.range(first..).take_while(move |(from, _)| **from < end);
        near.map(move |(&from, &to)| from.max(start)..to.min(end)).filter(|part| !part.is_empty())
    }

    /// The parts of `range` that are not in the set, in order.
    pub fn outside(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start: mut at, end } = range;
        let parts = self.within(range).chain(std::iter::once(end..end));
        parts.map(move |part| std::mem::replace(&mut at, part.end)..part.start).filter(|gap| !gap.is_empty())
    }

    /// Whether any of `range` is in the set.
    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    /// Whether all of `range` is in the set.
    pub fn covers(&self, range: Range<u64>) -> bool {
        self.outside(range).next().is_none()
    }
}

impl Extend<Range<u64>> for RangeSet {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        for range in ranges {
            self.insert(range);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_hold_the_same_offsets_as_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut range = |len| (rng.u64(..100), rng.u64(..len));
        for _ in 0..200 {
            let mut ranges = RangeSet::default();
            let mut plain = [false; 200];
            for _ in 0..12 {
                let (start, len) = range(15);
                ranges.insert(start..start + len);
                plain[start as usize..][..len as usize].fill(true);
                let (start, len) = range(60);
                let (inside, outside): (Vec<_>, Vec<_>) =
                    (start..start + len).partition(|&at| plain[at as usize]);
                assert_eq!(ranges.within(start..start + len).flatten().collect::<Vec<_>>(), inside);
                assert_eq!(ranges.outside(start..start + len).flatten().collect::<Vec<_>>(), outside);
            }
        }
    }
}
