//! Follows an archive that can be read only once.

use std::collections::BTreeSet;
use std::io::Read;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::decode::{self, Text};
use super::ranges::Ranges;
use super::rebuild;
use super::report::{Report, lock, tolerate};
use super::scan::{Purpose, Scan};
use super::sources::{Shared, Skeleton};
use super::stage::Stage;
use super::verify::Survey;
use crate::archive::Archive;
use crate::block::dictionary::Dictionary;
use crate::block::head::{Coding, Copy, MAX_SOURCE_FRAME, MAX_SOURCE_LEN};
use crate::block::opened::Opened;
use crate::error::{Error, Escaped, Result, Within};
use crate::format::pages::Row;

/// How many runs of own text are remembered, to check where copies come from.
const MAX_RUNS: usize = 1 << 18;

/// Reads the header of a pipe, so that nothing is made for what is no archive.
pub fn start<'a, R: Read>(input: R, report: &'a Report<'a>) -> Result<Scan<'a, R>> {
    let mut scan = Scan::new(input, report);
    scan.start(Purpose::Reading, false)?;
    Ok(scan)
}

/// The tree of a pipe, with its damage reported. The contents of its files cannot be read.
pub fn tree<R: Read>(mut scan: Scan<R>, report: &Report) -> Result<Archive> {
    (scan.skeleton, scan.skips_dictionaries) = (Some(Skeleton::new(&std::env::temp_dir())), true);
    while scan.next_block()?.is_some() {}
    Ok(finish(scan, Ranges::default(), report)?.archive)
}

fn finish<R: Read>(mut scan: Scan<R>, mut lost: Ranges, report: &Report) -> Result<Survey> {
    scan.drain()?;
    let (found, skeleton) = scan.into_parts();
    let source = Shared::new(Box::new(skeleton.expect("a pipe has one")));
    lost.extend(found.lost.within(0..u64::MAX));
    lost.insert(found.text_len..u64::MAX);
    Ok(Survey {
        archive: rebuild::best_index(&source, &found, Purpose::Reading, report)?,
        source,
        found,
        lost,
    })
}

struct Job {
    number: u64,
    row: Row,
    payload: Vec<u8>,
    dictionary: Arc<Dictionary>,
    /// Where files start and end, up to the end of this block.
    cuts: Vec<u64>,
}

/// Takes the blocks in order, once they are decoded.
struct Follower<'a> {
    stage: Option<&'a mut Stage>,
    /// The job whose turn it is.
    turn: u64,
    failed: bool,
    end: u64,
    lost: Ranges,
    /// The stretches that a copy may come from, as long as there is room for them.
    runs: Vec<Range<u64>>,
}

/// Decodes and checks every block, and writes the text to the `stage` if there is one.
pub fn follow<R: Read + Send>(
    mut scan: Scan<R>,
    stage: Option<&mut Stage>,
    threads: usize,
    report: &Report,
) -> Result<Survey> {
    let folder = stage.as_ref().map_or_else(std::env::temp_dir, |stage| stage.path.clone());
    (scan.skeleton, scan.cuts) = (Some(Skeleton::new(&folder)), stage.is_some().then(BTreeSet::new));
    let follower =
        Follower { stage, turn: 0, failed: false, end: 0, lost: Ranges::default(), runs: Vec::new() };
    let (follower, turned, mut count) = (Mutex::new(follower), Condvar::new(), 0);
    let next = || {
        let Some(row) = scan.next_block()? else { return Ok(None) };
        let dictionary = scan.dictionary(&row.head).within(&report.name)?;
        let mut cuts = Vec::new();
        while let Some(ahead) =
            scan.cuts.as_mut().filter(|ahead| ahead.first().is_some_and(|&at| at < row.head.end()))
        {
            cuts.extend(ahead.pop_first());
        }
        let job = Job { number: count, row, payload: scan.payload(&row).to_vec(), dictionary, cuts };
        count += 1;
        Ok(Some((job, decode::cost(&row.head))))
    };
    let work = |(block, text): &mut (Opened, Text), mut job: Job| {
        let opened = block.open_copy(&std::mem::take(&mut job.payload));
        let decoded = opened.and_then(|()| text.lay_out(block, &job.dictionary));
        let decoded =
            decoded.and_then(|()| if block.outline.copies.is_empty() { text.check(block) } else { Ok(()) });
        let waited = turned.wait_while(lock(&follower), |follower| follower.turn < job.number);
        let mut follower = waited.unwrap_or_else(PoisonError::into_inner);
        // The turn passes on first, so that no failure leaves the others waiting.
        follower.turn += 1;
        turned.notify_all();
        if follower.failed {
            return Ok(());
        }
        let taken = follower.take(&job, decoded, block, text, report);
        follower.failed = taken.is_err();
        taken
    };
    decode::share(threads, next, Default::default, work)?;
    let lost = std::mem::take(&mut lock(&follower).lost);
    drop(follower);
    finish(scan, lost, report)
}

impl Follower<'_> {
    fn take(
        &mut self,
        job: &Job,
        decoded: Result<()>,
        block: &Opened,
        text: &mut Text,
        report: &Report,
    ) -> Result<()> {
        let head = &job.row.head;
        self.lost.insert(self.end..head.start);
        self.end = head.end();
        let whole = decoded.and_then(|()| self.fill_copies(block, text));
        match tolerate(whole).within(&report.name)? {
            Ok(()) => self.remember(&job.row, &block.outline.copies),
            Err(error) => {
                report.damage(error.within(format_args!("the block at byte {}", job.row.place.offset)));
                text.lose_all(head);
            }
        }
        self.lost.extend(text.lost.iter().cloned());
        if let Some(stage) = &mut self.stage {
            stage.cut(&job.cuts);
            let folder =
                |stage: &Stage| Escaped::path(stage.path.parent().unwrap_or(&stage.path)).to_string();
            stage.write(head.start, &text.bytes).map_err(|error| Error::from(error).within(folder(stage)))?;
        }
        report.advance(head.len);
        Ok(())
    }

    /// Without a stage the earlier text is gone, and only where the copies come from can be checked.
    fn fill_copies(&mut self, block: &Opened, text: &mut Text) -> Result<()> {
        for copy in &block.outline.copies {
            let (source, start) =
                (copy.source..copy.source + copy.len as u64, block.head.start + copy.at as u64);
            if self.lost.touches(source.clone()) {
                text.lost.push(start..start + copy.len as u64);
                continue;
            }
            let run = self.runs.get(self.runs.partition_point(|run| run.end <= source.start));
            let is_own = run.map_or(self.runs.len() == MAX_RUNS, |run| {
                run.start <= source.start && source.end <= run.end
            });
            if !is_own {
                return Err(Error::damaged("a copy does not come from the own text of one block"));
            }
            if let Some(stage) = &mut self.stage {
                stage.read(source.start, &mut text.bytes[copy.at..][..copy.len])?;
            }
        }
        if self.stage.is_some() && !block.outline.copies.is_empty() { text.check(block) } else { Ok(()) }
    }

    fn remember(&mut self, Row { head, place, .. }: &Row, copies: &[Copy]) {
        if head.coding == Coding::Hole || head.len > MAX_SOURCE_LEN as u64 || place.len > MAX_SOURCE_FRAME {
            return;
        }
        let mut from = head.start;
        let bounds = copies.iter().map(|copy| (copy.at as u64, copy.len as u64)).chain([(head.len, 0)]);
        let runs =
            bounds.map(|(at, len)| std::mem::replace(&mut from, head.start + at + len)..head.start + at);
        let room = MAX_RUNS - self.runs.len();
        self.runs.extend(runs.filter(|run| !run.is_empty()).take(room));
    }
}
