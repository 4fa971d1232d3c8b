//! Writes the live text of an archive to a new one, in storage order, with its entries and its search index.

use super::batch::{Batch, NewBlock, Recoder};
use super::dictionaries::DictionaryPlan;
use crate::codec::encode::region_coder::{Coded, PENDING_LAYER, with_dictionary};
use crate::codec::head::{Coding, Head, Outline};
use crate::error::{Result, Within};
use crate::format::record::Extent;
use crate::read::Archive;
use crate::search::index::duplicates;
use crate::util::progress::{Progress, Stage};
use crate::write::config::settings::Settings;
use crate::write::search_index::indexer::Indexer;
use crate::write::transfer::dictionaries::CopiedDictionaries;
use crate::write::transfer::entries::ArchiveCopy;
use crate::write::transfer::entry_store::FilesInStorageOrder;
use crate::write::transfer::live::Live;

struct Compactor<'a, 'o> {
    recoder: Recoder<'a>,
    out: &'a mut ArchiveCopy<'o>,
    /// The files that have yet to be written.
    files: FilesInStorageOrder,
    /// The extent of the last file. Duplicates are neighbours, and share one key index.
    last_extent: Extent,
    dictionaries: CopiedDictionaries,
    indexer: Option<Indexer>,
}

/// Writes all the entries of `archive`, and the text that they need, to `out`.
pub fn copy_live(
    archive: &Archive,
    out: &mut ArchiveCopy,
    indexer: Option<Indexer>,
    settings: &Settings,
    progress: &Progress,
) -> Result<()> {
    let live = &Live::of(archive, progress)?;
    let recoder = Recoder { archive, live, settings, progress };
    let plan = DictionaryPlan::new(recoder)?;
    let files = FilesInStorageOrder::new(archive)?;
    out.directories(archive, &files.list.directories)?;
    let mut compactor = Compactor {
        recoder,
        out,
        files,
        last_extent: Extent::default(),
        dictionaries: CopiedDictionaries::default(),
        indexer,
    };
    recoder.for_each_batch(
        archive.blocks(),
        |dictionary| plan.treatment(dictionary),
        |batch| compactor.write_batch(batch),
    )?;
    compactor.write_files(u64::MAX)?;
    if let Some(indexer) = &mut compactor.indexer {
        indexer.finish(&mut compactor.out.sink)?;
        indexer.damage.take().map_or(Ok(()), Err)?;
    }
    // `vfar train` makes an archive without text, whose whole purpose is its dictionary.
    if archive.text_len() == 0 {
        let last = archive.contents().dictionaries.len() as u32;
        compactor.dictionaries.number(archive, last, &mut compactor.out.sink)?;
    }
    Ok(())
}

impl Compactor<'_, '_> {
    fn write_batch(&mut self, batch: &Batch) -> Result<()> {
        let Recoder { archive, progress, .. } = self.recoder;
        let number = self.dictionaries.number(archive, batch.dictionary(), &mut self.out.sink)?;
        let mut coded = self.recoder.encode(batch, number)?.into_iter().flat_map(Coded::into_blocks);
        let mut layer_number = 0;
        for block in &batch.blocks {
            let old_end = block.old[block.old.len() - 1].block.row.head.end();
            self.write_files(old_end)?;
            let payload = if block.is_recoded {
                let (layer, payload) = coded.next().expect("each recoded block has a payload");
                if let Some(layer) = layer {
                    layer_number = self.out.sink.dictionary(&layer)?;
                    self.dictionaries.forget_layer();
                }
                with_dictionary(payload, PENDING_LAYER, layer_number)?
            } else {
                self.copied_payload(block)?
            };
            let needs_filter = self.indexer.is_some() && !duplicates::is_duplicate(&payload)?;
            self.out.sink.block(payload)?;
            self.index(block, needs_filter)?;
            progress.set(Stage::Copying, old_end, Some(archive.text_len()));
            progress.check_cancelled()?;
        }
        Ok(())
    }

    /// Returns the payload of a block that is not encoded again: the old one with new offsets, or a hole.
    fn copied_payload(&mut self, block: &NewBlock) -> Result<Vec<u8>> {
        let Recoder { archive, live, .. } = self.recoder;
        let old = &block.old[0];
        let head = old.block.row.head;
        let start = live.moved(old.parts[0].start)?;
        if head.coding == Coding::Hole {
            return Ok(Head::hole(start, old.live_len()));
        }
        let dictionary = self.dictionaries.number(archive, head.dictionary, &mut self.out.sink)?;
        let payload = archive.moved_block(&old.block, head).within(archive.name())?;
        Outline::move_targets(&payload, Head { start, dictionary, ..head }, |target| live.moved(target))
    }

    /// Passes the text of a new block to the search index, if there is one.
    fn index(&mut self, block: &NewBlock, needs_filter: bool) -> Result<()> {
        let Recoder { archive, live, .. } = self.recoder;
        let Some(indexer) = &mut self.indexer else { return Ok(()) };
        for part in block.old.iter().flat_map(|old| &old.parts) {
            let start = live.moved(part.start)?;
            indexer.read_where(archive, part.clone(), start, &mut self.out.sink, |_| Ok(needs_filter))?;
        }
        Ok(())
    }

    /// Writes the entries and key indexes of the files that start before `end` in the old text.
    fn write_files(&mut self, end: u64) -> Result<()> {
        let Recoder { archive, live, .. } = self.recoder;
        while let Some(names) = self.files.next_before(end)? {
            let old = names[0].0.extent;
            let start = live.moved(old.start)?;
            self.out.file(names, start)?;
            if std::mem::replace(&mut self.last_extent, old) != old
                && let Some(sorted) = archive.sorted_part(old)
                && let Some(keys) = archive.keys(sorted).within(archive.name())?
            {
                self.out.sink.keys(Extent { start: start + (sorted.start - old.start), ..sorted }, &keys)?;
            }
        }
        Ok(())
    }
}
