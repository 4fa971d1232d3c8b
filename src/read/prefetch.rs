//! Tells the source what is about to be read, so that it can fetch all of it at once.

use std::ops::Range;

use hashbrown::HashSet;

use super::archive::Archive;
use crate::format::frame::Place;

/// About so many bytes are expected at a time, where no frame counts for less than the least.
const MOST: u64 = 16 << 20;
const LEAST: u64 = 16 << 10;

impl Archive {
    /// Expects a walk, and the look-up of blocks all over the text.
    pub(crate) fn prefetch_index(&self) {
        if self.source().is_remote() {
            let entries = self.index().tiers.iter().flat_map(|tier| &tier.entries.pages).map(|page| page.0);
            let blocks = self.contents().block_pages.iter().map(|page| page.0);
            self.source().prefetch(&entries.chain(blocks).collect::<Vec<_>>());
        }
    }

    /// Expects reads of the first of these ranges, which come in the order of their starts, and returns how many that
    /// is. It covers their blocks, and the dictionaries that are not loaded. What cannot be found is left for the reads
    /// to report.
    pub(crate) fn prefetch_text(&self, ranges: impl IntoIterator<Item = Range<u64>>) -> usize {
        let (mut places, mut dictionaries) = (Vec::<Place>::new(), HashSet::<u32>::from([0]));
        let (mut count, mut bytes, mut at) = (0, 0, 0);
        for range in ranges {
            if bytes >= MOST {
                break;
            }
            (count, at) = (count + 1, range.start.max(at));
            while at < range.end
                && bytes < MOST
                && let Ok(block) = self.block_at(at)
            {
                let own = block.row.head.dictionary;
                let needed = [self.preface(own).base.unwrap_or(0), own].into_iter();
                let lacking =
                    needed.filter(|&number| dictionaries.insert(number) && !self.has_loaded(number));
                let stored = lacking.map(|number| self.contents().dictionaries[number as usize - 1].place);
                for place in stored.chain([block.row.place]) {
                    bytes += LEAST.max(place.len.into());
                    places.push(place);
                }
                at = block.row.head.end();
            }
        }
        self.source().prefetch(&places);
        count
    }
}
