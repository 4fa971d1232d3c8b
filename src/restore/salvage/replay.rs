//! Rebuilds the tree of entries by replaying a journal, which may have gaps or be truncated.

use super::findings::Findings;
use super::loss::suffixed_path;
use super::ranges::RangeSet;
use super::report::Report;
use super::scan::Purpose;
use super::tiers::IntactTier;
use crate::error::{Error, Escaped, Result, tolerate};
use crate::format::catalog::{Catalog, FREE_WEIGHT, MEMORY, WEIGHT_PER_BYTE};
use crate::format::journal::{Event, Record};
use crate::format::record::{self, Extent};
use crate::meta::{Kind, Metadata};
use crate::read::read_events;
use crate::source::bytes::Source;

/// How many journal frames are prefetched at a time.
const PREFETCH_FRAMES: usize = 256;

/// The tree that the intact journal frames describe, and the files that they leave incomplete.
pub struct Replay {
    pub catalog: Catalog,
    /// The ranges of the text that belong to a known file.
    named: RangeSet,
    /// The end of the last file in the text, which may be beyond the last block.
    pub end: u64,
    /// Files whose end is missing, each with the length that is known to belong to it.
    unclosed: Vec<Record>,
    /// Complete files that were replaced by a version whose end is missing.
    earlier: Vec<Record>,
    /// The file that has been opened but not closed. The second value is the length of the text at the first
    /// gap since then, which may have destroyed its `Close` event.
    open: Option<(Record, Option<u64>)>,
    has_gaps: bool,
}

impl Replay {
    /// Replays the journal frames in `found`, and applies `adapt` to each entry's metadata. Each of `tiers`
    /// is replayed instead of the journal frames that it covers.
    pub fn new(
        source: &dyn Source,
        found: &Findings,
        tiers: &[IntactTier],
        purpose: Purpose,
        adapt: fn(&mut Metadata),
        report: &Report,
    ) -> Result<Replay> {
        let mut replay = Replay {
            catalog: Catalog::new(MEMORY)?,
            named: RangeSet::default(),
            end: 0,
            unclosed: Vec::new(),
            earlier: Vec::new(),
            open: None,
            has_gaps: false,
        };
        let mut tiers = tiers.iter().peekable();
        let max_weight = FREE_WEIGHT.saturating_add(found.len.saturating_mul(WEIGHT_PER_BYTE));
        for (number, &(place, text_len)) in found.journal.iter().enumerate() {
            if number % PREFETCH_FRAMES == 0 {
                source.prefetch(
                    &found.journal[number..]
                        .iter()
                        .take(PREFETCH_FRAMES)
                        .filter_map(|frame| frame.0)
                        .collect::<Vec<_>>(),
                );
            }
            let Some(place) = place else {
                replay.note_gap(text_len);
                continue;
            };
            while let Some(tier) = tiers.next_if(|tier| tier.frames.end <= place.offset) {
                replay.apply_tier(source, tier)?;
            }
            if tiers.peek().is_some_and(|tier| tier.frames.contains(&place.offset)) {
                continue;
            }
            let events = tolerate(read_events(source, place))?.unwrap_or_else(|error| {
                report.damage_if_first(error);
                replay.note_gap(text_len);
                Vec::new()
            });
            let is_uncommitted = matches!(purpose, Purpose::RecoveryWithAppend(end) if place.offset >= end);
            for mut event in events {
                if let Some(record) = event.record_mut() {
                    adapt(&mut record.meta);
                }
                // Ignore a removal that was never committed.
                if is_uncommitted && matches!(event, Event::Remove(_)) {
                    continue;
                }
                if replay.protect_earlier_version(&event, found.text_len, is_uncommitted)? {
                    continue;
                }
                if let Err(error) = tolerate(replay.apply(event, text_len))? {
                    report.damage_if_first(error.in_part("journal"));
                }
                if replay.catalog.weight() > max_weight {
                    return Err(Error::damaged("the journal expands out of all proportion to the archive"));
                }
            }
        }
        tiers.try_for_each(|tier| replay.apply_tier(source, tier))?;
        replay.truncate_open_file(Some(found.text_len));
        Ok(replay)
    }

    fn apply_tier(&mut self, source: &dyn Source, tier: &IntactTier) -> Result<()> {
        self.truncate_open_file(Some(tier.text.start));
        self.named.insert(tier.text.clone());
        self.end = self.end.max(tier.text.end);
        tier.apply(source, &mut self.catalog)
    }

    /// Records that journal frames may be missing after `text_len` bytes of text.
    fn note_gap(&mut self, text_len: u64) {
        self.has_gaps = true;
        if let Some((_, cut)) = &mut self.open {
            cut.get_or_insert(text_len);
        }
    }

    /// Prevents a complete file from being replaced by a version that extends past `text_len`, the end of the
    /// surviving text. If the new version was committed, it takes the name and the old one is saved in
    /// `earlier`. Otherwise the new one goes to `unclosed`, and this returns true to say that the event must
    /// not be applied.
    fn protect_earlier_version(
        &mut self,
        event: &Event,
        text_len: u64,
        is_uncommitted: bool,
    ) -> Result<bool> {
        let (record, extent) = match (event, &self.open) {
            (Event::Entry(record) | Event::Link { record, .. }, _) => (record, record.extent),
            (Event::Close(extent), Some((open, _))) => (open, *extent),
            _ => return Ok(false),
        };
        if extent.end() <= text_len {
            return Ok(false);
        } else if !is_uncommitted {
            let old = self.catalog.get(&record.path)?;
            self.earlier.extend(old.filter(|old| old.extent.len > 0 && old.extent.end() <= text_len));
            return Ok(false);
        }
        let extent = Extent::new(extent.start, text_len.saturating_sub(extent.start));
        self.unclosed.push(Record { extent, ..record.clone() });
        self.named.insert(extent.range());
        if let Event::Close(_) = event {
            self.open = None;
        }
        Ok(true)
    }

    /// Moves the open file to `unclosed`. It ends at the first gap after it was opened, or otherwise at
    /// `end`. If there is neither, it is dropped.
    fn truncate_open_file(&mut self, end: Option<u64>) {
        if let Some((record, cut)) = self.open.take()
            && let Some(end) = cut.or(end)
        {
            let extent = Extent::new(record.extent.start, end.saturating_sub(record.extent.start));
            self.named.insert(extent.range());
            self.unclosed.push(Record { extent, ..record });
        }
    }

    /// Drops the open file. If there was a gap since it was opened, it is kept as unclosed, because it may
    /// have been closed in the gap.
    fn abandon(&mut self, text_len: u64) {
        if let Some((open, _)) = self.open.take_if(|open| open.1.is_none()) {
            self.named.insert(open.extent.start..text_len);
        }
        self.truncate_open_file(None);
    }

    /// Applies an event that follows `text_len` bytes of text.
    fn apply(&mut self, event: Event, text_len: u64) -> Result<()> {
        let (range, late) = match &event {
            Event::Entry(Record { extent, .. }) | Event::Link { record: Record { extent, .. }, .. } => {
                let known_to = self.open.as_ref().map_or(text_len, |open| text_len.min(open.0.extent.start));
                (extent.range(), !self.named.covers(extent.start..extent.end().min(known_to)))
            }
            Event::Open(record) => {
                self.abandon(text_len);
                self.open = Some((record.clone(), None));
                (0..0, !self.named.covers(record.extent.start..text_len))
            }
            Event::Close(extent) => match self.open.take_if(|open| open.0.extent.start == extent.start) {
                Some(_) => (extent.range(), extent.end() < text_len),
                None => (0..0, false),
            },
            Event::Remove(_) => (0..0, false),
            Event::Abandon => {
                self.abandon(text_len);
                (0..0, false)
            }
        };
        self.end = self.end.max(range.end);
        self.named.insert(range);
        self.catalog.apply(&event)?;
        if late { Err(Error::damaged("an event follows blocks that it should precede")) } else { Ok(()) }
    }

    /// Adds the incomplete files, their earlier versions, and any text whose names are lost. They get the
    /// suffixes `.partial`, `.earlier` and `.unnamed`.
    pub fn add_remnants(&mut self, found: &Findings, report: &Report) -> Result<()> {
        for record in std::mem::take(&mut self.unclosed) {
            let Record { path, extent, .. } = &record;
            let saved_path =
                suffixed_path(path, "partial", |path| matches!(self.catalog.get(path), Ok(Some(_))));
            let saved = extent.len > 0 && record::path_fault(&saved_path).is_none();
            let loss = format_args!("its end is lost, from byte {} on", extent.len);
            report.damaged_file(
                path,
                loss,
                saved.then(|| record::components(&saved_path).next_back()).flatten(),
            );
            if saved {
                self.catalog.apply(&Event::Entry(Record { path: saved_path, ..record }))?;
            }
        }
        for record in std::mem::take(&mut self.earlier) {
            let path =
                suffixed_path(&record.path, "earlier", |path| matches!(self.catalog.get(path), Ok(Some(_))));
            if record::path_fault(&path).is_none() {
                let cause = format_args!(
                    "its last version is cut short; the one before is known as {}",
                    Escaped(&path)
                );
                report.damage(Error::damaged(cause).within(Escaped(&record.path)));
                self.catalog.apply(&Event::Entry(Record { path, ..record }))?;
            }
        }
        if !self.has_gaps {
            return Ok(());
        }
        let mut directory = b"lost+found".to_vec();
        while self.catalog.get(&directory)?.is_some_and(|taken| taken.meta.kind != Kind::Directory) {
            directory.push(b'+');
        }
        let unnamed = self.named.outside(0..found.text_len).flat_map(|range| found.lost.outside(range));
        for range in unnamed {
            let path = [&directory, format!("/{}", range.start).as_bytes()].concat();
            let path = suffixed_path(&path, "unnamed", |path| matches!(self.catalog.get(path), Ok(Some(_))));
            let extent = Extent::new(range.start, range.end - range.start);
            let cause = format_args!(
                "{} bytes have lost their names, and are known as {}",
                extent.len,
                Escaped(&path)
            );
            report.damage(Error::damaged(cause));
            // Only the owner may read this text, because it may come from private files.
            let meta = Metadata { mode: 0o600, ..Metadata::new(Kind::File) };
            self.catalog.apply(&Event::Entry(Record { path, meta, extent }))?;
        }
        Ok(())
    }
}
