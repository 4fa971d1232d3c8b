//! Tells an archive's entries anew, from its index, as the events of another's journal.

use crate::error::Result;
use crate::format::catalog::{Catalog, MEMORY};
use crate::format::hashes::Fingerprint;
use crate::format::journal::{Event, Record};
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::read::worklist::Item;
use crate::write::output::file::Output;

/// An archive being written from the frames of others.
pub struct Retelling<'a> {
    pub catalog: Catalog,
    pub sink: Sink<Output<'a>>,
}

/// The entry with this id, as the journal would state it.
pub fn record(archive: &Archive, id: u32) -> Result<(Record, Option<Fingerprint>)> {
    let entry = archive.entry(id.into())?;
    let (path, node) = (if id == 0 { Vec::new() } else { archive.path_of(&entry) }, entry.node());
    Ok((Record { path, meta: node.meta.clone(), extent: node.extent }, node.fingerprint))
}

impl<'a> Retelling<'a> {
    pub fn new(output: Output<'a>) -> Result<Retelling<'a>> {
        Ok(Retelling { catalog: Catalog::new(MEMORY)?, sink: Sink::new(output)? })
    }

    pub fn event(&mut self, event: Event) -> Result<()> {
        let weight = self.catalog.apply(&event)?;
        self.sink.event(event, weight)
    }

    /// Tells the root, unless nothing has described it, and these directories.
    pub fn directories(&mut self, archive: &Archive, ids: &[u32]) -> Result<()> {
        let root = (!archive.entry(0)?.metadata().is_blank_directory()).then_some(&0);
        root.into_iter().chain(ids).try_for_each(|&id| self.event(Event::Entry(record(archive, id)?.0)))
    }

    /// Tells all the names of a file whose text now starts at `start`.
    pub fn file(&mut self, archive: &Archive, names: &[Item], start: u64) -> Result<()> {
        let mut first = None;
        for item in names {
            let (record, fingerprint) = record(archive, item.id)?;
            self.name(
                Record { extent: Extent::new(start, record.extent.len), ..record },
                fingerprint,
                &mut first,
            )?;
        }
        Ok(())
    }

    /// Tells one name of a file. `first` is the path of its first, once that has been told.
    pub fn name(
        &mut self,
        record: Record,
        fingerprint: Option<Fingerprint>,
        first: &mut Option<Vec<u8>>,
    ) -> Result<()> {
        if let Some(target) = first.clone() {
            return self.event(Event::Link { record, target });
        }
        let (path, extent) = (first.insert(record.path.clone()), record.extent);
        self.event(Event::Entry(record))?;
        fingerprint.map_or(Ok(()), |fingerprint| self.catalog.set_fingerprint(path, extent, fingerprint))
    }
}
