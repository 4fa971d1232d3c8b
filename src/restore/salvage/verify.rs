//! Checks every byte of an archive and every rule of the format. It scans the frames, decodes each block, and
//! then compares the index with the frames and with the journal.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use hashbrown::HashMap;

use super::decode::{Buffers, DictionaryReporting, LossCause, SalvageDecoder};
use super::findings::{Findings, RowDigest};
use super::loss::Loss;
use super::ranges::RangeSet;
use super::replay::Replay;
use super::report::Report;
use super::scan::{Purpose, Scan};
use super::{jobs, rebuild};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::frame::Place;
use crate::format::pages::Row;
use crate::format::record::{self, Extent};
use crate::meta::{Kind, Metadata};
use crate::read::Archive;
use crate::read::frames::Frames;
use crate::source::bytes::Source;
use crate::util::parallel::lock;
use crate::util::progress::Stage;

/// With at most this many entries, the journal is replayed while blocks are being decoded, because both fit
/// in memory.
const SMALL_TREE: u64 = 200_000;
/// A block counts as at least this much text towards a job, which bounds the number of blocks in one.
const MIN_BLOCK_BYTES: u64 = 4096;
/// Attributes and link targets up to this size take no more memory than their hash would.
const MAX_UNHASHED_METADATA: usize = 64;

/// A unit of work for one thread.
enum Check {
    Blocks(Vec<Row>),
    /// See [`check_journal_early`].
    Journal,
}

/// An archive that has been read from start to end, and what was found in it.
pub struct CheckedArchive {
    /// The archive, opened by its own index or by a rebuilt one.
    pub archive: Archive,
    /// The bytes that `archive` was opened from.
    source: Arc<dyn Source>,
    pub found: Findings,
    /// The ranges of the text that cannot be read.
    pub lost: RangeSet,
    /// Set if the journal is already known to agree with the index.
    journal_agrees: bool,
}

impl CheckedArchive {
    /// Combines the results of a scan. `lost` is the text of the blocks that it found but that could not be
    /// decoded.
    pub fn new(
        archive: Archive,
        source: Arc<dyn Source>,
        found: Findings,
        mut lost: RangeSet,
    ) -> CheckedArchive {
        lost.extend(found.lost.within(0..u64::MAX));
        lost.insert(found.text_len..u64::MAX);
        CheckedArchive { archive, source, found, lost, journal_agrees: false }
    }

    /// Scans and decodes an archive that can be read by offset, and reports its damage.
    pub fn of_source(
        source: Arc<dyn Source>,
        purpose: Purpose,
        threads: usize,
        report: &Report,
    ) -> Result<CheckedArchive> {
        let (archive, scanned) = rebuild::open(&source, purpose, report)?;
        let len = source.len().within(&report.name)?;
        // An append may be running, so stop at the length that was committed when the index was read.
        let end = if scanned { len } else { archive.len() };
        let mut scan = Scan::new(Frames::within(&*source, 0..end), report);
        scan.quiet = scanned;
        scan.start(purpose, true)?;
        scan.stop_at(end);
        report.begin(Stage::Checking, Some(archive.text_len()));
        let decoder = SalvageDecoder::new(&archive, DictionaryReporting::Nothing);
        let lost = Mutex::new(RangeSet::default());
        let check_block = |buffers: &mut Buffers, row: Row| {
            report.progress.check_cancelled()?;
            let cause = match tolerate(archive.block_at(row.head.start)).within(&report.name)? {
                Ok(block) if (block.row.head, block.row.place) == (row.head, row.place) => {
                    decoder.decode(&block, buffers)?
                }
                _ => {
                    buffers.text.lose_all(&row.head);
                    Some(LossCause::AlreadyReported)
                }
            };
            report.advance(row.head.len);
            match cause {
                None => return Ok(()),
                Some(LossCause::Block(error)) => report.damage(error),
                Some(LossCause::BackReference(error)) => report.damage_if_first(error),
                Some(LossCause::AlreadyReported) => {
                    report.damage_if_first(disagreement("blocks or their dictionary"))
                }
            }
            lock(&lost).extend(buffers.text.lost.drain(..));
            Ok(())
        };
        // The early check of the journal makes many small reads, which would be slow over a network.
        let mut is_early = !scanned && archive.tally().entries <= SMALL_TREE && !source.is_remote();
        let next = || {
            report.progress.check_cancelled()?;
            if std::mem::take(&mut is_early) {
                return Ok(Some((Check::Journal, 0)));
            }
            let mut rows = Vec::<Row>::new();
            let mut bytes = 0u64;
            while bytes < jobs::JOB_BYTES
                && let Some(row) = scan.next_block()?
            {
                bytes = bytes.saturating_add(row.head.len.max(MIN_BLOCK_BYTES));
                rows.push(row);
            }
            let cost = rows.iter().map(|row| jobs::memory_cost(&row.head)).max();
            Ok(cost.map(|cost| (Check::Blocks(rows), cost)))
        };
        let agreed = OnceLock::new();
        jobs::run_parallel(threads, next, Buffers::default, |buffers, check| match check {
            Check::Blocks(rows) => {
                buffers.cursor.plan(rows[0].head.start..rows[rows.len() - 1].head.end());
                rows.into_iter().try_for_each(|row| check_block(buffers, row))
            }
            Check::Journal => {
                agreed.get_or_init(|| check_journal_early(&archive, &*source));
                Ok(())
            }
        })?;
        scan.count_unfinished(len);
        let found = scan.found;
        let lost = std::mem::take(&mut *lock(&lost));
        let journal_agrees = agreed.into_inner().flatten().is_some_and(|journal| journal == found.journal);
        Ok(CheckedArchive { journal_agrees, ..CheckedArchive::new(archive, source, found, lost) })
    }

    /// Checks that the index agrees with the frames, and reports each damaged file.
    pub fn report_results(mut self, report: &Report) -> Result<()> {
        report.counts().files = self.archive.tally().files;
        // Free the caches, because replaying the journal may need their memory.
        self.archive = self.archive.emptied();
        self.check_agreement(report)?;
        let archive = &self.archive;
        if !self.lost.overlaps(0..archive.text_len()) {
            return Ok(());
        }
        for found in archive.nodes() {
            let (id, node) = found.within(&report.name)?;
            if let Some(loss) = Loss::of(node.extent, &self.lost) {
                report.damaged_file(&archive.path_of(&archive.entry(id)?), loss, None);
            }
        }
        Ok(())
    }

    /// Reports an index that disagrees with the frames or the journal. This is skipped if damage has been
    /// found, because a disagreement would only be its consequence.
    pub fn check_agreement(&self, report: &Report) -> Result<()> {
        if report.is_damaged() {
            return Ok(());
        }
        let mut result = self.check_frames();
        if result.is_ok() && !self.journal_agrees {
            result = check_journal(&self.archive, &*self.source, &self.found, report);
        }
        if let Err(error) = tolerate(result).within(&report.name)? {
            report.damage_if_first(error);
        }
        Ok(())
    }

    /// Checks that the index lists exactly the blocks and dictionaries that the scan found, and that the scan
    /// found every key index and search filter that it lists.
    pub fn check_frames(&self) -> Result<()> {
        let root = self.archive.contents();
        let found = &self.found;
        let mut digest = RowDigest::default();
        for block in self.archive.blocks() {
            digest.add(block?.row);
        }
        if digest.finish() != found.digest.finish() {
            Err(disagreement("blocks"))
        } else if root.dictionaries != found.dictionaries {
            Err(disagreement("dictionaries"))
        } else if !root.keys.iter().all(|keys| self.has_keys(keys)) {
            Err(disagreement("key indexes"))
        } else if !self.archive.filters().iter().all(|page| found.filters.has(page)) {
            Err(disagreement("search index"))
        } else {
            Ok(())
        }
    }

    /// Whether the scan has found a key index that the index lists.
    pub fn has_keys(&self, listed: &(Place, Extent)) -> bool {
        let at = self.found.keys.binary_search_by_key(&listed.0.offset, |keys| keys.0.offset);
        at.is_ok_and(|at| self.found.keys[at] == *listed)
    }
}

fn disagreement(with: &str) -> Error {
    Error::damaged(format_args!("the index disagrees with the {with}"))
}

/// Replaces long extended attributes and link targets with their hash, which compares the same way and saves
/// memory.
fn hash_long_metadata(meta: &mut Metadata) {
    if record::weight(meta) > MAX_UNHASHED_METADATA {
        let mut hasher = blake3::Hasher::new();
        for bytes in meta.xattrs.iter().flat_map(|(name, value)| [name, value]).chain([&meta.target]) {
            hasher.update(&bytes.len().to_le_bytes()).update(bytes);
        }
        meta.target = Vec::new();
        meta.xattrs = vec![(Vec::new(), hasher.finalize().as_bytes().to_vec())];
    }
}

/// Replays the journal, and checks that the result is the tree in the index.
fn check_journal(archive: &Archive, source: &dyn Source, found: &Findings, report: &Report) -> Result<()> {
    let replay = Replay::new(source, found, &[], Purpose::Reading, hash_long_metadata, report)?;
    let mut expected = replay.catalog.nodes()?;
    let has_one_tier = archive.index().tiers.len() == 1;
    // With several tiers, an entry's id differs from its number in the replayed tree. These two map ids to
    // numbers: for the directories whose children have not been seen yet, and for the files with hard links.
    let mut directories = VecDeque::from([(0, 0)]);
    let mut linked = HashMap::new();
    for (listed, number) in archive.nodes().zip(0..) {
        let (id, mut node) = listed?;
        let Some(wanted) = expected.next().transpose()? else { return Err(disagreement("journal")) };
        hash_long_metadata(&mut node.meta);
        node.fingerprint = None;
        node.below = None;
        if !has_one_tier {
            while directories.pop_front_if(|directory| directory.0 != node.parent).is_some() {}
            node.parent = directories.front().map_or(u64::MAX, |directory| directory.1);
            let is_directory = node.meta.kind == Kind::Directory;
            directories.extend(is_directory.then_some((id, number)));
            node.inode = if node.links > 1 && !is_directory {
                *linked.entry(node.inode).or_insert(number)
            } else {
                number
            };
            node.children = wanted.children.clone();
        }
        if node != wanted {
            return Err(disagreement("journal"));
        }
    }
    if expected.next().is_some() { Err(disagreement("journal")) } else { Ok(()) }
}

/// Checks the journal in parallel with the blocks, because after the scan it would leave all other threads
/// idle. It uses the journal frames between the blocks that the index lists, and returns them if they agree
/// with the index. The result is valid only if the scan then finds the same frames.
fn check_journal_early(archive: &Archive, source: &dyn Source) -> Option<Vec<(Option<Place>, u64)>> {
    let journal =
        archive.journal_frames().ok()?.into_iter().map(|(place, text)| (Some(place), text)).collect();
    let found = Findings { len: archive.len(), text_len: archive.text_len(), journal, ..Findings::default() };
    let mut silent = Report::new(String::new());
    silent.on_problem = Box::new(|_| {});
    check_journal(archive, source, &found, &silent).ok()?;
    (!silent.is_damaged()).then_some(found.journal)
}
