//! The items that wait until it is known which base codes them.

use std::sync::Arc;

use super::back_references::Finder;
use super::base::Base;
use super::workers::Item;
use crate::codec::encode::coder::Draft;

pub struct Held {
    items: Vec<Item>,
    /// Their weight together.
    pub bytes: usize,
    finder: Finder,
    /// How many have been looked at for copies.
    searched: usize,
}

impl Held {
    pub fn new(finder: Finder) -> Held {
        Held { items: Vec::new(), bytes: 0, finder, searched: 0 }
    }

    pub fn push(&mut self, item: Item) {
        self.bytes += item.weight();
        self.items.push(item);
    }

    /// Puts a base before the text. Blocks take the last base that was written, so it follows any that has had none.
    pub fn lead_with(&mut self, base: &Arc<Base>) {
        let item = Item::Base(Arc::clone(base));
        let unused = self.items.iter().take_while(|held| matches!(held, Item::Base(_))).count();
        (self.bytes, self.searched) = (self.bytes + item.weight(), self.searched + 1);
        self.items.insert(unused, item);
    }

    pub fn drafts(&self) -> Vec<&Draft> {
        self.items
            .iter()
            .filter_map(|held| if let Item::Text(draft) = held { Some(draft) } else { None })
            .collect()
    }

    pub fn find_copies(&mut self, threads: usize) {
        let first = std::mem::replace(&mut self.searched, self.items.len());
        let drafts = self.items[first..].iter_mut().filter_map(|held| match held {
            Item::Text(draft) => Some(draft),
            _ => None,
        });
        self.finder.find_copies(drafts, threads);
    }

    /// Takes the first items, until they weigh `len`.
    pub fn take(&mut self, len: usize) -> impl Iterator<Item = Item> {
        let (stop, mut count) = (self.bytes.saturating_sub(len), 0);
        while self.bytes > stop {
            self.bytes -= self.items[count].weight();
            count += 1;
        }
        self.searched = self.searched.saturating_sub(count);
        self.items.drain(..count)
    }
}
