//! A folder's entries. In an archive that has been appended to, they lie in several tiers of the
//! index, and of those with one name the highest counts.

use std::collections::VecDeque;
use std::ops::Range;

use super::archive::Archive;
use super::entry::Entry;
use crate::error::{Error, Result, Within};
use crate::format::pages::Node;
use crate::format::record::{MAX_DEPTH, bad_entry};
use crate::meta::Kind;

/// What one tier has in a folder.
#[derive(Debug)]
struct Shelf {
    folder: u64,
    rest: Range<u64>,
    /// The entry before those, and whether it is still to be given out.
    last: Option<Entry>,
    is_pending: bool,
}

impl Archive {
    /// The folder and those that it goes on in, from the top tier down.
    pub(crate) fn folder_chain(&self, folder: &Entry) -> Result<Vec<Entry>> {
        let mut chain = vec![folder.clone()];
        while let Some(last) = chain.last()
            && let Some(id) = self.index().id_below(last.id, last.node()).within(self.name())?
        {
            chain.push(self.entry(id)?);
        }
        Ok(chain)
    }

    /// The entry called `name` in `folder`.
    pub(crate) fn child(&self, folder: &Entry, name: &[u8]) -> Result<Option<Entry>> {
        if folder.node().below.is_none() {
            return self.settle(self.search(folder, name)?.ok().into_iter().map(Ok));
        }
        let chain = self.folder_chain(folder)?;
        self.settle(chain.iter().filter_map(|folder| self.search(folder, name).map(Result::ok).transpose()))
    }

    /// The entry that shows of those with one name, from the top tier down. Each folder among them
    /// can go on only in the next, so no two share what lies below them.
    fn settle(&self, mut namesakes: impl Iterator<Item = Result<Entry>>) -> Result<Option<Entry>> {
        let Some(top) = namesakes.next().transpose()? else { return Ok(None) };
        let mut below = self.index().id_below(top.id, top.node()).within(self.name())?;
        while let Some(id) = below {
            let next =
                namesakes.next().transpose()?.filter(|next| next.id == id && next.kind() == Kind::Directory);
            let next = next.ok_or_else(|| {
                bad_entry(&top.node().name, "the folder goes on in another").within(self.name())
            })?;
            below = self.index().id_below(next.id, next.node()).within(self.name())?;
        }
        Ok(Some(top).filter(|top| top.links() > 0))
    }

    /// The entry called `name` in one tier's part of a folder, or else the id that it would have.
    fn search(&self, folder: &Entry, name: &[u8]) -> Result<Result<Entry, u64>> {
        let (Range { mut start, mut end }, mut last) =
            (self.page_for(folder.node().children.clone(), name), None);
        while start < end {
            let entry = self.entry_near(last.as_ref(), start + (end - start) / 2)?;
            self.check_parent(folder.id, &entry)?;
            match entry.node().name[..].cmp(name) {
                std::cmp::Ordering::Less => start = entry.id + 1,
                std::cmp::Ordering::Greater => end = entry.id,
                std::cmp::Ordering::Equal => return Ok(Ok(entry)),
            }
            last = Some(entry);
        }
        Ok(Err(start))
    }

    /// Narrows a folder's children to those of the one page that can have `name`, if the root tells that.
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

    /// With one parent each, and that an earlier entry, the folders cannot but form a tree.
    fn check_parent(&self, folder: u64, entry: &Entry) -> Result<()> {
        if entry.node().parent != folder {
            return Err(bad_entry(&entry.node().name, "two folders hold it").within(self.name()));
        }
        Ok(())
    }

    /// The folder that holds an entry; the root holds itself.
    pub(crate) fn parent(&self, entry: &Entry) -> Result<Entry> {
        // An entry names the folder in its own tier, which a higher tier may have changed since.
        let (mut folder, mut names) = (self.entry(entry.node().parent)?, Vec::new());
        while self.index().tier_of(folder.id) + 1 < self.index().tiers.len() && names.len() < MAX_DEPTH {
            if folder.id == folder.node().parent {
                folder = self.entry(0)?;
            } else {
                let above = self.entry(folder.node().parent)?;
                names.push(std::mem::replace(&mut folder, above));
            }
        }
        for lower in names.iter().rev() {
            let lost = || bad_entry(&lower.node().name, "no folder holds it").within(self.name());
            folder = self.child(&folder, &lower.node().name)?.ok_or_else(lost)?;
        }
        Ok(folder)
    }

    /// The entries of a folder, or those after one of them.
    pub(crate) fn children(&self, folder: &Entry, after: Option<&Entry>) -> ReadDir {
        let shelf = |folder: &Entry| {
            let mut rest = folder.node().children.clone();
            if let Some(after) = after {
                rest.start =
                    self.search(folder, &after.node().name)?.map_or_else(|id| id, |found| found.id + 1);
            }
            Ok(Shelf { folder: folder.id, rest, last: None, is_pending: false })
        };
        let shelves = self.folder_chain(folder).and_then(|chain| chain.iter().map(shelf).collect());
        ReadDir {
            archive: self.clone(),
            failed: shelves.as_ref().err().cloned(),
            shelves: shelves.unwrap_or_default(),
        }
    }

    /// Every entry with its id, breadth first from the root. Each names the folder that shows as its parent.
    pub(crate) fn nodes(&self) -> Box<dyn Iterator<Item = Result<(u64, Node)>> + '_> {
        if let [tier] = &self.index().tiers[..] {
            // Read past the cache.
            return Box::new(tier.nodes(self.source(), self.text_len()));
        }
        let (mut folders, mut listing) = (VecDeque::from([0]), None::<(u64, ReadDir)>);
        let mut next = move || loop {
            if let Some((parent, children)) = &mut listing
                && let Some(child) = children.next().transpose()?
            {
                folders.extend((child.kind() == Kind::Directory).then_some(child.id as u32));
                return Ok(Some((child.id, Node { parent: *parent, ..child.node().clone() })));
            }
            let Some(folder) = folders.pop_front() else { return Ok(None) };
            listing = Some((folder.into(), self.children(&self.entry(folder.into())?, None)));
        };
        let root = self.entry(0).map(|root| (0, root.node().clone()));
        Box::new([root].into_iter().chain(std::iter::from_fn(move || next().transpose())))
    }
}

/// The entries of one folder; see [`Archive::read_dir`]. It ends at its first error.
#[derive(Debug)]
pub struct ReadDir {
    pub(super) archive: Archive,
    failed: Option<Error>,
    /// From the top tier down.
    shelves: Vec<Shelf>,
}

impl Shelf {
    /// Makes the next entry pending, if there is one and none is.
    fn fill(&mut self, archive: &Archive) -> Result<()> {
        if !self.is_pending
            && let Some(id) = self.rest.next()
        {
            let entry = archive.entry_near(self.last.as_ref(), id)?;
            archive.check_parent(self.folder, &entry)?;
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
        // Most folders lie in one tier, and a walk spends much of its time here.
        while let [shelf] = &mut self.shelves[..] {
            shelf.fill(&self.archive)?;
            let Some(entry) = shelf.pending().cloned() else { return Ok(None) };
            shelf.is_pending = false;
            if let Some(shown) = self.archive.settle([Ok(entry)].into_iter())? {
                return Ok(Some(shown));
            }
        }
        loop {
            self.shelves.iter_mut().try_for_each(|shelf| shelf.fill(&self.archive))?;
            let pending = self.shelves.iter().filter_map(Shelf::pending);
            let Some(least) = pending.min_by_key(|entry| &entry.node().name).cloned() else {
                return Ok(None);
            };
            let is_namesake = |entry: &&Entry| entry.id == least.id || entry.node().name == least.node().name;
            let namesakes = self.shelves.iter().filter_map(Shelf::pending).filter(is_namesake);
            let shown = self.archive.settle(namesakes.cloned().map(Ok))?;
            for shelf in &mut self.shelves {
                shelf.is_pending &= shelf.last.as_ref().filter(is_namesake).is_none();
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
            self.shelves.clear();
        }
        found.transpose()
    }
}
