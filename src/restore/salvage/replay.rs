//! Replays what is left of a journal into a tree.

use super::loss::marked_path;
use super::ranges::Ranges;
use super::report::Report;
use super::scan::{Findings, Purpose};
use super::tiers::StandIn;
use crate::error::{Error, Escaped, Result, tolerate};
use crate::format::catalog::{Catalog, FREE_WEIGHT, MEMORY, WEIGHT_PER_BYTE};
use crate::format::journal::{Event, Record};
use crate::format::record::{self, Extent};
use crate::meta::{Kind, Metadata};
use crate::read::read_events;
use crate::source::bytes::Source;

/// So many frames are fetched at once.
const EXPECTED: usize = 256;

/// The result of the journal frames that are left.
pub struct Replay {
    pub catalog: Catalog,
    /// The text that some event has named.
    named: Ranges,
    /// Where the last of it ends, which may be past the last block.
    pub end: u64,
    /// Files whose end is missing, each as long as it is known to be.
    unclosed: Vec<Record>,
    /// Files that were replaced by ones whose end is missing.
    earlier: Vec<Record>,
    /// The open file, and where the text stood when damage may first have taken its `Close`.
    open: Option<(Record, Option<u64>)>,
    has_gaps: bool,
}

impl Replay {
    /// Each entry's metadata goes through `adapt`. Each of `tiers` stands in for the frames that it was made from.
    pub fn new(
        source: &dyn Source,
        found: &Findings,
        tiers: &[StandIn],
        purpose: Purpose,
        adapt: fn(&mut Metadata),
        report: &Report,
    ) -> Result<Replay> {
        let (named, end, unclosed, earlier, open, has_gaps) = Default::default();
        let mut replay =
            Replay { catalog: Catalog::new(MEMORY)?, named, end, unclosed, earlier, open, has_gaps };
        let mut tiers = tiers.iter().peekable();
        let room = FREE_WEIGHT.saturating_add(found.len.saturating_mul(WEIGHT_PER_BYTE));
        for (number, &(place, text_len)) in found.journal.iter().enumerate() {
            if number % EXPECTED == 0 {
                source.prefetch(
                    &found.journal[number..]
                        .iter()
                        .take(EXPECTED)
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
                report.unexplained(error);
                replay.note_gap(text_len);
                Vec::new()
            });
            let is_uncommitted = matches!(purpose, Purpose::RecoveryPast(end) if place.offset >= end);
            for mut event in events {
                if let Some(record) = event.record_mut() {
                    adapt(&mut record.meta);
                }
                // A removal that was never committed has not happened.
                if is_uncommitted && matches!(event, Event::Remove(_)) {
                    continue;
                }
                if replay.set_aside(&event, found.text_len, is_uncommitted)? {
                    continue;
                }
                if let Err(error) = tolerate(replay.apply(event, text_len))? {
                    report.unexplained(error.within("journal"));
                }
                if replay.catalog.weight() > room {
                    return Err(Error::damaged("the journal expands out of all proportion to the archive"));
                }
            }
        }
        tiers.try_for_each(|tier| replay.apply_tier(source, tier))?;
        replay.give_up_open(Some(found.text_len));
        Ok(replay)
    }

    fn apply_tier(&mut self, source: &dyn Source, tier: &StandIn) -> Result<()> {
        self.give_up_open(Some(tier.text.start));
        self.named.insert(tier.text.clone());
        self.end = self.end.max(tier.text.end);
        tier.apply(source, &mut self.catalog)
    }

    fn note_gap(&mut self, text_len: u64) {
        self.has_gaps = true;
        if let Some((_, cut)) = &mut self.open {
            cut.get_or_insert(text_len);
        }
    }

    /// Keeps a whole file from being lost to a replacement that reaches past `text_len`. One that
    /// was committed takes the name all the same; of any other, this returns that it has been dealt with.
    fn set_aside(&mut self, event: &Event, text_len: u64, is_uncommitted: bool) -> Result<bool> {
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

    /// Ends the open file where damage may have hidden its end, or else at `end`.
    fn give_up_open(&mut self, end: Option<u64>) {
        if let Some((record, cut)) = self.open.take()
            && let Some(end) = cut.or(end)
        {
            let extent = Extent::new(record.extent.start, end.saturating_sub(record.extent.start));
            self.named.insert(extent.range());
            self.unclosed.push(Record { extent, ..record });
        }
    }

    /// Drops the open file. After a gap, it may have been closed instead.
    fn abandon(&mut self, text_len: u64) {
        if let Some((open, _)) = self.open.take_if(|open| open.1.is_none()) {
            self.named.insert(open.extent.start..text_len);
        }
        self.give_up_open(None);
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

    /// Adds what was set aside, and the text whose names are lost, under names that say so.
    pub fn add_remnants(&mut self, found: &Findings, report: &Report) -> Result<()> {
        for record in std::mem::take(&mut self.unclosed) {
            let Record { path, extent, .. } = &record;
            let marked = marked_path(path, "partial", |path| matches!(self.catalog.get(path), Ok(Some(_))));
            let saved = extent.len > 0 && record::path_fault(&marked).is_none();
            let loss = format_args!("its end is lost, from byte {} on", extent.len);
            report.file(path, loss, saved.then(|| record::components(&marked).next_back()).flatten());
            if saved {
                self.catalog.apply(&Event::Entry(Record { path: marked, ..record }))?;
            }
        }
        for record in std::mem::take(&mut self.earlier) {
            let path =
                marked_path(&record.path, "earlier", |path| matches!(self.catalog.get(path), Ok(Some(_))));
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
            let path = marked_path(&path, "unnamed", |path| matches!(self.catalog.get(path), Ok(Some(_))));
            let extent = Extent::new(range.start, range.end - range.start);
            let cause = format_args!(
                "{} bytes have lost their names, and are known as {}",
                extent.len,
                Escaped(&path)
            );
            report.damage(Error::damaged(cause));
            // They may be of private files.
            let meta = Metadata { mode: 0o600, ..Metadata::new(Kind::File) };
            self.catalog.apply(&Event::Entry(Record { path, meta, extent }))?;
        }
        Ok(())
    }
}
