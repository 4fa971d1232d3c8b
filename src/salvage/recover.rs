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
use crate::archive::worklist::{Item, Worklist, groups};
use crate::archive::{Archive, Located};
use crate::bits::varint::Cursor;
use crate::block::coder::Draft;
use crate::block::head::{Copy, Head, Outline};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::catalog::Catalog;
use crate::format::journal::{Event, Record};
use crate::format::record::{self, Extent};
use crate::format::sink::Sink;
use crate::meta::Kind;
use crate::pack::copied::CopiedDictionaries;
use crate::pack::output::Output;
use crate::progress::Stage;

const ZSTD_LEVEL: i32 = 9;

struct Recovery<'a, 'o> {
    archive: &'a Archive,
    lost: &'a Ranges,
    report: &'a Report<'a>,
    catalog: Catalog,
    sink: Sink<Output<'o>>,
    dictionaries: CopiedDictionaries,
    /// The blocks that have become holes.
    emptied: Ranges,
    buffers: Buffers,
}

pub fn run(survey: &Survey, output: Output, report: &Report) -> Result<()> {
    let archive = &survey.archive;
    survey.check_agreement(report)?;
    let list = Worklist::all(archive)?;
    let mut recovery = Recovery {
        archive,
        lost: &survey.lost,
        report,
        catalog: Catalog::default(),
        sink: Sink::new(output)?,
        dictionaries: CopiedDictionaries::default(),
        emptied: Ranges::default(),
        buffers: Buffers::default(),
    };
    if !archive.entry(0)?.metadata().is_blank_folder() {
        recovery.event(Event::Entry(recovery.record(0)?))?;
    }
    for &id in &list.folders {
        recovery.event(Event::Entry(recovery.record(id)?))?;
    }
    let mut files = groups(&list.items).peekable();
    for block in archive.blocks() {
        let block = block.within(&report.name)?;
        while let Some(names) = files.next_if(|names| names[0].extent.start < block.row.head.end()) {
            recovery.file(names)?;
        }
        recovery.block(&block)?;
        report.progress.set(Stage::Copying, block.row.head.end(), Some(archive.text_len()));
        report.progress.go_on()?;
    }
    for names in files {
        recovery.file(names)?;
    }
    // A base that no block uses may be what the archive was made for.
    for number in 1..=archive.root().dictionaries.len() as u32 {
        if archive.preface(number).base.is_none() && tolerate(archive.phrasebook(number).and_then(|phrases| phrases.expand())).within(archive.name())?.is_ok() {
            recovery.dictionaries.number(archive, number, &mut recovery.sink)?;
        }
    }
    for listed @ (_, extent) in &archive.root().keys {
        if survey.has_keys(listed)
            && !survey.lost.touches(extent.range())
            && let Ok(Some(keys)) = tolerate(archive.keys(*extent)).within(&report.name)?
        {
            recovery.sink.keys(*extent, &keys)?;
        }
    }
    let (output, len, root) = recovery.sink.finish(&recovery.catalog)?;
    if report.is_damaged() && root.entries() == 1 {
        return Err(Error::damaged("no entry is intact, so there is nothing to recover").within(&report.name));
    }
    output.commit(len)
}

impl Recovery<'_, '_> {
    fn event(&mut self, event: Event) -> Result<()> {
        let weight = self.catalog.apply(&event)?;
        self.sink.event(event, weight)
    }

    fn record(&self, id: u32) -> Result<Record> {
        let entry = self.archive.entry(id.into())?;
        let path = if id == 0 { Vec::new() } else { self.archive.path_of(&entry) };
        Ok(Record { path, meta: entry.metadata().clone(), extent: entry.node().extent })
    }

    fn file(&mut self, names: &[Item]) -> Result<()> {
        let (loss, mut first) = (Loss::of(names[0].extent, self.lost), None::<Vec<u8>>);
        for item in names {
            let mut record = self.record(item.id)?;
            if let Some(loss) = &loss {
                let taken = |path: &[u8]| {
                    self.archive.stat(OsStr::from_bytes(path)).is_ok() || self.catalog.get(path).is_some()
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
            match first.clone() {
                Some(target) => self.event(Event::Link { record, target })?,
                None => {
                    first = Some(record.path.clone());
                    self.event(Event::Entry(record))?;
                }
            }
        }
        Ok(())
    }

    fn block(&mut self, block: &Located) -> Result<()> {
        let (archive, head) = (self.archive, block.row.head);
        if self.lost.covers(head.range()) {
            self.emptied.insert(head.range());
            return self.sink.block(Head::hole(head.start, head.len));
        }
        let changed = || Error::damaged("the archive changed while it was read").within(archive.name());
        let dictionary = self.dictionaries.number(archive, head.dictionary, &mut self.sink)?;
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
            let draft = Draft { start: head.start, text: std::mem::take(&mut text.bytes), copies: outline.copies };
            payload = draft.with_zstd(ZSTD_LEVEL);
        }
        self.sink.block(payload)
    }
}
