//! Writes an archive's frames in the order that the format requires, and then its index.

use std::io::Write;

use super::catalog::{Catalog, FREE_WEIGHT, WEIGHT_PER_BYTE};
use super::frame::{self, FrameKind, FrameWriter, Place};
use super::header::{HEADER_LEN, Header, VERSION};
use super::index::{self, DictionaryRef, Tally};
use super::journal::{self, Event, MAX_EVENTS};
use super::layout::{Layout, LowerTiers};
use super::pages::Row;
use super::record::{self, Extent};
use super::{MAX_DAMAGE_LEN, filters, shards};
use crate::codec::decode::block::summarize;
use crate::codec::dictionary::base::MAX_DICTIONARY_LEN;
use crate::error::{Error, Result};
use crate::search::index::page::Page;

/// Blocks are buffered until they reach this many bytes, so that one journal frame can precede many blocks.
const BATCH_BYTES: usize = 1 << 20;
/// Each buffered frame counts this much extra, which also limits the number of tiny frames in a batch.
const FRAME_OVERHEAD: usize = 256;

/// Turns events, dictionaries and encoded blocks into an archive.
///
/// The caller must supply them in a valid order: an event before any block that holds bytes of its file, a
/// `Close` before any block that extends past the file, and a dictionary before the blocks that use it.
pub struct Sink<W> {
    frames: FrameWriter<W>,
    layout: Layout,
    /// The events that have not been written yet.
    events: Vec<Event>,
    events_weight: usize,
    /// The block and keys frames that will be written after those events.
    buffered: Vec<(FrameKind, Vec<u8>)>,
    buffered_bytes: usize,
    /// The offset at which the most recent journal frame ends.
    journal_end: Option<u64>,
    /// The weight of the journal's tree so far (spec/format.md, section 9). It sets a minimum archive length.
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

    /// Continues an existing archive that has this layout.
    pub fn resume(frames: FrameWriter<W>, layout: Layout) -> Sink<W> {
        let offset = frames.offset;
        Sink {
            frames,
            layout,
            events: Vec::new(),
            events_weight: 0,
            buffered: Vec::new(),
            buffered_bytes: 0,
            journal_end: None,
            // The index does not record the weight of replaced entries, so assume the maximum allowed.
            tree_weight: FREE_WEIGHT + offset * WEIGHT_PER_BYTE,
        }
    }

    pub fn output(&self) -> &W {
        &self.frames.out
    }

    /// Returns the layout of the frames written so far. It does not include buffered blocks and keys.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Adds an event to the journal. The caller must already have applied it to the catalog that it will pass
    /// to [`Sink::finish`], and `weight` is what [`Catalog::apply`] returned.
    pub fn event(&mut self, event: Event, weight: usize) -> Result<()> {
        self.tree_weight += weight as u64;
        if let Event::Close(extent) = event
            && let Some(Event::Open(mut record)) = self.events.pop_if(|last| matches!(last, Event::Open(_)))
        {
            record.extent = Extent::new(extent.start, extent.len);
            self.events.push(Event::Entry(record));
            return Ok(());
        }
        if self.events.len() == MAX_EVENTS || self.events_weight >= record::FRAME_WEIGHT_TARGET {
            self.flush()?;
        }
        self.events_weight += event.weight();
        self.events.push(event);
        Ok(())
    }

    /// Adds an encoded block, which must start where the previous block ended.
    pub fn block(&mut self, payload: Vec<u8>) -> Result<()> {
        self.buffer(FrameKind::Block, payload)
    }

    /// Adds the key index of a sorted extent.
    pub fn keys(&mut self, extent: Extent, keys: &[u8]) -> Result<()> {
        if !self.layout.has_capacity_for_keys(extent.len) {
            return Ok(());
        }
        self.buffer(FrameKind::Keys, index::write_keys(extent, keys))
    }

    /// Writes these pages of the search index. The archive then has a search index, even if `pages` is empty.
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
        // Write the previous dictionary's blocks first, so that a reader of a pipe needs only one dictionary
        // at a time.
        if !self.buffered.is_empty() {
            self.flush()?;
        }
        let number = self.layout.dictionaries.len() as u32 + 1;
        let offset = self.frames.offset;
        for payload in shards::split(number, stored) {
            self.frames.write(FrameKind::Shard, &payload)?;
        }
        let place = Place { offset, len: (self.frames.offset - offset) as u32 };
        self.layout.dictionaries.push(DictionaryRef::new(place, stored)?);
        Ok(number)
    }

    fn buffer(&mut self, kind: FrameKind, payload: Vec<u8>) -> Result<()> {
        self.buffered_bytes += payload.len() + FRAME_OVERHEAD;
        self.buffered.push((kind, payload));
        if self.buffered_bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Writes the pending events as a journal frame, and then the buffered frames.
    pub fn flush(&mut self) -> Result<()> {
        if !self.events.is_empty() {
            let payload = journal::write(&self.events);
            // Readers limit the tree's weight by the archive's length, to bound their memory. Pad the archive
            // if the entries compress so well that they would exceed that limit.
            let min_len = self.tree_weight.saturating_sub(FREE_WEIGHT).div_ceil(WEIGHT_PER_BYTE);
            self.pad_to(min_len.saturating_sub((frame::HEADER_LEN + payload.len()) as u64))?;
            self.journal_end = Some(self.frames.write(FrameKind::Journal, &payload)?.end());
            self.events.clear();
        }
        (self.events_weight, self.buffered_bytes) = (0, 0);
        for (kind, payload) in self.buffered.drain(..) {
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
        self.layout.check_capacity()?;
        Ok(self.frames.out.flush()?)
    }

    /// Writes a skippable frame, if one is needed to make the archive at least `len` bytes long.
    fn pad_to(&mut self, len: u64) -> Result<()> {
        if len > self.frames.offset {
            let zeros = ((len - self.frames.offset) as usize).saturating_sub(frame::HEADER_LEN);
            self.frames.write(FrameKind::Skippable, &vec![0; zeros])?;
        }
        Ok(())
    }

    /// Writes the index as a single tier. Returns the output, the archive's length and the tree's totals.
    pub fn finish(self, catalog: &Catalog) -> Result<(W, u64, Tally)> {
        self.finish_tier(catalog, LowerTiers::default())
    }

    /// Writes the index as a new tier on top of existing ones. Returns the output, the archive's length and
    /// the tree's totals.
    pub fn finish_tier(mut self, catalog: &Catalog, lower_tiers: LowerTiers) -> Result<(W, u64, Tally)> {
        self.flush()?;
        // The journal and the index are each other's backup, so keep them far enough apart that one damaged
        // range cannot hit both. An archive of at most 4 KiB is not worth padding for that.
        if let Some(end) = self.journal_end
            && self.frames.offset > MAX_DAMAGE_LEN as u64
        {
            self.pad_to(end + MAX_DAMAGE_LEN as u64)?;
        }
        let tally = self.layout.write_tier(catalog, lower_tiers, &mut self.frames)?;
        self.frames.out.flush()?;
        Ok((self.frames.out, self.frames.offset, tally))
    }
}
