//! Copies entries from the index of one archive into the journal and the catalog of another.

use crate::error::Result;
use crate::format::catalog::{Catalog, MEMORY};
use crate::format::hashes::Fingerprint;
use crate::format::journal::{Event, Record};
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::write::output::file::Output;

/// One name of a file, and the hashes of its contents if the index has them.
pub type Name = (Record, Option<Fingerprint>);

/// A new archive that is being written from the entries and blocks of existing ones.
pub struct ArchiveCopy<'a> {
    pub catalog: Catalog,
    pub sink: Sink<Output<'a>>,
}

/// Returns the entry with this id as a journal record, with the hashes of its contents.
pub fn record(archive: &Archive, id: u32) -> Result<(Record, Option<Fingerprint>)> {
    let entry = archive.entry(id.into())?;
    let path = if id == 0 { Vec::new() } else { archive.path_of(&entry) };
    let node = entry.node();
    Ok((Record { path, meta: node.meta.clone(), extent: node.extent }, node.fingerprint))
}

impl<'a> ArchiveCopy<'a> {
    pub fn new(output: Output<'a>) -> Result<ArchiveCopy<'a>> {
        Ok(ArchiveCopy { catalog: Catalog::new(MEMORY)?, sink: Sink::new(output)? })
    }

    /// Applies an event to the catalog, and writes it to the journal.
    pub fn event(&mut self, event: Event) -> Result<()> {
        let weight = self.catalog.apply(&event)?;
        self.sink.event(event, weight)
    }

    /// Copies the root, unless it has the default metadata, and then the directories with these ids.
    pub fn directories(&mut self, archive: &Archive, ids: &[u32]) -> Result<()> {
        let root = (!archive.entry(0)?.metadata().is_blank_directory()).then_some(&0);
        root.into_iter().chain(ids).try_for_each(|&id| self.event(Event::Entry(record(archive, id)?.0)))
    }

    /// Copies all the names of one file, whose contents lie at `start` in the new text.
    pub fn file(&mut self, names: Vec<Name>, start: u64) -> Result<()> {
        let mut first = None;
        for (record, fingerprint) in names {
            self.name(
                Record { extent: Extent::new(start, record.extent.len), ..record },
                fingerprint,
                &mut first,
            )?;
        }
        Ok(())
    }

    /// Writes one name of a file. `first` must be `None` for the file's first name, and is then set to its
    /// path. Later names become hard links to it.
    pub fn name(
        &mut self,
        record: Record,
        fingerprint: Option<Fingerprint>,
        first: &mut Option<Vec<u8>>,
    ) -> Result<()> {
        if let Some(target) = first.clone() {
            return self.event(Event::Link { record, target });
        }
        let path = first.insert(record.path.clone());
        let extent = record.extent;
        self.event(Event::Entry(record))?;
        fingerprint.map_or(Ok(()), |fingerprint| self.catalog.set_fingerprint(path, extent, fingerprint))
    }
}
