//! Writes a sound archive from what is intact in another.
//!
//! The text keeps its offsets and a lost block becomes a hole, so other blocks are copied as they
//! are. Only one whose copies come from a lost block is coded again.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;

use super::decode::{Decoder, Dictionaries};
use super::index;
use super::plan::{Item, Plan, groups};
use super::ranges::Ranges;
use super::report::{Loss, Report, marked_path, tolerate};
use super::verify::{self, Survey};
use crate::archive::Archive;
use crate::archive::select::Selection;
use crate::archive::store::Located;
use crate::bits::varint::Cursor;
use crate::bits::zstd;
use crate::block::coder::Draft;
use crate::block::head::{Coding, Copy, Head, Outline};
use crate::block::vf::MAX_SHIFT;
use crate::error::{Error, Result, Within};
use crate::format::frame::FrameKind;
use crate::format::journal::{Event, Record};
use crate::format::record::{self, Extent};
use crate::format::sink::Sink;
use crate::meta::{Kind, Metadata};
use crate::pack::output::Output;

const ZSTD_LEVEL: i32 = 9;

struct Recovery<'a, 'o> {
    archive: &'a Archive,
    lost: &'a Ranges,
    report: &'a Report<'a>,
    sink: Sink<Output<'o>>,
    /// The new number of each dictionary passed so far, from 0; `None` if it is lost.
    numbers: Vec<Option<u32>>,
    /// The blocks that have become holes.
    emptied: Ranges,
    decoder: Decoder,
}

pub fn run(survey: &Survey, output: Output, report: &Report) -> Result<()> {
    let (archive, store) = (&survey.archive, &*survey.archive.store);
    verify::check_agreement(store, &survey.source, &survey.found, report)?;
    let plan = Plan::new(archive, &Selection::new(&[""; 0])?)?;
    let mut recovery = Recovery {
        archive,
        lost: &survey.lost,
        report,
        sink: Sink::new(output)?,
        numbers: vec![Some(0)],
        emptied: Ranges::default(),
        decoder: Decoder::default(),
    };
    // An archive that says nothing of its root has this one.
    let root = (*archive.entry(0)?.metadata() != Metadata::new(Kind::Directory)).then_some(&0);
    for &id in root.into_iter().chain(&plan.folders) {
        recovery.sink.event(Event::Entry(recovery.record(id)?))?;
    }
    let mut files = groups(&plan.items).peekable();
    for block in index::blocks(store) {
        let block = block.within(&report.name)?;
        while let Some(names) = files.next_if(|names| names[0].extent.start < block.row.head.end()) {
            recovery.file(names)?;
        }
        recovery.block(&block)?;
    }
    files.try_for_each(|names| recovery.file(names))?;
    recovery.dictionary(store.root.dictionaries.len() as u32)?;
    for &(place, extent) in &store.root.keys {
        let is_intact = survey.found.keys.binary_search_by_key(&place.offset, |keys| keys.0.offset).is_ok();
        if is_intact
            && !survey.lost.touches(extent.start..extent.end())
            && let Ok(Some(keys)) = tolerate(store.keys(extent)).within(&report.name)?
        {
            recovery.sink.keys(extent, &keys)?;
        }
    }
    let (output, len, root) = recovery.sink.finish()?;
    if report.is_damaged() && root.entries() == 1 {
        return Err(Error::damaged("no entry is intact, so there is nothing to recover").within(&report.name));
    }
    output.commit(len)
}

impl Recovery<'_, '_> {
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
                    self.archive.stat(OsStr::from_bytes(path)).is_ok()
                        || self.sink.contents().catalog.get(path).is_some()
                };
                let path = marked_path(&record.path, loss.mark(), taken);
                let saved = loss.kept() > 0 && record::path_fault(&path).is_none();
                self.report.file(&record.path, loss, record::components(&path).next_back().filter(|_| saved));
                if !saved {
                    continue;
                }
                (record.path, record.extent) = (path, Extent::new(record.extent.start, loss.kept()));
            } else if record.meta.kind == Kind::File {
                self.report.files.fetch_add(1, Ordering::Relaxed);
            }
            let target = first.clone();
            first.get_or_insert_with(|| record.path.clone());
            self.sink.event(match target {
                Some(target) => Event::Link { record, target },
                None => Event::Entry(record),
            })?;
        }
        Ok(())
    }

    /// Writes the intact dictionaries up to this one, and returns its new number.
    fn dictionary(&mut self, number: u32) -> Result<Option<u32>> {
        let store = &self.archive.store;
        for next in self.numbers.len() as u32..=number {
            let stored = store.dictionary(next).and_then(|_| store.stored_dictionary(next));
            let stored = tolerate(stored).within(&store.name)?.ok();
            self.numbers.push(stored.map(|stored| self.sink.dictionary(&stored)).transpose()?);
        }
        Ok(self.numbers[number as usize])
    }

    fn block(&mut self, block: &Located) -> Result<()> {
        let (store, head, mut payload) = (&self.archive.store, block.row.head, Vec::new());
        if self.lost.covers(head.start..head.end()) {
            self.emptied.insert(head.start..head.end());
            Head { start: head.start, len: head.len, ..Head::default() }.write(&mut payload);
            return self.sink.block(payload);
        }
        let changed = || Error::damaged("the archive changed while it was read").within(&store.name);
        let dictionary = self.dictionary(head.dictionary)?.ok_or_else(changed)?;
        let mut outline = Outline::default();
        let read = store.frame(block.row.place, FrameKind::Block, |old| {
            let mut cursor = Cursor::new(old);
            Head { dictionary, ..Head::read(&mut cursor)? }.write(&mut payload);
            payload.extend_from_slice(cursor.rest());
            outline.read(old, &mut cursor, &head)
        });
        read.within(&store.name)?;
        let count = outline.copies.len();
        let holds = |copy: &Copy| {
            let (at, len) = (head.start + copy.at as u64, copy.len as u64);
            !self.lost.touches(at..at + len) && !self.emptied.touches(copy.source..copy.source + len)
        };
        outline.copies.retain(holds);
        if outline.copies.len() < count {
            self.decoder.decode(&Dictionaries::new(store, None, false), block)?;
            let text = &mut self.decoder.text;
            if !text.lost.iter().all(|range| self.lost.covers(range.clone())) {
                return Err(changed());
            }
            payload = recode(&Draft {
                start: head.start,
                text: std::mem::take(&mut text.bytes),
                copies: outline.copies,
            });
        }
        self.sink.block(payload)
    }
}

/// A zstd block. What was own text still is, so later blocks can copy from it as before.
fn recode(draft: &Draft) -> Vec<u8> {
    let (mut outline, mut payload) = (Vec::new(), Vec::new());
    let newlines = Outline::write(&mut outline, draft.start, &draft.text, &draft.copies, MAX_SHIFT);
    let len = draft.text.len() as u64;
    Head { start: draft.start, len, newlines, coding: Coding::Zstd, dictionary: 0 }.write(&mut payload);
    [payload, outline, zstd::compress(&draft.own_text(), ZSTD_LEVEL)].concat()
}
