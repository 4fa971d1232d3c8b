//! Writes a sound archive from what is intact in another.
//!
//! The text keeps its offsets and a lost block becomes a hole, so other blocks are copied as they
//! are. Only one whose copies come from a lost block is coded again.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::decode::{Buffers, Decoder, Tell};
use super::loss::{Loss, marked_path};
use super::ranges::Ranges;
use super::report::Report;
use super::verify::Survey;
use crate::codec::bits::varint::Cursor;
use crate::codec::encode::coder::Draft;
use crate::codec::head::{Copy, Head, Outline};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::record::{self, Extent};
use crate::meta::Kind;
use crate::read::worklist::{Item, Worklist};
use crate::read::{Archive, BlockRef};
use crate::restore::records::RecordStore;
use crate::search::index::builder::Builder;
use crate::util::parallel;
use crate::util::progress::Stage;
use crate::write::output::file::Output;
use crate::write::search_index::indexer::Indexer;
use crate::write::transfer::dictionaries::CopiedDictionaries;
use crate::write::transfer::entries::Retelling;

const ZSTD_LEVEL: i32 = 9;

struct Recovery<'a, 'o> {
    archive: &'a Archive,
    records: RecordStore,
    lost: &'a Ranges,
    report: &'a Report<'a>,
    out: Retelling<'o>,
    dictionaries: CopiedDictionaries,
    /// The blocks that have become holes.
    emptied: Ranges,
    buffers: Buffers,
}

pub fn run(survey: &Survey, output: Output, report: &Report) -> Result<()> {
    let archive = &survey.archive;
    survey.check_agreement(report)?;
    let mut files = Worklist::all(archive)?;
    let mut recovery = Recovery {
        archive,
        records: RecordStore::of(archive, |_, kind| kind != Kind::Directory)?,
        lost: &survey.lost,
        report,
        out: Retelling::new(output)?,
        dictionaries: CopiedDictionaries::default(),
        emptied: Ranges::default(),
        buffers: Buffers::default(),
    };
    recovery.out.directories(archive, &files.directories)?;
    let mut indexer =
        archive.is_indexed().then(|| Indexer::new(Builder::new(parallel::threads(0)), &report.progress));
    for block in archive.blocks() {
        let block = block.within(&report.name)?;
        while let Some(names) = files.next_if(|extent| extent.start < block.row.head.end())? {
            recovery.file(&names)?;
        }
        recovery.block(&block)?;
        if let Some(indexer) = indexer.as_mut().filter(|_| !survey.lost.touches(block.row.head.range())) {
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
    // A base that no block uses may be what the archive was made for.
    for number in 1..=archive.contents().dictionaries.len() as u32 {
        if archive.preface(number).base.is_none()
            && tolerate(archive.phrasebook(number).and_then(|phrases| phrases.expand()))
                .within(archive.name())?
                .is_ok()
        {
            recovery.dictionaries.number(archive, number, &mut recovery.out.sink)?;
        }
    }
    for listed @ (_, extent) in &archive.contents().keys {
        if survey.has_keys(listed)
            && !survey.lost.touches(extent.range())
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
    fn file(&mut self, names: &[Item]) -> Result<()> {
        let (loss, mut first) = (Loss::of(names[0].extent, self.lost), None::<Vec<u8>>);
        for item in names {
            let (mut record, fingerprint) = self.records.get_with_fingerprint(item.id)?;
            if let Some(loss) = &loss {
                let taken = |path: &[u8]| {
                    self.archive.stat(OsStr::from_bytes(path)).is_ok()
                        || matches!(self.out.catalog.get(path), Ok(Some(_)))
                };
                let path = marked_path(&record.path, loss.mark(), taken);
                let saved = loss.kept() > 0 && record::path_fault(&path).is_none();
                self.report.file(&record.path, loss, record::components(&path).next_back().filter(|_| saved));
                if !saved {
                    continue;
                }
                (record.path, record.extent) = (path, Extent::new(record.extent.start, loss.kept()));
            } else if record.meta.kind == Kind::File {
                self.report.counts().files += 1;
            }
            self.out.name(record, fingerprint.filter(|_| loss.is_none()), &mut first)?;
        }
        Ok(())
    }

    fn block(&mut self, block: &BlockRef) -> Result<()> {
        let (archive, head) = (self.archive, block.row.head);
        if self.lost.covers(head.range()) {
            self.emptied.insert(head.range());
            return self.out.sink.block(Head::hole(head.start, head.len));
        }
        let changed = || Error::damaged("the archive changed while it was read").within(archive.name());
        let dictionary = self.dictionaries.number(archive, head.dictionary, &mut self.out.sink)?;
        let mut payload = archive.moved_block(block, Head { dictionary, ..head }).within(archive.name())?;
        let (mut cursor, mut outline) = (Cursor::new(&payload), Outline::default());
        Head::read(&mut cursor)?;
        outline.read(&payload, &mut cursor, &head)?;
        let count = outline.copies.len();
        let holds = |copy: &Copy| {
            let (at, len) = (head.start + copy.at as u64, copy.len as u64);
            !self.lost.touches(at..at + len) && !self.emptied.touches(copy.source..copy.source + len)
        };
        outline.copies.retain(holds);
        if outline.copies.len() < count {
            Decoder::new(archive, Tell::Nothing).decode(block, &mut self.buffers)?;
            let text = &mut self.buffers.text;
            if !text.lost.iter().all(|range| self.lost.covers(range.clone())) {
                return Err(changed());
            }
            // What was own text still is, so later blocks can copy from it as before.
            let draft =
                Draft { start: head.start, text: std::mem::take(&mut text.bytes), copies: outline.copies };
            payload = draft.with_zstd(ZSTD_LEVEL);
        }
        self.out.sink.block(payload)
    }
}
