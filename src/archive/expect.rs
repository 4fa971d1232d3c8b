//! Tells the source what is about to be read, so that it can fetch all of it at once.

use std::ops::Range;

use super::index::Located;
use super::store::Archive;
use crate::format::frame::Place;

impl Archive {
    /// Expects a walk, and the look-up of blocks all over the text.
    pub(crate) fn expect_index(&self) {
        if self.source().is_remote() {
            let entries = self.index().tiers.iter().flat_map(|tier| &tier.entries.pages).map(|page| page.0);
            let blocks = self.contents().block_pages.iter().map(|page| page.0);
            self.source().expect(&entries.chain(blocks).collect::<Vec<_>>());
        }
    }

    /// Expects reads of some of the text. What cannot be found is left for them to report.
    pub(crate) fn expect_text(&self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let blocks = ranges.into_iter().filter(|range| !range.is_empty()).flat_map(|range| {
            let first = self.block_at(range.start).ok();
            std::iter::successors(first, move |block| {
                let end = block.row.head.end();
                if end < range.end { self.block_at(end).ok() } else { None }
            })
        });
        self.expect_blocks(blocks);
    }

    /// Expects reads of blocks, and so of the dictionaries that they need and that are not loaded.
    fn expect_blocks(&self, blocks: impl IntoIterator<Item = Located>) {
        let (mut places, mut numbers) = (Vec::<Place>::new(), Vec::new());
        for Located { row, .. } in blocks {
            places.push(row.place);
            numbers.extend([self.preface(row.head.dictionary).base.unwrap_or(0), row.head.dictionary]);
        }
        places.dedup();
        numbers.sort_unstable();
        numbers.dedup();
        numbers.retain(|&number| number > 0 && !self.has_loaded(number));
        let dictionaries =
            numbers.into_iter().map(|number| self.contents().dictionaries[number as usize - 1].place);
        self.source().expect(&dictionaries.chain(places).collect::<Vec<_>>());
    }
}
