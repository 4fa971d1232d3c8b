//! Writes a valid archive from the intact parts of a damaged one.
//!
//! The text keeps its offsets, and each lost block becomes a hole, so the other blocks are copied unchanged.
//! Only a block with a back-reference into a lost block has to be compressed again.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::decode::{Buffers, DictionaryReporting, SalvageDecoder};
use super::loss::{Loss, suffixed_path};
use super::ranges::RangeSet;
use super::report::Report;
use super::verify::CheckedArchive;
use crate::codec::bits::varint::Cursor;
use crate::codec::encode::coder::Draft;
use crate::codec::head::{BackReference, Head, Outline};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::record::{self, Extent};
use crate::meta::Kind;
use crate::read::prefetch::Prefetcher;
use crate::read::worklist::{Item, Worklist};
use crate::read::{Archive, BlockRef};
use crate::search::index::builder::IndexBuilder;
use crate::util::parallel;
use crate::util::progress::Stage;
use crate::write::output::file::Output;
use crate::write::search_index::indexer::Indexer;
use crate::write::transfer::dictionaries::CopiedDictionaries;
use crate::write::transfer::entries::ArchiveCopy;
use crate::write::transfer::entry_store::EntryStore;

/// The zstd level for the blocks that are compressed again.
const ZSTD_LEVEL: i32 = 9;

struct Recovery<'a, 'o> {
    archive: &'a Archive,
    records: EntryStore,
    lost: &'a RangeSet,
    report: &'a Report<'a>,
    out: ArchiveCopy<'o>,
    dictionaries: CopiedDictionaries,
    /// The text of the blocks that were replaced by holes.
    holes: RangeSet,
    buffers: Buffers,
}

/// Writes the recovered archive to `output`. Fails if the archive is damaged and no entry is left.
pub fn run(checked: &CheckedArchive, output: Output, report: &Report) -> Result<()> {
    let archive = &checked.archive;
    checked.check_agreement(report)?;
    let mut files = Worklist::all(archive)?;
    let mut recovery = Recovery {
        archive,
        records: EntryStore::of(archive, |_, kind| kind != Kind::Directory)?,
        lost: &checked.lost,
        report,
        out: ArchiveCopy::new(output)?,
        dictionaries: CopiedDictionaries::default(),
        holes: RangeSet::default(),
        buffers: Buffers::default(),
    };
    recovery.out.directories(archive, &files.directories)?;
    let mut indexer =
        archive.is_indexed().then(|| Indexer::new(IndexBuilder::new(parallel::threads(0)), &report.progress));
    let mut prefetcher = Prefetcher::default();
    for block in archive.blocks() {
        let block = block.within(&report.name)?;
        prefetcher.advance(archive, &block, archive.text_len());
        while let Some(names) = files.next_if(|extent| extent.start < block.row.head.end())? {
            recovery.file(&names)?;
        }
        recovery.block(&block)?;
        if let Some(indexer) = indexer.as_mut().filter(|_| !checked.lost.overlaps(block.row.head.range())) {
            indexer.read(archive, block.row.head.range(), block.row.head.start, &mut recovery.out.sink)?;
        }
        report.progress.set(Stage::Copying, block.row.head.end(), Some(archive.text_len()));
        report.progress.check_cancelled()?;
    }
    while let Some(names) = files.next()? {
        recovery.file(&names)?;
    }
    if let Some(indexer) = &mut indexer {
        indexer.finish(&mut recovery.out.sink)?;
    }
    // Keep bases that no block uses, because an archive from `vfar train` holds nothing else.
    for number in 1..=archive.contents().dictionaries.len() as u32 {
        if archive.dictionary_header(number).base.is_none()
            && tolerate(archive.expanded_phrasebook(number)).within(archive.name())?.is_ok()
        {
            recovery.dictionaries.number(archive, number, &mut recovery.out.sink)?;
        }
    }
    for listed @ (_, extent) in &archive.contents().keys {
        if checked.has_keys(listed)
            && !checked.lost.overlaps(extent.range())
            && let Ok(Some(keys)) = tolerate(archive.keys(*extent)).within(&report.name)?
        {
            recovery.out.sink.keys(*extent, &keys)?;
        }
    }
    let (output, len, tally) = recovery.out.sink.finish(&recovery.out.catalog)?;
    if report.is_damaged() && tally.entries == 1 {
        return Err(Error::damaged("no entry is intact, so there is nothing to recover").within(&report.name));
    }
    output.commit(len)
}

impl Recovery<'_, '_> {
    /// Adds a file under each of its hard-linked names, with a suffix if it has lost bytes.
    fn file(&mut self, names: &[Item]) -> Result<()> {
        let loss = Loss::of(names[0].extent, self.lost);
        let mut first = None;
        for item in names {
            let (mut record, fingerprint) = self.records.get_with_fingerprint(item.id)?;
            if let Some(loss) = &loss {
                let taken = |path: &[u8]| {
                    self.archive.stat(OsStr::from_bytes(path)).is_ok()
                        || matches!(self.out.catalog.get(path), Ok(Some(_)))
                };
                let path = suffixed_path(&record.path, loss.suffix(), taken);
                let saved = loss.kept() > 0 && record::path_fault(&path).is_none();
                self.report.damaged_file(
                    &record.path,
                    loss,
                    record::components(&path).next_back().filter(|_| saved),
                );
                if !saved {
                    continue;
                }
                record.path = path;
                record.extent = Extent::new(record.extent.start, loss.kept());
            } else if record.meta.kind == Kind::File {
                self.report.counts().files += 1;
            }
            self.out.name(record, fingerprint.filter(|_| loss.is_none()), &mut first)?;
        }
        Ok(())
    }

    /// Copies a block, compresses it again, or replaces it by a hole, depending on what it has lost.
    fn block(&mut self, block: &BlockRef) -> Result<()> {
        let archive = self.archive;
        let head = block.row.head;
        if self.lost.covers(head.range()) {
            self.holes.insert(head.range());
            return self.out.sink.block(Head::hole(head.start, head.len));
        }
        let changed = || Error::damaged("the archive changed while it was read").within(archive.name());
        let dictionary = self.dictionaries.number(archive, head.dictionary, &mut self.out.sink)?;
        let mut payload = archive.moved_block(block, Head { dictionary, ..head }).within(archive.name())?;
        let mut cursor = Cursor::new(&payload);
        let mut outline = Outline::default();
        Head::read(&mut cursor)?;
        outline.read(&payload, &mut cursor, &head)?;
        let count = outline.back_references.len();
        let is_intact = |reference: &BackReference| {
            let at = head.start + reference.at as u64;
            let len = reference.len as u64;
            !self.lost.overlaps(at..at + len)
                && !self.holes.overlaps(reference.target..reference.target + len)
        };
        outline.back_references.retain(is_intact);
        if outline.back_references.len() < count {
            SalvageDecoder::new(archive, DictionaryReporting::Nothing).decode(block, &mut self.buffers)?;
            let text = &mut self.buffers.text;
            if !text.lost.iter().all(|range| self.lost.covers(range.clone())) {
                return Err(changed());
            }
            // Literal text stays literal, so later back-references into this block remain valid.
            let draft = Draft {
                start: head.start,
                text: std::mem::take(&mut text.bytes),
                back_references: outline.back_references,
            };
            payload = draft.with_zstd(ZSTD_LEVEL);
        }
        self.out.sink.block(payload)
    }
}
