//! Decodes an archive that can be read only once, such as a pipe.
//!
//! One thread at a time scans the next block, any thread decodes its literal text, and the blocks then pass
//! through a [`Sequencer`] in order. That resolves their back-references from the text that a [`TextStore`]
//! has saved.

use std::collections::BTreeSet;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::ranges::RangeSet;
use super::report::Report;
use super::scan::{Purpose, Scan};
use super::verify::CheckedArchive;
use super::{jobs, rebuild};
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{BackReference, Coding, Head, MAX_TARGET_FRAME, MAX_TARGET_LEN};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::pages::Row;
use crate::read::Archive;
use crate::read::assemble::BlockText;
use crate::read::frames::Frames;
use crate::source::bytes::Source;
use crate::source::views::RetainedFrames;
use crate::util::parallel::lock;
use crate::util::progress::Stage;

/// How many ranges of literal text are remembered for checking the targets of back-references. Later targets
/// are not checked.
const MAX_RUNS: usize = 1 << 18;

/// Saves the text of a pipe, so that back-references can read it again.
pub trait TextStore: Send {
    /// A directory for temporary files.
    fn directory(&self) -> &Path;

    /// Saves `text`, which starts at offset `at`. `boundaries` holds the offsets up to its end at which files
    /// start or end.
    fn write(&mut self, at: u64, text: &[u8], boundaries: &BTreeSet<u64>) -> Result<()>;

    /// Fills `out` with the saved text at offset `at`.
    fn read_back(&mut self, at: u64, out: &mut [u8]) -> Result<()>;
}

/// Starts a scan of a pipe. It reads the header at once, so that no output is created for input that is not
/// an archive.
pub fn start<'a, R: Read>(input: R, report: &'a Report<'a>) -> Result<Scan<'a, R>> {
    let mut scan = Scan::new(Frames::new(input), report);
    scan.start(Purpose::Reading, false)?;
    Ok(scan)
}

/// Reads a pipe for its entries alone, and reports its damage. The contents of the result's files cannot be
/// read.
pub fn read_tree<R: Read>(mut scan: Scan<R>, report: &Report) -> Result<Archive> {
    scan.kept = Some(RetainedFrames::new(&std::env::temp_dir()));
    scan.skips_dictionaries = true;
    while scan.next_block()?.is_some() {}
    Ok(finish(scan, RangeSet::default(), report)?.archive)
}

fn finish<R: Read>(mut scan: Scan<R>, lost: RangeSet, report: &Report) -> Result<CheckedArchive> {
    scan.drain()?;
    let source: Arc<dyn Source> = Arc::new(scan.kept.expect("a pipe's frames are kept"));
    let archive = rebuild::best_index(&source, &scan.found, Purpose::Reading, report)?;
    Ok(CheckedArchive::new(archive, source, scan.found, lost))
}

/// A scanned block with everything that a thread needs to decode it.
struct BlockJob {
    number: u64,
    row: Row,
    payload: Vec<u8>,
    dictionary: Arc<Phrasebook>,
    boundaries: BTreeSet<u64>,
}

/// Receives the decoded blocks in order, completes them, and passes their text to the store.
#[derive(Default)]
struct Sequencer<'a> {
    store: Option<&'a mut dyn TextStore>,
    /// The number of the block whose turn is next.
    next: u64,
    failed: bool,
    end: u64,
    lost: RangeSet,
    /// The ranges of literal text, which are the valid targets of back-references. It holds at most
    /// `MAX_RUNS`.
    runs: Vec<Range<u64>>,
}

/// Decodes and checks every block, and saves the text in `store` if there is one.
pub fn decode_all<R: Read + Send>(
    mut scan: Scan<R>,
    store: Option<&mut dyn TextStore>,
    threads: usize,
    report: &Report,
) -> Result<CheckedArchive> {
    let directory = store.as_ref().map_or_else(std::env::temp_dir, |store| store.directory().to_owned());
    scan.kept = Some(RetainedFrames::new(&directory));
    scan.boundaries = store.is_some().then(BTreeSet::new);
    report.begin(if store.is_some() { Stage::Extracting } else { Stage::Checking }, None);
    let sequencer = Mutex::new(Sequencer { store, ..Sequencer::default() });
    let turn_changed = Condvar::new();
    let mut count = 0;
    let next = || {
        let Some(row) = scan.next_block()? else { return Ok(None) };
        let dictionary = scan.dictionary(&row.head).within(&report.name)?;
        let payload = scan.payload(&row).to_vec();
        let boundaries = scan.take_boundaries(row.head.end());
        count += 1;
        Ok(Some((
            BlockJob { number: count - 1, row, payload, dictionary, boundaries },
            jobs::memory_cost(&row.head),
        )))
    };
    let work = |(block, text): &mut (BlockDecoder, BlockText), mut job: BlockJob| {
        let decoded = decode(&mut job, block, text);
        let waited = turn_changed.wait_while(lock(&sequencer), |sequencer| sequencer.next < job.number);
        let mut sequencer = waited.unwrap_or_else(PoisonError::into_inner);
        // Advance the turn first, so that a failure below cannot leave other threads waiting.
        sequencer.next += 1;
        turn_changed.notify_all();
        if sequencer.failed {
            return Ok(());
        }
        sequencer.advance_to(&job.row.head);
        let whole = decoded.and_then(|()| sequencer.resolve_back_references(&job, block, text));
        let result = sequencer.take(&job, whole.map(|()| &block.outline.back_references[..]), text, report);
        sequencer.failed = result.is_err();
        result
    };
    jobs::run_parallel(threads, next, Default::default, work)?;
    let lost = std::mem::take(&mut lock(&sequencer).lost);
    finish(scan, lost, report)
}

impl BlockJob {
    fn place(&self) -> String {
        format!("the block at byte {}", self.row.place.offset)
    }
}

/// Decodes as much of a block as does not depend on earlier blocks. Back-references are resolved later, in
/// order.
fn decode(job: &mut BlockJob, block: &mut BlockDecoder, text: &mut BlockText) -> Result<()> {
    let place = job.place();
    block.open_payload(&std::mem::take(&mut job.payload)).in_part(&place)?;
    if block.outline.back_references.is_empty() {
        return text.assemble((block, &job.dictionary), place, |_, _| Ok(false));
    }
    block.literal_text(&job.dictionary, 0..block.outline.literal_len).in_part(place)?;
    Ok(())
}

impl Sequencer<'_> {
    /// Advances to a block. Any text between the previous block and this one is lost.
    fn advance_to(&mut self, head: &Head) {
        self.lost.insert(self.end..head.start);
        self.end = head.end();
    }

    /// Checks the targets of a block's back-references, and assembles its text if earlier text was saved.
    fn resolve_back_references(
        &mut self,
        job: &BlockJob,
        block: &mut BlockDecoder,
        text: &mut BlockText,
    ) -> Result<()> {
        if block.outline.back_references.is_empty() {
            return Ok(());
        }
        let mut lost = Vec::new();
        for reference in &block.outline.back_references {
            let target = reference.target..reference.target + reference.len as u64;
            let start = block.head.start + reference.at as u64;
            if self.lost.overlaps(target.clone()) {
                lost.push(start..start + reference.len as u64);
            } else if !self.is_literal_text(target) {
                return Err(Error::damaged(
                    "a back-reference does not point to the literal text of one block",
                )
                .in_part(job.place()));
            }
        }
        // Without a store the earlier text is gone, so only the positions of the targets can be checked.
        let Some(store) = &mut self.store else {
            text.lost = lost;
            return Ok(());
        };
        text.assemble((block, &job.dictionary), job.place(), |target, piece| {
            if self.lost.overlaps(target..target + piece.len() as u64) {
                return Ok(false);
            }
            store.read_back(target, piece).map(|()| true)
        })
    }

    fn is_literal_text(&self, target: Range<u64>) -> bool {
        match self.runs.get(self.runs.partition_point(|run| run.end <= target.start)) {
            Some(run) => run.start <= target.start && target.end <= run.end,
            None => self.runs.len() == MAX_RUNS,
        }
    }

    /// Records a block and saves its text. `back_references` holds its back-references, or the error if the
    /// block is damaged.
    fn take(
        &mut self,
        job: &BlockJob,
        back_references: Result<&[BackReference]>,
        text: &mut BlockText,
        report: &Report,
    ) -> Result<()> {
        let head = &job.row.head;
        match tolerate(back_references).within(&report.name)? {
            Ok(back_references) => self.record_literal_text(&job.row, back_references),
            Err(error) => {
                report.damage(error);
                text.lose_all(head);
            }
        }
        self.lost.extend(text.lost.iter().cloned());
        if let Some(store) = &mut self.store {
            store.write(head.start, &text.bytes, &job.boundaries)?;
        }
        report.advance(head.len);
        Ok(())
    }

    /// Records the ranges of a block's literal text, if the block can be the target of back-references.
    fn record_literal_text(&mut self, Row { head, place, .. }: &Row, back_references: &[BackReference]) {
        if head.coding == Coding::Hole || head.len > MAX_TARGET_LEN as u64 || place.len > MAX_TARGET_FRAME {
            return;
        }
        let mut from = head.start;
        for (at, len) in back_references
            .iter()
            .map(|reference| (reference.at as u64, reference.len as u64))
            .chain([(head.len, 0)])
        {
            if from < head.start + at && self.runs.len() < MAX_RUNS {
                self.runs.push(from..head.start + at);
            }
            from = head.start + at + len;
        }
    }
}
