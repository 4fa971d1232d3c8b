//! The queue of items that wait until a base dictionary has been chosen for them.

use std::sync::Arc;

use super::back_references::RepeatFinder;
use super::base::Base;
use super::workers::Item;
use crate::codec::encode::coder::Draft;

pub struct PendingItems {
    items: Vec<Item>,
    /// The total weight of the items.
    pub bytes: usize,
    finder: RepeatFinder,
    /// How many of the items have been searched for back-references.
    searched: usize,
}

impl PendingItems {
    pub fn new(finder: RepeatFinder) -> PendingItems {
        PendingItems { items: Vec::new(), bytes: 0, finder, searched: 0 }
    }

    pub fn push(&mut self, item: Item) {
        self.bytes += item.weight();
        self.items.push(item);
    }

    /// Inserts a base before all pending text. Blocks use the base that was written last, so it goes after
    /// any other bases at the front of the queue.
    pub fn insert_base(&mut self, base: &Arc<Base>) {
        let item = Item::Base(Arc::clone(base));
        let unused = self.items.iter().take_while(|pending| matches!(pending, Item::Base(_))).count();
        self.bytes += item.weight();
        self.searched += 1;
        self.items.insert(unused, item);
    }

    pub fn drafts(&self) -> Vec<&Draft> {
        self.items
            .iter()
            .filter_map(|pending| if let Item::Text(draft) = pending { Some(draft) } else { None })
            .collect()
    }

    /// Finds the back-references in the blocks that were added since the last call.
    pub fn find_back_references(&mut self, threads: usize) {
        let first = std::mem::replace(&mut self.searched, self.items.len());
        let drafts = self.items[first..].iter_mut().filter_map(|pending| match pending {
            Item::Text(draft) => Some(draft),
            _ => None,
        });
        self.finder.find_back_references(drafts, threads);
    }

    /// Removes items from the front until their total weight reaches `len` or none are left.
    pub fn take(&mut self, len: usize) -> impl Iterator<Item = Item> {
        let stop = self.bytes.saturating_sub(len);
        let mut count = 0;
        while self.bytes > stop {
            self.bytes -= self.items[count].weight();
            count += 1;
        }
        self.searched = self.searched.saturating_sub(count);
        self.items.drain(..count)
    }
}
