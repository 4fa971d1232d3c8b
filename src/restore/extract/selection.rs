//! Decides which entries are extracted, and under which paths.

use std::cell::Cell;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use crate::error::{Error, Escaped, Result, Within};
use crate::format::catalog::MEMORY;
use crate::format::journal::{Event, Record};
use crate::meta::Kind;
use crate::read::Archive;
use crate::read::select::Selection;
use crate::read::worklist::Worklist;
use crate::restore::salvage::report::Report;
use crate::util::list::List;
use crate::write::names::{Claim, Names, Origin};
use crate::write::transfer::entry_store::EntryStore;

/// A lookup in the index decodes a page of usually at most this many entries. If fewer than one entry in this
/// many is selected, the lookups cost less than a second walk of the tree.
const ENTRIES_PER_LOOKUP: u64 = 256;

/// The caller's options for selecting and renaming entries.
#[derive(Default)]
pub struct SelectionOptions {
    pub globs: Vec<OsString>,
    pub list: Option<List>,
    pub exclude: Vec<OsString>,
    /// How many components are removed from the start of each path.
    pub strip: usize,
}

/// The entries of one archive that are to be extracted.
pub struct SelectedEntries {
    pub archive: Archive,
    wanted: Selection,
    unwanted: Selection,
}

impl SelectionOptions {
    pub fn is_everything(&self) -> bool {
        self.globs.is_empty() && self.list.is_none() && self.exclude.is_empty() && self.strip == 0
    }

    /// Selects the entries of `archive`. If paths are stripped, the result has a temporary index with the new
    /// paths.
    pub fn apply(&self, archive: Archive, report: &Report) -> Result<SelectedEntries> {
        let mut names = self.globs.clone();
        if let Some(list) = &self.list {
            names.extend(
                list.paths(|name| archive.stat(std::ffi::OsStr::from_bytes(name)).is_ok())?
                    .into_iter()
                    .map(Into::into),
            );
        }
        // An empty list selects nothing, whereas no globs at all select everything.
        let wanted = if names.is_empty() && self.list.is_some() {
            Selection::default()
        } else {
            Selection::among(&archive, &names)?
        };
        let selected =
            SelectedEntries { unwanted: Selection::anywhere_in(&archive, &self.exclude)?, archive, wanted };
        if self.strip == 0 {
            return Ok(selected);
        }
        let archive = stripped(&selected, self.strip, report)?;
        selected.report_unused(report);
        Ok(SelectedEntries::all_of(archive))
    }
}

impl SelectedEntries {
    pub fn all_of(archive: Archive) -> SelectedEntries {
        SelectedEntries { archive, wanted: Selection::everything(), unwanted: Selection::default() }
    }

    pub fn is_everything(&self) -> bool {
        self.wanted.is_everything() && self.unwanted.is_empty()
    }

    /// Whether the metadata of the root directory should be restored.
    pub fn has_root(&self) -> bool {
        self.wanted.is_everything()
            && self.archive.entry(0).is_ok_and(|root| !root.metadata().is_blank_directory())
    }

    pub fn contains(&self, path: &[u8], kind: Kind) -> bool {
        self.wanted.contains(path, kind == Kind::Directory)
            && !self.unwanted.contains(path, kind == Kind::Directory)
    }

    /// The selected entries in storage order, and their paths and metadata.
    pub fn list(&self) -> Result<(Worklist, EntryStore)> {
        let archive = &self.archive;
        if self.is_everything() {
            return Ok((Worklist::all(archive)?, EntryStore::of(archive, |_, _| true)?));
        }
        let count = Cell::new(0);
        let list = Worklist::some(archive, |path, kind| {
            let is_selected = self.contains(path, kind);
            count.set(count.get() + u64::from(is_selected));
            is_selected
        })?;
        if count.get() < archive.tally().entries / ENTRIES_PER_LOOKUP {
            return Ok((list, EntryStore::empty(archive)));
        }
        Ok((list, EntryStore::of(archive, |path, kind| self.contains(path, kind))?))
    }

    /// Reports each glob that has matched nothing.
    pub fn report_unused(&self, report: &Report) {
        for unused in self.wanted.unused(&report.name) {
            report.problem(unused);
        }
    }
}

/// Returns an archive with only the selected entries, each without the first `count` components of its path.
fn stripped(selected: &SelectedEntries, count: usize, report: &Report) -> Result<Archive> {
    let (mut list, records) = selected.list()?;
    let mut names = Names::new(MEMORY)?;
    let mut too_short = 0u64;
    let mut add = |id: u32, first_link: Option<Vec<u8>>| {
        let Record { path: whole, meta, extent } = records.get(id)?;
        let origin = Origin::of(id);
        let Some(slash) = memchr::memchr_iter(b'/', &whole).nth(count - 1) else {
            too_short += u64::from(meta.kind != Kind::Directory);
            return Ok(first_link);
        };
        let path = whole[slash + 1..].to_vec();
        if !matches!(names.claim(&path, meta.kind, origin), Ok(Claim::Free)) {
            names.check_usable()?;
            let cause = format_args!("left out, as another entry is extracted as {}", Escaped(&path));
            report.problem(Error::invalid(cause).within(Escaped(&whole)).within(&report.name));
            return Ok(first_link);
        }
        let record = Record { path: path.clone(), meta, extent };
        names.apply(&match first_link.clone() {
            Some(target) => Event::Link { record, target },
            None => Event::Entry(record),
        })?;
        names.set_origin(&path, origin)?;
        Ok::<_, Error>(first_link.or(Some(path)))
    };
    for &id in &list.directories {
        add(id, None)?;
    }
    while let Some(links) = list.next()? {
        links.iter().try_fold(None, |first, link| add(link.id, first))?;
    }
    if too_short > 0 {
        log::warn!("{}: entries not extracted, as nothing is left of their paths: {too_short}", report.name);
    }
    selected.archive.with_entries(&names.finish()?).map(Archive::with_bulk_limits).within(&report.name)
}
