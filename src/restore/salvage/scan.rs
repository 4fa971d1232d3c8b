//! One pass over an archive: checks its frames and their order, and notes what an index says.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

use hashbrown::HashMap;

use super::ranges::Ranges;
use super::report::Report;
use crate::codec::decode::block::summarize;
use crate::codec::dictionary::base::{Dictionary, DictionaryHeader};
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::Head;
use crate::error::{Error, Result, Within, tolerate};
use crate::format::STRETCH;
use crate::format::filters::PageFinder;
use crate::format::frame::{self, FrameKind, Place};
use crate::format::header::End;
use crate::format::index::{self, DictionaryRef, Root};
use crate::format::journal::{self, Event};
use crate::format::pages::{self, Row};
use crate::format::record::Extent;
use crate::format::shards::{Assembler, Shard};
use crate::read::frames::{Frames, Step};
use crate::search::look::alphabetic::keys::KeyIndex;
use crate::source::bytes::Source;
use crate::source::views::KeptFrames;
use crate::util::spill::Table;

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
pub struct Findings {
    /// Where the last intact block ends in the text.
    pub text_len: u64,
    /// The text before that which no intact block holds.
    pub lost: Ranges,
    /// The intact blocks, if asked for.
    pub rows: Option<Table<Row, 5>>,
    pub digest: RowDigest,
    /// A place of length 0 marks one that is lost.
    pub dictionaries: Vec<DictionaryRef>,
    pub keys: Vec<(Place, Extent)>,
    pub filters: PageFinder,
    /// Each journal frame, or `None` for damage that may have taken some, with the text before it.
    pub journal: Vec<(Option<Place>, u64)>,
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
    pub found: Findings,
    /// Set for a pipe, which cannot be read again.
    pub kept: Option<KeptFrames>,
    /// If set, gathers where files start and end in the text to come.
    pub cuts: Option<BTreeSet<u64>>,
    /// Set where an earlier scan has reported the same.
    pub quiet: bool,
    /// Set where no block will be decoded.
    pub skips_dictionaries: bool,
    run: Option<Run>,
    /// The last base that was needed, and the last layer, each with its number.
    base: Option<(u32, Arc<Phrasebook>)>,
    layer: Option<(u32, Arc<Phrasebook>)>,
    /// The length of each base that is kept.
    base_lens: HashMap<u32, usize>,
    /// The last root, and its version.
    root: Option<(Place, u32)>,
    /// That of the last end frame.
    version: u32,
    /// Has taken all that the next digest covers, unless some of that is damaged.
    hasher: Option<blake3::Hasher>,
    /// Set once the header is known to promise a single end frame.
    single_end: bool,
    in_gap: bool,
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
            cuts: None,
            quiet: false,
            skips_dictionaries: false,
            run: None,
            base: None,
            layer: None,
            base_lens: HashMap::new(),
            root: None,
            version: 0,
            hasher: Some(blake3::Hasher::new()),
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
            _ if matches!(purpose, Purpose::RecoveryPast(_)) => {
                (self.frames.committed, self.frames.version) = (None, None)
            }
            _ => self.single_end = self.frames.committed.is_none(),
        }
        Ok(())
    }

    /// Takes the archive to end at `end`, if an append has moved its committed length beyond.
    pub fn stop_at(&mut self, end: u64) {
        if self.frames.committed.is_some_and(|committed| committed > end) {
            (self.frames.committed, self.frames.version) = (Some(end), None);
        }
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
        self.frames.payload(row.place)
    }

    /// The dictionary of a block from a pipe.
    pub fn dictionary(&mut self, head: &Head) -> Result<Arc<Phrasebook>> {
        match &self.layer {
            Some((number, layer)) if *number == head.dictionary => Ok(Arc::clone(layer)),
            _ => self.base(head.dictionary),
        }
    }

    fn base(&mut self, number: u32) -> Result<Arc<Phrasebook>> {
        let Some(kept) = self.kept.as_ref().filter(|_| number > 0) else {
            return Ok(Arc::new(Phrasebook::plain(Dictionary::single_bytes())));
        };
        let base = match self.base.take().filter(|base| base.0 == number) {
            Some((_, base)) => base,
            None => {
                let mut stored = vec![0; self.base_lens.get(&number).copied().unwrap_or(0)];
                kept.read_at(&mut stored, self.found.dictionaries[number as usize - 1].place.offset)?;
                Arc::new(Phrasebook::plain(Dictionary::load(&stored)?.into()))
            }
        };
        Ok(Arc::clone(&self.base.insert((number, base)).1))
    }

    /// Where files start and end before `end`, as far as that has not been asked before.
    pub fn take_cuts(&mut self, end: u64) -> BTreeSet<u64> {
        let Some(cuts) = &mut self.cuts else { return BTreeSet::new() };
        let later = cuts.split_off(&end);
        std::mem::replace(cuts, later)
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
            self.report.counts().unfinished_bytes = len.saturating_sub(committed);
        }
    }

    fn fault(&self, error: Error) {
        if !self.quiet {
            self.report.damage(error);
        }
    }

    fn gap(&mut self, error: Error, kind: Option<FrameKind>) {
        self.fault(error);
        self.in_gap = true;
        self.hasher = None;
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
            _ if self.found.index_end == Some(offset)
                && self.frames.version.is_some_and(|version| version != self.version) =>
            {
                self.fault(Error::damaged("the header and the end frame are of different versions"));
            }
            _ => {}
        }
    }

    fn frame(&mut self, kind: FrameKind, place: Place) -> Result<Option<Row>> {
        use FrameKind::{
            Block, BlockPage, EntryPage, Filter, HashPage, Journal, Keys, Shard, Skippable, Tier,
        };
        if kind != Shard {
            self.end_run(false)?;
        }
        let bytes = self.frames.bytes(place);
        let payload = &bytes[frame::HEADER_LEN..];
        let unused = matches!(kind, Block | Keys | Filter | Skippable | Shard);
        if !unused && let Some(kept) = &mut self.kept {
            kept.keep(place.offset, bytes).within("a temporary file")?;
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
                if let Some(cuts) = &mut self.cuts {
                    for event in journal::read(payload)? {
                        let extent = match event {
                            Event::Close(extent) => extent,
                            _ => event.record().map(|record| record.extent).unwrap_or_default(),
                        };
                        cuts.extend(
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
            self.fault(Error::damaged(format_args!(
                "the frames before byte {} fail their digest, so they are not of one archive",
                place.offset
            )));
        }
        if let Some(hasher) = &mut self.hasher {
            hasher.update(self.frames.bytes(place));
        }
        (self.found.index_end, self.version) = (Some(place.end()), end.version());
        Ok(())
    }

    fn block(&mut self, row: Row) -> Result<Option<Row>> {
        let (head, found) = (row.head, &mut self.found);
        if head.start < found.text_len {
            return Err(Error::damaged("the block overlaps the one before"));
        }
        // Of the layers, a block can use only the last.
        let is_at_hand = |known: &DictionaryRef| match known.preface.base {
            None => known.place.len > 0,
            Some(_) => self.layer.as_ref().is_some_and(|layer| layer.0 == head.dictionary),
        };
        let known = |index| found.dictionaries.get(index as usize).is_some_and(is_at_hand);
        let usable = self.skips_dictionaries || head.dictionary.checked_sub(1).is_none_or(known);
        if head.start > found.text_len || !usable {
            let cause = "a block does not follow the one before, or precedes its dictionary";
            self.report.unexplained(Error::damaged(format_args!("at byte {}, {cause}", row.place.offset)));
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
        let too_long = |run: &Run| place.end() - run.place.offset > frame::MAX_PAYLOAD as u64;
        if self.run.as_ref().is_some_and(|run| run.assembler.number != number || too_long(run)) {
            self.end_run(false)?;
        }
        let shard = Shard::read(self.frames.payload(place))?;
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
        let lost =
            DictionaryRef { place: Place::default(), hash: [0; 32], preface: DictionaryHeader::SINGLE_BYTES };
        dictionaries.resize(number as usize, lost);
        let loaded = assembler.finish().and_then(|stored| self.load(number, place, stored));
        match tolerate(loaded.within(format_args!("dictionary {number}")))? {
            Ok(known) => self.found.dictionaries[number as usize - 1] = known,
            Err(error) if is_last => self.report.unexplained(error),
            Err(error) => self.fault(error),
        }
        if !sound {
            self.report
                .unexplained(Error::damaged(format_args!("shards are missing at dictionary {number}")));
        }
        Ok(())
    }

    /// Checks a dictionary that has just gone by, and holds what the blocks of a pipe will need of it.
    fn load(&mut self, number: u32, place: Place, stored: Vec<u8>) -> Result<DictionaryRef> {
        let known = DictionaryRef::new(place, &stored)?;
        let Some(base) = known.preface.base else {
            let base = Phrasebook::plain(Dictionary::load(&stored)?.into());
            base.expand()?;
            if let Some(kept) = &mut self.kept {
                // Whole, in the place of its shards, which take more room.
                kept.keep(place.offset, &stored).within("a temporary file")?;
                self.base_lens.insert(number, stored.len());
                self.base = Some((number, Arc::new(base)));
            }
            return Ok(known);
        };
        self.layer = None;
        let layer = Layer::load(stored)?;
        let earlier = &self.found.dictionaries[..number as usize - 1];
        let listed =
            base.checked_sub(1).map(|index| earlier.get(index as usize).filter(|base| base.place.len > 0));
        let preface = listed.map_or(Some(DictionaryHeader::SINGLE_BYTES), |listed| Some(listed?.preface));
        layer.check_base(
            &preface.ok_or_else(|| Error::damaged("its base is lost, or does not precede it"))?,
        )?;
        let mut phrases = Phrasebook::plain(Dictionary::single_bytes());
        if self.kept.is_some() {
            phrases = Phrasebook::new(Arc::clone(&self.base(base)?.base), Some(layer.into()))?;
            phrases.expand()?;
        }
        self.layer = Some((number, Arc::new(phrases)));
        Ok(known)
    }
}
