//! Scans an archive from start to end without using its index. It checks the frames and their order, and
//! collects what the index should contain.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

use super::dictionaries::DictionaryLoader;
use super::findings::Findings;
use super::report::Report;
use crate::codec::decode::block::summarize;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::Head;
use crate::error::{Error, Result, Within, tolerate};
use crate::format::frame::{self, FrameKind, Place};
use crate::format::header::End;
use crate::format::index::{self, Root};
use crate::format::journal::{self, Event};
use crate::format::pages::Row;
use crate::format::shards::Shard;
use crate::read::frames::{Frames, ScanEvent};
use crate::search::look::alphabetic::keys::KeyIndex;
use crate::source::views::RetainedFrames;

/// How far to search for a frame in a file that does not start like an archive. Recovery searches the whole
/// file.
pub const FRAME_SEARCH_LIMIT: u64 = 16 << 20;

/// What the archive is being read for, which determines how much effort goes into finding frames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Reading,
    Recovery,
    /// Recovery that includes the unfinished append that starts at this offset.
    RecoveryWithAppend(u64),
}

/// A scan in progress. Call [`Scan::start`], and then [`Scan::next_block`] until it returns `None`.
pub struct Scan<'a, R> {
    frames: Frames<R>,
    report: &'a Report<'a>,
    pub found: Findings,
    /// Retains the frames that are needed again. It is set for a pipe, which can be read only once.
    pub kept: Option<RetainedFrames>,
    /// If set, collects the offsets at which files start and end in the text that has not been scanned yet.
    pub boundaries: Option<BTreeSet<u64>>,
    /// Suppresses reports of damage, because an earlier scan has already made them.
    pub quiet: bool,
    /// Skips the dictionaries, because no block will be decoded.
    pub skips_dictionaries: bool,
    dictionaries: DictionaryLoader,
    /// The last root frame and its format version.
    root: Option<(Place, u32)>,
    /// The format version of the last end frame.
    version: u32,
    /// The hash of the frames so far, for comparison with the next end frame's digest. It is `None` after
    /// damage.
    hasher: Option<blake3::Hasher>,
    /// Whether the header says that the archive was never appended to, so that it has only one end frame.
    single_end: bool,
    /// Whether the previous step found damage.
    in_gap: bool,
    /// A hint that is appended to errors about truncation.
    advice: &'static str,
    done: bool,
}

impl<'a, R: Read> Scan<'a, R> {
    pub fn new(frames: Frames<R>, report: &'a Report<'a>) -> Scan<'a, R> {
        Scan {
            frames,
            report,
            found: Findings::default(),
            kept: None,
            boundaries: None,
            quiet: false,
            skips_dictionaries: false,
            dictionaries: DictionaryLoader::default(),
            root: None,
            version: 0,
            hasher: Some(blake3::Hasher::new()),
            single_end: false,
            in_gap: false,
            advice: "",
            done: false,
        }
    }

    /// Reads the header. If the input does not start like an archive and no frame is found, this fails.
    /// `is_archive` says that it is known to be an archive anyway, so that all of it is searched.
    pub fn start(&mut self, purpose: Purpose, is_archive: bool) -> Result<()> {
        let is_reading = purpose == Purpose::Reading;
        self.advice = if is_reading { "; `vfar recover` saves what is intact" } else { "" };
        let reach = if is_reading && !is_archive { FRAME_SEARCH_LIMIT } else { u64::MAX };
        match self.frames.header(reach).within(&self.report.name)? {
            Some(ScanEvent::Gap(error, kind)) => self.gap(error, kind),
            _ if matches!(purpose, Purpose::RecoveryWithAppend(_)) => {
                self.frames.committed = None;
                self.frames.version = None;
            }
            _ => self.single_end = self.frames.committed.is_none(),
        }
        Ok(())
    }

    /// Makes the scan stop at `end`, even if a concurrent append has since increased the committed length.
    pub fn stop_at(&mut self, end: u64) {
        if self.frames.committed.is_some_and(|committed| committed > end) {
            self.frames.committed = Some(end);
            self.frames.version = None;
        }
    }

    /// Returns the next block that is intact and whose dictionary is available.
    pub fn next_block(&mut self) -> Result<Option<Row>> {
        while !self.done {
            if let Some(row) = self.step().within(&self.report.name)? {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// The payload of the block that [`Scan::next_block`] has just returned.
    pub fn payload(&self, row: &Row) -> &[u8] {
        self.frames.payload(row.place)
    }

    /// The phrases for the block that has just been read from a pipe.
    pub fn dictionary(&mut self, head: &Head) -> Result<Arc<Phrasebook>> {
        self.dictionaries.phrasebook(head.dictionary, self.kept.as_ref())
    }

    /// Removes and returns the file boundaries before `end`.
    pub fn take_boundaries(&mut self, end: u64) -> BTreeSet<u64> {
        let Some(boundaries) = &mut self.boundaries else { return BTreeSet::new() };
        let later = boundaries.split_off(&end);
        std::mem::replace(boundaries, later)
    }

    /// Reads a pipe to its end, and counts the bytes that follow the committed length.
    pub fn drain(&mut self) -> Result<()> {
        let len = self.frames.drain().within(&self.report.name)?;
        self.count_unfinished(len);
        Ok(())
    }

    /// Records how many bytes of an input of `len` bytes belong to an unfinished append.
    pub fn count_unfinished(&self, len: u64) {
        if let Some(committed) = self.frames.committed {
            self.report.counts().unfinished_bytes = len.saturating_sub(committed);
        }
    }

    fn report_damage(&self, error: Error) {
        if !self.quiet {
            self.report.damage(error);
        }
    }

    /// Records a damaged range. `kind` is the kind of frame that it destroyed, if that is known.
    fn gap(&mut self, error: Error, kind: Option<FrameKind>) {
        self.report_damage(error);
        self.in_gap = true;
        self.hasher = None;
        if matches!(kind, None | Some(FrameKind::Journal)) {
            self.found.journal.push((None, self.found.text_len));
        }
    }

    /// Whether the archive must end at `offset`, because its only end frame ends there.
    fn is_past_end(&self, offset: u64) -> bool {
        self.single_end && self.found.index_end == Some(offset)
    }

    /// Processes the next frame or damaged range, and returns its row if it is a usable block.
    fn step(&mut self) -> Result<Option<Row>> {
        let offset = self.frames.offset;
        let step = self.frames.next()?;
        let trailing = || Error::damaged(format_args!("bytes follow the archive's end, at byte {offset}"));
        let past_end = self.is_past_end(offset);
        match step {
            ScanEvent::End if past_end && self.frames.taken() > offset => self.report_damage(trailing()),
            ScanEvent::End => self.check_end(),
            ScanEvent::Gap(error, kind) => self.gap(if past_end { trailing() } else { error }, kind),
            ScanEvent::Frame(kind, place) => {
                if past_end {
                    self.report_damage(trailing());
                }
                let read = tolerate(self.frame(kind, place))?;
                self.in_gap = false;
                return Ok(read.unwrap_or_else(|error| {
                    self.gap(error.in_part(format_args!("the frame at byte {offset}")), Some(kind));
                    None
                }));
            }
        }
        if self.frames.offset == offset {
            self.done = true;
            self.found.len = offset;
            self.finish_dictionary(true)?;
        }
        Ok(None)
    }

    /// Reports an input that ends too early, or whose end frame disagrees with its header.
    fn check_end(&self) {
        let offset = self.frames.offset;
        let taken = self.frames.taken();
        let committed = self.frames.committed;
        let advice = self.advice;
        match committed {
            Some(committed) if taken < committed => {
                self.report_damage(Error::truncated(format_args!(
                    "{taken} bytes are left of {committed}{advice}"
                )));
            }
            _ if offset != committed.unwrap_or(taken)
                || (self.found.index_end != Some(offset) && !self.in_gap) =>
            {
                let len = committed.unwrap_or(taken);
                self.report_damage(Error::truncated(format_args!(
                    "it ends after {len} bytes, with no end frame{advice}"
                )));
            }
            _ if self.found.index_end == Some(offset)
                && self.frames.version.is_some_and(|version| version != self.version) =>
            {
                self.report_damage(Error::damaged("the header and the end frame are of different versions"));
            }
            _ => {}
        }
    }

    /// Checks the contents of a frame whose checksums are valid, and records it.
    fn frame(&mut self, kind: FrameKind, place: Place) -> Result<Option<Row>> {
        use FrameKind::{
            Block, BlockPage, EntryPage, Filter, HashPage, Journal, Keys, Shard, Skippable, Tier,
        };
        if kind != Shard {
            self.finish_dictionary(false)?;
        }
        let bytes = self.frames.bytes(place);
        let payload = &bytes[frame::HEADER_LEN..];
        let unused = matches!(kind, Block | Keys | Filter | Skippable | Shard);
        if !unused && let Some(kept) = &mut self.kept {
            kept.keep(place.offset, bytes).in_part("a temporary file")?;
        }
        if let Some(hasher) = self.hasher.as_mut().filter(|_| kind != FrameKind::End) {
            hasher.update(bytes);
        }
        if matches!(kind, Block | Journal) {
            self.found.index_end = None;
        }
        match kind {
            Block => {
                let (head, local_rules) = summarize(payload)?;
                return self.block(Row { head, place, local_rules });
            }
            Shard if !self.skips_dictionaries => self.shard(place)?,
            Journal => {
                if let Some(boundaries) = &mut self.boundaries {
                    for event in journal::read(payload)? {
                        let extent = match event {
                            Event::Close(extent) => extent,
                            _ => event.record().map(|record| record.extent).unwrap_or_default(),
                        };
                        boundaries.extend(
                            [extent.start, extent.end()].iter().filter(|&&at| at >= self.found.text_len),
                        );
                    }
                }
                self.found.journal.push((Some(place), self.found.text_len));
            }
            Keys => {
                let (extent, keys) = index::read_keys(payload)?;
                KeyIndex::parse(keys, extent.len)?;
                self.found.keys.push((place, extent));
            }
            FrameKind::Root | Tier => {
                let version = if kind == Tier { 2 } else { 1 };
                Root::read(payload, place.offset, version)?;
                self.root = Some((place, version));
            }
            FrameKind::End => self.end(place)?,
            Filter => self.found.filters.add(place, payload),
            Shard | BlockPage | EntryPage | HashPage | Skippable => {}
        }
        Ok(None)
    }

    fn end(&mut self, place: Place) -> Result<()> {
        let end = End::from_payload(self.frames.payload(place))?;
        let follows = |(root, version): (Place, u32)| {
            (root.offset, root.end(), version) == (end.root, place.offset, end.version())
        };
        if !self.in_gap && !self.root.is_some_and(follows) {
            return Err(Error::damaged("the end frame does not follow its root"));
        }
        if let Some(digest) = end.digest
            && self.hasher.replace(blake3::Hasher::new()).is_some_and(|hasher| hasher.finalize() != digest)
        {
            self.report_damage(Error::damaged(format_args!(
                "the frames before byte {} fail their digest, so they do not belong to one archive",
                place.offset
            )));
        }
        if let Some(hasher) = &mut self.hasher {
            hasher.update(self.frames.bytes(place));
        }
        self.found.index_end = Some(place.end());
        self.version = end.version();
        Ok(())
    }

    fn block(&mut self, row: Row) -> Result<Option<Row>> {
        let head = row.head;
        let found = &mut self.found;
        if head.start < found.text_len {
            return Err(Error::damaged("the block overlaps the one before"));
        }
        let usable =
            self.skips_dictionaries || self.dictionaries.is_available(head.dictionary, &found.dictionaries);
        if head.start > found.text_len || !usable {
            let cause = "a block does not follow the one before, or precedes its dictionary";
            self.report
                .damage_if_first(Error::damaged(format_args!("at byte {}, {cause}", row.place.offset)));
        }
        found.lost.insert(found.text_len..if usable { head.start } else { head.end() });
        found.text_len = head.end();
        found.digest.add(row);
        if usable && let Some(rows) = &mut found.rows {
            rows.push(&row)?;
        }
        Ok(usable.then_some(row))
    }

    fn shard(&mut self, place: Place) -> Result<()> {
        let number = Shard::read(self.frames.payload(place))?.number;
        if !self.dictionaries.continues_run(number, place) {
            self.finish_dictionary(false)?;
        }
        let shard = Shard::read(self.frames.payload(place))?;
        self.dictionaries.add_shard(&shard, place, &self.found.dictionaries)
    }

    /// Loads the dictionary whose shards have just ended, if there is one, and reports its damage. If the
    /// input ends here, a failure is probably explained by a truncation that has been reported.
    fn finish_dictionary(&mut self, is_end_of_input: bool) -> Result<()> {
        let Some(finished) = self.dictionaries.finish(&mut self.found.dictionaries, self.kept.as_mut())
        else {
            return Ok(());
        };
        let number = finished.number;
        match tolerate(finished.result.in_part(format_args!("dictionary {number}")))? {
            Ok(()) => {}
            Err(error) if is_end_of_input => self.report.damage_if_first(error),
            Err(error) => self.report_damage(error),
        }
        if finished.lacks_shards {
            self.report
                .damage_if_first(Error::damaged(format_args!("shards are missing at dictionary {number}")));
        }
        Ok(())
    }
}
