//! Writes an archive's frames in the order that the format asks for, and then its index.

use std::io::Write;

use super::catalog::{Catalog, FREE_WEIGHT, WEIGHT_PER_BYTE};
use super::frame::{self, FrameKind, FrameWriter, Place};
use super::header::{HEADER_LEN, Header, VERSION};
use super::index::{self, DictionaryRef, Tally};
use super::journal::{self, Event, MAX_EVENTS};
use super::layout::{Footing, Layout};
use super::pages::Row;
use super::record::{self, Extent};
use super::{STRETCH, filters, shards};
use crate::codec::decode::block::summarize;
use crate::codec::dictionary::base::MAX_DICTIONARY_LEN;
use crate::error::{Error, Result};
use crate::search::index::page::Page;

/// Blocks wait until they come to this, so that one journal frame can go before many of them.
const BATCH: usize = 1 << 20;

/// The caller gives each event before any block with bytes of its file, a `Close` before any block
/// that reaches past the file, and a dictionary before its blocks.
pub struct Sink<W> {
    frames: FrameWriter<W>,
    layout: Layout,
    events: Vec<Event>,
    events_weight: usize,
    waiting: Vec<(FrameKind, Vec<u8>)>,
    waiting_bytes: usize,
    journal_end: Option<u64>,
    /// The least weight that the archive's length must allow for.
    tree_weight: u64,
}

impl<W: Write> Sink<W> {
    /// Starts a new archive.
    pub fn new(mut out: W) -> Result<Sink<W>> {
        out.write_all(&Header { version: VERSION, committed: 0 }.bytes())?;
        Ok(Sink {
            tree_weight: Catalog::new(0)?.weight(),
            ..Sink::resume(FrameWriter::new(out, HEADER_LEN as u64), Layout::default())
        })
    }

    /// Goes on after an archive with this layout.
    pub fn resume(frames: FrameWriter<W>, layout: Layout) -> Sink<W> {
        let offset = frames.offset;
        Sink {
            frames,
            layout,
            events: Vec::new(),
            events_weight: 0,
            waiting: Vec::new(),
            waiting_bytes: 0,
            journal_end: None,
            // The index does not tell what its replaced entries weighed, so the most is assumed.
            tree_weight: FREE_WEIGHT + offset * WEIGHT_PER_BYTE,
        }
    }

    pub fn output(&self) -> &W {
        &self.frames.out
    }

    /// The dictionaries given so far, and the blocks and keys written so far.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Adds an event to the journal. The caller has applied it to the catalog that it finishes with,
    /// which has gained `weight`.
    pub fn event(&mut self, event: Event, weight: usize) -> Result<()> {
        self.tree_weight += weight as u64;
        if let Event::Close(extent) = event
            && let Some(Event::Open(mut record)) = self.events.pop_if(|last| matches!(last, Event::Open(_)))
        {
            record.extent = Extent::new(extent.start, extent.len);
            self.events.push(Event::Entry(record));
            return Ok(());
        }
        if self.events.len() == MAX_EVENTS || self.events_weight >= record::FULL {
            self.flush()?;
        }
        self.events_weight += event.weight();
        self.events.push(event);
        Ok(())
    }

    /// Adds a block, given its payload. It must start where the last one ended.
    pub fn block(&mut self, payload: Vec<u8>) -> Result<()> {
        self.wait(FrameKind::Block, payload)
    }

    /// Adds the key index of a sorted extent.
    pub fn keys(&mut self, extent: Extent, keys: &[u8]) -> Result<()> {
        if !self.layout.takes_keys(extent.len) {
            return Ok(());
        }
        self.wait(FrameKind::Keys, index::write_keys(extent, keys))
    }

    /// Gives the archive a search index, and adds these pages to it.
    pub fn filters(&mut self, pages: impl IntoIterator<Item = Page>) -> Result<()> {
        let listed = self.layout.filters.get_or_insert_default();
        for page in pages {
            listed.push(filters::write_page(&page, &mut self.frames)?);
        }
        Ok(())
    }

    /// Adds a stored dictionary, and returns its number.
    pub fn dictionary(&mut self, stored: &[u8]) -> Result<u32> {
        if stored.len() > MAX_DICTIONARY_LEN {
            return Err(Error::invalid("a dictionary would exceed the format's limit"));
        }
        // A reader of a pipe then needs only one dictionary at a time.
        if !self.waiting.is_empty() {
            self.flush()?;
        }
        let (number, offset) = (self.layout.dictionaries.len() as u32 + 1, self.frames.offset);
        for payload in shards::split(number, stored) {
            self.frames.write(FrameKind::Shard, &payload)?;
        }
        let place = Place { offset, len: (self.frames.offset - offset) as u32 };
        self.layout.dictionaries.push(DictionaryRef::new(place, stored)?);
        Ok(number)
    }

    fn wait(&mut self, kind: FrameKind, payload: Vec<u8>) -> Result<()> {
        self.waiting_bytes += payload.len() + 256;
        self.waiting.push((kind, payload));
        if self.waiting_bytes >= BATCH { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        if !self.events.is_empty() {
            let payload = journal::write(&self.events);
            // Entries that compress too well would look like an attack on a reader's memory.
            let least = self.tree_weight.saturating_sub(FREE_WEIGHT).div_ceil(WEIGHT_PER_BYTE);
            self.pad_to(least.saturating_sub((frame::HEADER_LEN + payload.len()) as u64))?;
            self.journal_end = Some(self.frames.write(FrameKind::Journal, &payload)?.end());
            self.events.clear();
        }
        (self.events_weight, self.waiting_bytes) = (0, 0);
        for (kind, payload) in self.waiting.drain(..) {
            let place = self.frames.write(kind, &payload)?;
            if kind == FrameKind::Keys {
                self.layout.keys.push((place, index::read_keys(&payload)?.0));
                continue;
            }
            let (head, local_rules) = summarize(&payload)?;
            if head.start != self.layout.text_len()
                || head.dictionary as usize > self.layout.dictionaries.len()
            {
                return Err(Error::damaged("a block is out of place, or precedes its dictionary"));
            }
            self.layout.push(&Row { head, place, local_rules })?;
        }
        self.layout.check_room()?;
        Ok(self.frames.out.flush()?)
    }

    /// Makes the archive at least this long.
    fn pad_to(&mut self, len: u64) -> Result<()> {
        if len > self.frames.offset {
            let zeros = ((len - self.frames.offset) as usize).saturating_sub(frame::HEADER_LEN);
            self.frames.write(FrameKind::Skippable, &vec![0; zeros])?;
        }
        Ok(())
    }

    /// Writes the whole index, and returns the output, the archive's length and its tally.
    pub fn finish(self, catalog: &Catalog) -> Result<(W, u64, Tally)> {
        self.finish_tier(catalog, Footing::default())
    }

    /// The same for an index that has lower tiers.
    pub fn finish_tier(mut self, catalog: &Catalog, footing: Footing) -> Result<(W, u64, Tally)> {
        self.flush()?;
        // The journal and the index stand in for each other, so no stretch may touch both.
        // An archive that is shorter than a stretch is not worth growing for that.
        if let Some(end) = self.journal_end
            && self.frames.offset > STRETCH as u64
        {
            self.pad_to(end + STRETCH as u64)?;
        }
        let tally = self.layout.write_tier(catalog, footing, &mut self.frames)?;
        self.frames.out.flush()?;
        Ok((self.frames.out, self.frames.offset, tally))
    }
}
