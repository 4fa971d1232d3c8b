//! Follows an archive that can be read only once.

use std::collections::BTreeSet;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::ranges::Ranges;
use super::report::Report;
use super::scan::{Purpose, Scan};
use super::verify::Survey;
use super::{jobs, rebuild};
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{Coding, Copy, Head, MAX_SOURCE_FRAME, MAX_SOURCE_LEN};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::pages::Row;
use crate::read::Archive;
use crate::read::assemble::BlockText;
use crate::read::frames::Frames;
use crate::source::bytes::Source;
use crate::source::views::KeptFrames;
use crate::util::parallel::lock;
use crate::util::progress::Stage;

/// How many runs of own text are remembered, to check where copies come from.
const MAX_RUNS: usize = 1 << 18;

/// Where the text of a pipe is kept as it passes.
pub trait Keeper: Send {
    /// A directory that can take temporary files.
    fn directory(&self) -> &Path;

    /// Takes the text that starts `at`, and the offsets up to its end where files start and end.
    fn write(&mut self, at: u64, text: &[u8], cuts: &BTreeSet<u64>) -> Result<()>;

    fn read_back(&mut self, at: u64, out: &mut [u8]) -> Result<()>;
}

/// Reads the header of a pipe, so that nothing is made for what is no archive.
pub fn start<'a, R: Read>(input: R, report: &'a Report<'a>) -> Result<Scan<'a, R>> {
    let mut scan = Scan::new(Frames::new(input), report);
    scan.start(Purpose::Reading, false)?;
    Ok(scan)
}

/// The tree of a pipe, with its damage reported. The contents of its files cannot be read.
pub fn tree<R: Read>(mut scan: Scan<R>, report: &Report) -> Result<Archive> {
    (scan.kept, scan.skips_dictionaries) = (Some(KeptFrames::new(&std::env::temp_dir())), true);
    while scan.next_block()?.is_some() {}
    Ok(finish(scan, Ranges::default(), report)?.archive)
}

fn finish<R: Read>(mut scan: Scan<R>, lost: Ranges, report: &Report) -> Result<Survey> {
    scan.drain()?;
    let source: Arc<dyn Source> = Arc::new(scan.kept.expect("a pipe's frames are kept"));
    let archive = rebuild::best_index(&source, &scan.found, Purpose::Reading, report)?;
    Ok(Survey::new(archive, source, scan.found, lost))
}

/// A block on its way to a thread.
struct Passing {
    number: u64,
    row: Row,
    payload: Vec<u8>,
    dictionary: Arc<Phrasebook>,
    cuts: BTreeSet<u64>,
}

/// Takes the blocks in order, once they are decoded.
#[derive(Default)]
struct Follower<'a> {
    keeper: Option<&'a mut dyn Keeper>,
    /// The number of the block that is to be taken next.
    next: u64,
    failed: bool,
    end: u64,
    lost: Ranges,
    /// The stretches that a copy may come from, as long as there is room for them.
    runs: Vec<Range<u64>>,
}

/// Decodes and checks every block, and gives the text to the `keeper` if there is one.
pub fn follow<R: Read + Send>(
    mut scan: Scan<R>,
    keeper: Option<&mut dyn Keeper>,
    threads: usize,
    report: &Report,
) -> Result<Survey> {
    let directory = keeper.as_ref().map_or_else(std::env::temp_dir, |keeper| keeper.directory().to_owned());
    (scan.kept, scan.cuts) = (Some(KeptFrames::new(&directory)), keeper.is_some().then(BTreeSet::new));
    report.begin(if keeper.is_some() { Stage::Extracting } else { Stage::Checking }, None);
    let (follower, taken, mut count) =
        (Mutex::new(Follower { keeper, ..Follower::default() }), Condvar::new(), 0);
    let next = || {
        let Some(row) = scan.next_block()? else { return Ok(None) };
        let dictionary = scan.dictionary(&row.head).within(&report.name)?;
        let (payload, cuts) = (scan.payload(&row).to_vec(), scan.take_cuts(row.head.end()));
        count += 1;
        Ok(Some((Passing { number: count - 1, row, payload, dictionary, cuts }, jobs::cost(&row.head))))
    };
    let work = |(block, text): &mut (BlockDecoder, BlockText), mut passing: Passing| {
        let decoded = decode(&mut passing, block, text);
        let waited = taken.wait_while(lock(&follower), |follower| follower.next < passing.number);
        let mut follower = waited.unwrap_or_else(PoisonError::into_inner);
        // This moves on first, so that no failure leaves the others waiting.
        follower.next += 1;
        taken.notify_all();
        if follower.failed {
            return Ok(());
        }
        follower.reach(&passing.row.head);
        let whole = decoded.and_then(|()| follower.add_copies(&passing, block, text));
        let result = follower.take(&passing, whole.map(|()| &block.outline.copies[..]), text, report);
        follower.failed = result.is_err();
        result
    };
    jobs::share(threads, next, Default::default, work)?;
    let lost = std::mem::take(&mut lock(&follower).lost);
    finish(scan, lost, report)
}

impl Passing {
    fn place(&self) -> String {
        format!("the block at byte {}", self.row.place.offset)
    }
}

/// Does all that needs no earlier block. One with copies is assembled when those are at hand.
fn decode(passing: &mut Passing, block: &mut BlockDecoder, text: &mut BlockText) -> Result<()> {
    let place = passing.place();
    block.open_copy(&std::mem::take(&mut passing.payload)).within(&place)?;
    if block.outline.copies.is_empty() {
        return text.assemble((block, &passing.dictionary), place, |_, _, _| Ok(false));
    }
    block.own_text(&passing.dictionary, 0..block.outline.own_len).within(place)?;
    Ok(())
}

impl Follower<'_> {
    /// What lies before a block and after the last one is lost.
    fn reach(&mut self, head: &Head) {
        self.lost.insert(self.end..head.start);
        self.end = head.end();
    }

    fn add_copies(
        &mut self,
        passing: &Passing,
        block: &mut BlockDecoder,
        text: &mut BlockText,
    ) -> Result<()> {
        if block.outline.copies.is_empty() {
            return Ok(());
        }
        let mut lost = Vec::new();
        for copy in &block.outline.copies {
            let (source, start) =
                (copy.source..copy.source + copy.len as u64, block.head.start + copy.at as u64);
            if self.lost.touches(source.clone()) {
                lost.push(start..start + copy.len as u64);
            } else if !self.is_own_text(source) {
                return Err(Error::damaged("a copy does not come from the own text of one block")
                    .within(passing.place()));
            }
        }
        // Without a keeper the earlier text is gone, and only where the copies come from is checked.
        let Some(keeper) = &mut self.keeper else {
            text.lost = lost;
            return Ok(());
        };
        text.assemble((block, &passing.dictionary), passing.place(), |_, source, piece| {
            if self.lost.touches(source..source + piece.len() as u64) {
                return Ok(false);
            }
            keeper.read_back(source, piece).map(|()| true)
        })
    }

    fn is_own_text(&self, source: Range<u64>) -> bool {
        match self.runs.get(self.runs.partition_point(|run| run.end <= source.start)) {
            Some(run) => run.start <= source.start && source.end <= run.end,
            None => self.runs.len() == MAX_RUNS,
        }
    }

    /// `copies` is an error if the block is damaged.
    fn take(
        &mut self,
        passing: &Passing,
        copies: Result<&[Copy]>,
        text: &mut BlockText,
        report: &Report,
    ) -> Result<()> {
        let head = &passing.row.head;
        match tolerate(copies).within(&report.name)? {
            Ok(copies) => self.remember(&passing.row, copies),
            Err(error) => {
                report.damage(error);
                text.lose_all(head);
            }
        }
        self.lost.extend(text.lost.iter().cloned());
        if let Some(keeper) = &mut self.keeper {
            keeper.write(head.start, &text.bytes, &passing.cuts)?;
        }
        report.advance(head.len);
        Ok(())
    }

    fn remember(&mut self, Row { head, place, .. }: &Row, copies: &[Copy]) {
        if head.coding == Coding::Hole || head.len > MAX_SOURCE_LEN as u64 || place.len > MAX_SOURCE_FRAME {
            return;
        }
        let mut from = head.start;
        for (at, len) in copies.iter().map(|copy| (copy.at as u64, copy.len as u64)).chain([(head.len, 0)]) {
            if from < head.start + at && self.runs.len() < MAX_RUNS {
                self.runs.push(from..head.start + at);
            }
            from = head.start + at + len;
        }
    }
}
