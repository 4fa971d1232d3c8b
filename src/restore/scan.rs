//! One pass over an archive: checks its frames and their order, and notes what an index says.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::frames::{Frames, Step};
use super::ranges::Ranges;
use super::report::{Report, tolerate};
use super::sources::Skeleton;
use crate::alphabetic::keys::KeyIndex;
use crate::archive::source::Source;
use crate::block::dictionary::Dictionary;
use crate::block::head::Head;
use crate::block::opened::summarize;
use crate::error::{Error, Result, Within};
use crate::format::frame::{self, FrameKind, Place};
use crate::format::index::{self, DictionaryRef, Root};
use crate::format::journal::{self, Event};
use crate::format::pages::{self, Row};
use crate::format::record::Extent;
use crate::format::shards::{self, Assembler, Shard};
use crate::format::{STRETCH, header};

/// How far into a file with a foreign start to look for a frame, unless asked to recover it.
pub const REACH: u64 = 16 << 20;

/// Why an archive is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Reading,
    Recovery,
    /// Recovery, with the unfinished append that starts at this offset.
    RecoveryPast(u64),
}

/// What a scan learns. Unless rows are kept, it grows by a few bytes for each megabyte.
#[derive(Default)]
pub struct Found {
    /// Where the last intact block ends in the text.
    pub text_len: u64,
    /// The text before that which no intact block holds.
    pub lost: Ranges,
    /// The intact blocks, if asked for.
    pub rows: Option<Vec<Row>>,
    pub digest: RowDigest,
    /// A place of length 0 marks one that is lost.
    pub dictionaries: Vec<DictionaryRef>,
    pub keys: Vec<(Place, Extent)>,
    /// Each journal frame, or `None` for damage that may have taken some, with the text before it.
    pub journal: Vec<(Option<Place>, u64)>,
    /// Set if those frames are already known to agree with the index.
    pub journal_agrees: bool,
    /// Where the last end frame ends, if no entries or blocks follow it.
    pub index_end: Option<u64>,
    /// Where the last frame ends.
    pub len: u64,
}

/// Stands for a list of rows of any length.
#[derive(Default)]
pub struct RowDigest(blake3::Hasher);

impl RowDigest {
    pub fn add(&mut self, row: Row) {
        self.0.update(&pages::write_rows(&[row]));
    }

    pub fn finish(&self) -> blake3::Hash {
        self.0.finalize()
    }
}

/// The shards of one dictionary, as they come.
struct Run {
    assembler: Assembler,
    place: Place,
    last_index: usize,
}

pub struct Scan<'a, R> {
    frames: Frames<R>,
    report: &'a Report<'a>,
    pub found: Found,
    /// Set for a pipe, which cannot be read again.
    pub skeleton: Option<Skeleton>,
    /// If set, gathers where files start and end in the text to come.
    pub cuts: Option<BTreeSet<u64>>,
    /// Set where an earlier scan has reported the same.
    pub quiet: bool,
    /// Set where no block will be decoded.
    pub skips_dictionaries: bool,
    run: Option<Run>,
    loaded: Option<(u32, Arc<Dictionary>)>,
    root: Option<Place>,
    /// Set once the header is known to promise a single end frame.
    single_end: bool,
    in_gap: bool,
    advice: &'static str,
    done: bool,
}

impl<'a, R: Read> Scan<'a, R> {
    pub fn new(input: R, report: &'a Report<'a>) -> Scan<'a, R> {
        Scan {
            frames: Frames::new(input, 0),
            report,
            found: Found::default(),
            skeleton: None,
            cuts: None,
            quiet: false,
            skips_dictionaries: false,
            run: None,
            loaded: None,
            root: None,
            single_end: false,
            in_gap: false,
            advice: "",
            done: false,
        }
    }

    /// Reads the header. Unless the input `is_archive` for certain, a foreign start can be an error.
    pub fn start(&mut self, purpose: Purpose, is_archive: bool) -> Result<()> {
        let is_reading = purpose == Purpose::Reading;
        self.advice = if is_reading { "; `vfar recover` saves what is intact" } else { "" };
        let reach = if is_reading && !is_archive { REACH } else { u64::MAX };
        match self.frames.header(reach).within(&self.report.name)? {
            Some(Step::Gap(error, kind)) => self.gap(error, kind),
            _ if matches!(purpose, Purpose::RecoveryPast(_)) => self.frames.committed = None,
            _ => self.single_end = self.frames.committed.is_none(),
        }
        Ok(())
    }

    /// Takes the archive to end at `end`, if an append has moved its committed length beyond.
    pub fn stop_at(&mut self, end: u64) {
        self.frames.committed = self.frames.committed.map(|committed| committed.min(end));
    }

    /// The next block that is intact and has its dictionary.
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
        &self.frames.bytes(row.place)[frame::HEADER_LEN..]
    }

    /// The dictionary of a block from a pipe.
    pub fn dictionary(&mut self, head: &Head) -> Result<Arc<Dictionary>> {
        let Some(skeleton) = self.skeleton.as_ref().filter(|_| head.dictionary > 0) else {
            return Ok(Dictionary::single_bytes());
        };
        let loaded = match self.loaded.take().filter(|loaded| loaded.0 == head.dictionary) {
            Some((_, loaded)) => loaded,
            None => {
                let place = self.found.dictionaries[head.dictionary as usize - 1].place;
                let mut run = vec![0; place.len as usize];
                skeleton.read_at(&mut run, place.offset)?;
                Arc::new(Dictionary::load(&shards::assemble(&run, place.offset, head.dictionary)?)?)
            }
        };
        Ok(Arc::clone(&self.loaded.insert((head.dictionary, loaded)).1))
    }

    /// Reads what follows the committed length of a pipe, and counts it.
    pub fn drain(&mut self) -> Result<()> {
        let len = self.frames.drain().within(&self.report.name)?;
        self.count_unfinished(len);
        Ok(())
    }

    /// Counts what an unfinished append has left in an input of `len` bytes.
    pub fn count_unfinished(&self, len: u64) {
        if let Some(committed) = self.frames.committed {
            self.report.unfinished.store(len.saturating_sub(committed), Ordering::Relaxed);
        }
    }

    pub fn into_parts(self) -> (Found, Option<Skeleton>) {
        (self.found, self.skeleton)
    }

    fn fault(&self, error: Error) {
        if !self.quiet {
            self.report.damage(error);
        }
    }

    fn gap(&mut self, error: Error, kind: Option<FrameKind>) {
        self.fault(error);
        self.in_gap = true;
        if matches!(kind, None | Some(FrameKind::Journal)) {
            self.found.journal.push((None, self.found.text_len));
        }
    }

    /// Whether the archive should have ended here, by a header that says it was never appended to.
    fn is_past_end(&self, offset: u64) -> bool {
        self.single_end && self.found.index_end == Some(offset)
    }

    fn step(&mut self) -> Result<Option<Row>> {
        let offset = self.frames.offset;
        let step = self.frames.next()?;
        let trailing = || Error::damaged(format_args!("bytes follow the archive's end, at byte {offset}"));
        let past_end = self.is_past_end(offset);
        match step {
            Step::End if past_end && self.frames.taken() > offset => self.fault(trailing()),
            Step::End => self.check_end(),
            Step::Gap(error, kind) => self.gap(if past_end { trailing() } else { error }, kind),
            Step::Frame(kind, place) => {
                if past_end {
                    self.fault(trailing());
                }
                let read = tolerate(self.frame(kind, place))?;
                self.in_gap = false;
                return Ok(read.unwrap_or_else(|error| {
                    self.gap(error.within(format_args!("the frame at byte {offset}")), Some(kind));
                    None
                }));
            }
        }
        if self.frames.offset == offset {
            (self.done, self.found.len) = (true, offset);
            self.end_run(true)?;
        }
        Ok(None)
    }

    fn check_end(&self) {
        let (offset, taken, committed) = (self.frames.offset, self.frames.taken(), self.frames.committed);
        let advice = self.advice;
        match committed {
            Some(committed) if taken < committed => {
                self.fault(Error::truncated(format_args!("{taken} bytes are left of {committed}{advice}")));
            }
            _ if offset != committed.unwrap_or(taken)
                || (self.found.index_end != Some(offset) && !self.in_gap) =>
            {
                let len = committed.unwrap_or(taken);
                self.fault(Error::truncated(format_args!(
                    "it ends after {len} bytes, with no end frame{advice}"
                )));
            }
            _ => {}
        }
    }

    fn frame(&mut self, kind: FrameKind, place: Place) -> Result<Option<Row>> {
        use FrameKind::*;
        if kind != Shard {
            self.end_run(false)?;
        }
        let bytes = self.frames.bytes(place);
        let payload = &bytes[frame::HEADER_LEN..];
        let unused = matches!(kind, Block | Keys | Skippable) || (kind == Shard && self.skips_dictionaries);
        if let Some(skeleton) = self.skeleton.as_mut().filter(|_| !unused) {
            skeleton.keep(place.offset, bytes).within("a temporary file")?;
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
                if let Some(cuts) = &mut self.cuts {
                    let ends = journal::read(payload)?.into_iter().flat_map(|event| match event {
                        Event::Entry(record) | Event::Link { record, .. } | Event::Open(record) => {
                            [record.extent.start, record.extent.end()]
                        }
                        Event::Close(extent) => [extent.start, extent.end()],
                        Event::Abandon => [0, 0],
                    });
                    cuts.extend(ends.filter(|&at| at >= self.found.text_len));
                }
                self.found.journal.push((Some(place), self.found.text_len));
            }
            Keys => {
                let (extent, keys) = index::read_keys(payload)?;
                KeyIndex::parse(keys, extent.len)?;
                self.found.keys.push((place, extent));
            }
            FrameKind::Root => {
                self::Root::read(payload, place.offset)?;
                self.root = Some(place);
            }
            End => {
                let root = header::read_end_payload(payload)?;
                if !self.in_gap
                    && self.root.is_none_or(|last| (last.offset, last.end()) != (root, place.offset))
                {
                    return Err(Error::damaged("the end frame does not follow its root"));
                }
                self.found.index_end = Some(place.end());
            }
            Shard | BlockPage | EntryPage | Skippable => {}
        }
        Ok(None)
    }

    fn block(&mut self, row: Row) -> Result<Option<Row>> {
        let (head, found) = (row.head, &mut self.found);
        if head.start < found.text_len {
            return Err(Error::damaged("the block overlaps the one before"));
        }
        let known = |index| found.dictionaries.get(index as usize).is_some_and(|known| known.place.len > 0);
        let usable = self.skips_dictionaries || head.dictionary.checked_sub(1).is_none_or(known);
        if head.start > found.text_len || !usable {
            let cause = "a block does not follow the one before, or precedes its dictionary";
            self.report.unexplained(Error::damaged(format_args!("at byte {}, {cause}", row.place.offset)));
        }
        found.lost.insert(found.text_len..if usable { head.start } else { head.end() });
        found.text_len = head.end();
        found.digest.add(row);
        found.rows.iter_mut().filter(|_| usable).for_each(|rows| rows.push(row));
        Ok(usable.then_some(row))
    }

    fn shard(&mut self, place: Place) -> Result<()> {
        let number = Shard::read(&self.frames.bytes(place)[frame::HEADER_LEN..])?.number;
        let too_long = |run: &Run| place.end() - run.place.offset > frame::MAX_PAYLOAD as u64;
        if self.run.as_ref().is_some_and(|run| run.assembler.number != number || too_long(run)) {
            self.end_run(false)?;
        }
        let shard = Shard::read(&self.frames.bytes(place)[frame::HEADER_LEN..])?;
        // Every dictionary has more than a stretch of parity, which bounds how many can be missing.
        let possible = self.found.dictionaries.len() as u64 + 1..=place.offset / STRETCH as u64 + 1;
        if !possible.contains(&number.into())
            || self.run.as_ref().is_some_and(|run| run.last_index >= shard.index)
        {
            return Err(Error::damaged("a dictionary's shard is out of order"));
        }
        let run =
            self.run.get_or_insert_with(|| Run { assembler: Assembler::new(&shard), place, last_index: 0 });
        run.assembler.add(&shard)?;
        (run.place.len, run.last_index) = ((place.end() - run.place.offset) as u32, shard.index);
        Ok(())
    }

    /// Puts together the dictionary whose shards have just ended, if any have.
    fn end_run(&mut self, is_last: bool) -> Result<()> {
        let Some(Run { assembler, place, .. }) = self.run.take() else { return Ok(()) };
        let (number, dictionaries) = (assembler.number, &mut self.found.dictionaries);
        let sound = assembler.is_whole() && number as usize == dictionaries.len() + 1;
        let preface = Dictionary::single_bytes().preface;
        dictionaries
            .resize(number as usize, DictionaryRef { place: Place::default(), hash: [0; 32], preface });
        self.loaded = None;
        let load = |stored: Vec<u8>| Ok((DictionaryRef::new(place, &stored)?, Dictionary::load(&stored)?));
        match tolerate(assembler.finish().and_then(load).within(format_args!("dictionary {number}")))? {
            Ok((known, loaded)) => {
                dictionaries[number as usize - 1] = known;
                self.loaded = self.skeleton.is_some().then(|| (number, Arc::new(loaded)));
            }
            Err(error) if is_last => self.report.unexplained(error),
            Err(error) => self.fault(error),
        }
        if !sound {
            self.report
                .unexplained(Error::damaged(format_args!("shards are missing at dictionary {number}")));
        }
        Ok(())
    }
}
