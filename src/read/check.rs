//! Checks the rules of the index that no single page can show to be broken.

use std::collections::VecDeque;
use std::ops::Range;

use super::archive::Archive;
use super::index::Tier;
use crate::error::{Error, Result};
use crate::format::hashes;
use crate::format::index::Tally;
use crate::format::pages::Node;
use crate::format::record::{MAX_DEPTH, MAX_PATH, bad_entry};

/// A directory whose children have not all been seen yet.
struct Directory {
    id: u64,
    children: Range<u64>,
    depth: u32,
    /// The length of its path, including the final slash.
    prefix: u32,
}

/// A hash of a set of keys and entry numbers that does not depend on their order.
#[derive(Default, PartialEq)]
struct KeySum(u64);

impl KeySum {
    fn add(&mut self, key: u32, number: u64) {
        let mixed = (u64::from(key) << 32 | number).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0 = self.0.wrapping_add((mixed ^ mixed >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9));
    }
}

impl Archive {
    /// Reads all of the index, and checks its rules.
    pub(crate) fn check_index(&self) -> Result<()> {
        for block in self.blocks() {
            block?;
        }
        let tiers = &self.index().tiers;
        let mut tally = Tally::default();
        for tier in tiers {
            tally = self.check_tier(tier)?;
        }
        if tiers.len() > 1 {
            tally = Tally::default();
            for found in self.nodes() {
                let (id, node) = found?;
                tally.add(&node, node.inode == id);
            }
        }
        if tally != self.tally() {
            return Err(Error::damaged("the root miscounts the files").in_part("index"));
        }
        Ok(())
    }

    /// Checks that a tier's entries form a tree, and that its page bounds and hash pages agree with them.
    fn check_tier(&self, tier: &Tier) -> Result<Tally> {
        let mut waiting = VecDeque::<Directory>::new();
        let mut previous = None::<Node>;
        let mut tally = Tally::default();
        let mut keys = KeySum::default();
        let mut page = 0;
        for found in tier.nodes(self.source(), self.text_len()) {
            let (id, node) = found?;
            let refuse = |fault| Err(bad_entry(&node.name, fault).in_part("index"));
            let number = id - tier.first_id;
            let (mut depth, mut prefix) = (0, 0);
            if number > 0 {
                let holds = |directory: &&mut Directory| {
                    (directory.id, directory.children.start) == (node.parent, id)
                };
                let Some(directory) = waiting.front_mut().filter(holds) else {
                    return refuse("it is not in the directory that it names");
                };
                (depth, prefix) = (directory.depth + 1, directory.prefix + node.name.len() as u32 + 1);
                directory.children.start += 1;
                waiting.pop_front_if(|directory| directory.children.is_empty());
            }
            let sibling = previous
                .filter(|last| last.parent == node.parent && !last.name.is_empty())
                .map(|last| last.name);
            let starts_page = page < tier.entries.pages.len() && tier.entries.ids(page).start == number;
            let bound = tier.entries.bound(page).filter(|_| starts_page);
            page += usize::from(starts_page);
            if sibling.as_ref().is_some_and(|last| *last >= node.name) {
                return refuse("the name is repeated or out of order");
            } else if sibling.zip(bound).is_some_and(|(last, bound)| *bound <= *last || *bound > *node.name) {
                return refuse("its page's bound does not lie between it and the name before");
            } else if depth as usize > MAX_DEPTH || prefix as usize > MAX_PATH + 1 {
                return refuse("the path is longer or deeper than the format's limit");
            } else if self.index().id_below(id, &node)?.is_none()
                && node.links == 0
                && tier.first_id == self.index().tiers[0].first_id
            {
                return refuse("it marks a removal, but its tier is the oldest");
            } else if node.inode != id {
                let (page, index) = self.node(node.inode)?;
                let first = &page[index];
                if (first.inode, &first.meta, first.extent, first.links)
                    != (node.inode, &node.meta, node.extent, node.links)
                {
                    return refuse("it differs from the entry that it is a hard link to");
                }
            }
            if !node.children.is_empty() {
                waiting.push_back(Directory { id, children: node.children.clone(), depth, prefix });
            }
            for key in hashes::keys(node.extent.len, node.fingerprint).filter(|_| tier.version > 1) {
                keys.add(key, number);
            }
            tally.add(&node, node.inode == id);
            previous = Some(node);
        }
        if !waiting.is_empty() {
            return Err(Error::damaged("a directory holds the entries of another").in_part("index"));
        } else if self.listed_keys(tier)? != keys {
            return Err(Error::damaged("the pages of hashes disagree with the entries").in_part("index"));
        }
        Ok(tally)
    }

    fn listed_keys(&self, tier: &Tier) -> Result<KeySum> {
        let mut sum = KeySum::default();
        let mut last = (0, 0);
        for page in 0..tier.entries.hash_pages.len() {
            for row in tier.hash_page(self.source(), page)? {
                if row < std::mem::replace(&mut last, row) {
                    return Err(Error::damaged("the pages of hashes are out of order").in_part("index"));
                }
                sum.add(row.0, row.1.into());
            }
        }
        Ok(sum)
    }
}
