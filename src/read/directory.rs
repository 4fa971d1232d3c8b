//! Lists a directory, and finds a name in it. After appends, a directory's entries are spread over several
//! tiers of the index. Where several tiers have the same name, the newest hides the others.

use std::collections::VecDeque;
use std::ops::Range;

use super::archive::Archive;
use super::entry::Entry;
use crate::error::{Error, Result, Within};
use crate::format::pages::Node;
use crate::format::record::{MAX_DEPTH, bad_entry};
use crate::meta::Kind;

/// The position in one tier's part of a directory.
#[derive(Debug)]
struct TierListing {
    directory: u64,
    rest: Range<u64>,
    /// The entry that was read last. `is_pending` says that it has not been returned yet.
    last: Option<Entry>,
    is_pending: bool,
}

impl Archive {
    /// The directory's node in each tier that has a part of it, the newest first.
    pub(crate) fn directory_chain(&self, directory: &Entry) -> Result<Vec<Entry>> {
        let mut chain = vec![directory.clone()];
        while let Some(last) = chain.last()
            && let Some(id) = self.index().id_below(last.id, last.node()).within(self.name())?
        {
            chain.push(self.entry(id)?);
        }
        Ok(chain)
    }

    /// The entry called `name` in `directory`.
    pub(crate) fn child(&self, directory: &Entry, name: &[u8]) -> Result<Option<Entry>> {
        if directory.node().below.is_none() {
            return self.visible(self.search(directory, name)?.ok().into_iter().map(Ok));
        }
        let chain = self.directory_chain(directory)?;
        self.visible(
            chain.iter().filter_map(|directory| self.search(directory, name).map(Result::ok).transpose()),
        )
    }

    /// Returns the visible one of the entries with one name, which come newest first. It checks that each
    /// directory among them continues only the next, so that no two directories can share their contents.
    fn visible(&self, mut same_name: impl Iterator<Item = Result<Entry>>) -> Result<Option<Entry>> {
        let Some(top) = same_name.next().transpose()? else { return Ok(None) };
        let mut below = self.index().id_below(top.id, top.node()).within(self.name())?;
        while let Some(id) = below {
            let next =
                same_name.next().transpose()?.filter(|next| next.id == id && next.kind() == Kind::Directory);
            let next = next.ok_or_else(|| {
                bad_entry(&top.node().name, "the directory continues one with another name")
                    .within(self.name())
            })?;
            below = self.index().id_below(next.id, next.node()).within(self.name())?;
        }
        Ok(Some(top).filter(|top| top.links() > 0))
    }

    /// The entry called `name` in one tier's part of a directory, or else the id that it would have.
    fn search(&self, directory: &Entry, name: &[u8]) -> Result<Result<Entry, u64>> {
        let Range { mut start, mut end } = self.page_for(directory.node().children.clone(), name);
        let mut last = None;
        while start < end {
            let entry = self.entry_near(last.as_ref(), start + (end - start) / 2)?;
            self.check_parent(directory.id, &entry)?;
            match entry.node().name[..].cmp(name) {
                std::cmp::Ordering::Less => start = entry.id + 1,
                std::cmp::Ordering::Greater => end = entry.id,
                std::cmp::Ordering::Equal => return Ok(Ok(entry)),
            }
            last = Some(entry);
        }
        Ok(Err(start))
    }

    /// Narrows a directory's children to the one page that can have `name`. Format 1 lacks the bounds for
    /// that.
    fn page_for(&self, children: Range<u64>, name: &[u8]) -> Range<u64> {
        let tier = &self.index().tiers[self.index().tier_of(children.start)];
        if children.is_empty() || tier.version == 1 {
            return children;
        }
        let page_of = |id: u64| tier.entries.page_of(id - tier.first_id);
        let (mut low, mut high) = (page_of(children.start), page_of(children.end - 1));
        while low < high {
            let middle = (low + high).div_ceil(2);
            if tier.entries.bound(middle).is_some_and(|bound| bound <= name) {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        let ids = tier.entries.ids(low);
        children.start.max(tier.first_id + ids.start)..children.end.min(tier.first_id + ids.end)
    }

    /// Checks an entry's parent. If each entry has one parent, which precedes it, the directories form a
    /// tree.
    fn check_parent(&self, directory: u64, entry: &Entry) -> Result<()> {
        if entry.node().parent != directory {
            return Err(bad_entry(&entry.node().name, "two directories hold it").within(self.name()));
        }
        Ok(())
    }

    /// The directory that holds an entry; the root holds itself.
    pub(crate) fn parent(&self, entry: &Entry) -> Result<Entry> {
        // An entry points to its parent's node in its own tier, but a newer tier may have replaced that node.
        // So the parent's path is looked up again from the root.
        let mut directory = self.entry(entry.node().parent)?;
        let mut names = Vec::new();
        while self.index().tier_of(directory.id) + 1 < self.index().tiers.len() && names.len() < MAX_DEPTH {
            if directory.id == directory.node().parent {
                directory = self.entry(0)?;
            } else {
                let above = self.entry(directory.node().parent)?;
                names.push(std::mem::replace(&mut directory, above));
            }
        }
        for lower in names.iter().rev() {
            let lost = || bad_entry(&lower.node().name, "no directory holds it").within(self.name());
            directory = self.child(&directory, &lower.node().name)?.ok_or_else(lost)?;
        }
        Ok(directory)
    }

    /// The entries of a directory, or those after one of them.
    pub(crate) fn children(&self, directory: &Entry, after: Option<&Entry>) -> ReadDir {
        let listing = |directory: &Entry| {
            let mut rest = directory.node().children.clone();
            if let Some(after) = after {
                rest.start =
                    self.search(directory, &after.node().name)?.map_or_else(|id| id, |found| found.id + 1);
            }
            Ok(TierListing { directory: directory.id, rest, last: None, is_pending: false })
        };
        let listings = self.directory_chain(directory).and_then(|chain| chain.iter().map(listing).collect());
        ReadDir {
            archive: self.clone(),
            failed: listings.as_ref().err().cloned(),
            listings: listings.unwrap_or_default(),
        }
    }

    /// Every entry with its id, breadth first from the root. Each node's parent is the id of the visible
    /// directory.
    pub(crate) fn nodes(&self) -> Box<dyn Iterator<Item = Result<(u64, Node)>> + '_> {
        if let [tier] = &self.index().tiers[..] {
            // A single tier is already in this order, and reading it directly leaves the cache alone.
            return Box::new(tier.nodes(self.source(), self.text_len()));
        }
        let mut directories = VecDeque::from([0]);
        let mut listing = None::<(u64, ReadDir)>;
        let mut next = move || loop {
            if let Some((parent, children)) = &mut listing
                && let Some(child) = children.next().transpose()?
            {
                directories.extend((child.kind() == Kind::Directory).then_some(child.id as u32));
                return Ok(Some((child.id, Node { parent: *parent, ..child.node().clone() })));
            }
            let Some(directory) = directories.pop_front() else { return Ok(None) };
            listing = Some((directory.into(), self.children(&self.entry(directory.into())?, None)));
        };
        let root = self.entry(0).map(|root| (0, root.node().clone()));
        Box::new([root].into_iter().chain(std::iter::from_fn(move || next().transpose())))
    }
}

/// The entries of one directory; see [`Archive::read_dir`]. It ends at its first error.
#[derive(Debug)]
pub struct ReadDir {
    pub(super) archive: Archive,
    failed: Option<Error>,
    /// The newest tier first.
    listings: Vec<TierListing>,
}

impl TierListing {
    /// Reads the next entry, unless one is pending or none is left.
    fn fill(&mut self, archive: &Archive) -> Result<()> {
        if !self.is_pending
            && let Some(id) = self.rest.next()
        {
            let entry = archive.entry_near(self.last.as_ref(), id)?;
            archive.check_parent(self.directory, &entry)?;
            if self.last.as_ref().is_some_and(|last| last.node().name >= entry.node().name) {
                return Err(bad_entry(&entry.node().name, "the name is repeated or out of order")
                    .within(archive.name()));
            }
            (self.last, self.is_pending) = (Some(entry), true);
        }
        Ok(())
    }

    fn pending(&self) -> Option<&Entry> {
        self.last.as_ref().filter(|_| self.is_pending)
    }
}

impl ReadDir {
    fn advance(&mut self) -> Result<Option<Entry>> {
        // Most directories lie in one tier, and a walk spends much of its time here.
        while let [listing] = &mut self.listings[..] {
            listing.fill(&self.archive)?;
            let Some(entry) = listing.pending().cloned() else { return Ok(None) };
            listing.is_pending = false;
            if let Some(shown) = self.archive.visible([Ok(entry)].into_iter())? {
                return Ok(Some(shown));
            }
        }
        loop {
            self.listings.iter_mut().try_for_each(|listing| listing.fill(&self.archive))?;
            let pending = self.listings.iter().filter_map(TierListing::pending);
            let Some(least) = pending.min_by_key(|entry| &entry.node().name).cloned() else {
                return Ok(None);
            };
            let has_that_name =
                |entry: &&Entry| entry.id == least.id || entry.node().name == least.node().name;
            let same_name = self.listings.iter().filter_map(TierListing::pending).filter(has_that_name);
            let shown = self.archive.visible(same_name.cloned().map(Ok))?;
            for listing in &mut self.listings {
                listing.is_pending &= listing.last.as_ref().filter(has_that_name).is_none();
            }
            if shown.is_some() {
                return Ok(shown);
            }
        }
    }
}

impl Iterator for ReadDir {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let found = self.failed.take().map_or_else(|| self.advance(), Err);
        if found.is_err() {
            self.listings.clear();
        }
        found.transpose()
    }
}
