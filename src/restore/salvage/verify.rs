//! Checks every byte and every rule of an archive.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use hashbrown::HashMap;

use super::decode::{Buffers, Cause, Decoder, Tell};
use super::loss::Loss;
use super::ranges::Ranges;
use super::replay::Replay;
use super::report::Report;
use super::scan::{Findings, Purpose, RowDigest, Scan};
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

/// Up to this many entries, the tree fits in memory beside the blocks being decoded.
const SMALL_TREE: u64 = 200_000;

enum Check {
    Block(Row),
    /// See [`check_journal_early`].
    Journal,
}

/// An archive that has been read from end to end.
pub struct Survey {
    /// By its own index, or by a rebuilt one.
    pub archive: Archive,
    /// The bytes that `archive` was opened from.
    source: Arc<dyn Source>,
    pub found: Findings,
    /// All the text that cannot be had.
    pub lost: Ranges,
    /// Set if the journal is already known to agree with the index.
    journal_agrees: bool,
}

impl Survey {
    /// `lost` is the text of the blocks that were found, but could not be decoded.
    pub fn new(archive: Archive, source: Arc<dyn Source>, found: Findings, mut lost: Ranges) -> Survey {
        lost.extend(found.lost.within(0..u64::MAX));
        lost.insert(found.text_len..u64::MAX);
        Survey { archive, source, found, lost, journal_agrees: false }
    }

    /// Reads an archive at any offset, and reports its damage.
    pub fn of_source(
        source: Arc<dyn Source>,
        purpose: Purpose,
        threads: usize,
        report: &Report,
    ) -> Result<Survey> {
        let (archive, scanned) = rebuild::open(&source, purpose, report)?;
        let len = source.len().within(&report.name)?;
        // An append may be under way, so only as much is read as was committed when the index was.
        let end = if scanned { len } else { archive.len() };
        let mut scan = Scan::new(Frames::within(&*source, 0..end), report);
        scan.quiet = scanned;
        scan.start(purpose, true)?;
        scan.stop_at(end);
        report.begin(Stage::Checking, Some(archive.text_len()));
        let (decoder, lost) = (Decoder::new(&archive, Tell::Nothing), Mutex::new(Ranges::default()));
        let check_block = |buffers: &mut Buffers, row: Row| {
            let cause = match tolerate(archive.block_at(row.head.start)).within(&report.name)? {
                Ok(block) if (block.row.head, block.row.place) == (row.head, row.place) => {
                    decoder.decode(&block, buffers)?
                }
                _ => {
                    buffers.text.lose_all(&row.head);
                    Some(Cause::Known)
                }
            };
            report.advance(row.head.len);
            match cause {
                None => return Ok(()),
                Some(Cause::Own(error)) => report.damage(error),
                Some(Cause::Copy(error)) => report.unexplained(error),
                Some(Cause::Known) => report.unexplained(disagreement("blocks or their dictionary")),
            }
            lock(&lost).extend(buffers.text.lost.drain(..));
            Ok(())
        };
        // Its many small reads would be slow over a network.
        let mut is_early = !scanned && archive.tally().entries <= SMALL_TREE && !source.is_remote();
        let next = || {
            report.progress.check_cancelled()?;
            if std::mem::take(&mut is_early) {
                return Ok(Some((Check::Journal, 0)));
            }
            Ok(scan.next_block()?.map(|row| (Check::Block(row), jobs::cost(&row.head))))
        };
        let agreed = OnceLock::new();
        jobs::share(threads, next, Buffers::default, |buffers, check| match check {
            Check::Block(row) => check_block(buffers, row),
            Check::Journal => {
                agreed.get_or_init(|| check_journal_early(&archive, &*source));
                Ok(())
            }
        })?;
        scan.count_unfinished(len);
        let (found, lost) = (scan.found, std::mem::take(&mut *lock(&lost)));
        let journal_agrees = agreed.into_inner().flatten().is_some_and(|journal| journal == found.journal);
        Ok(Survey { journal_agrees, ..Survey::new(archive, source, found, lost) })
    }

    /// Checks that the index says what the frames say, and names the damaged files.
    pub fn judge(mut self, report: &Report) -> Result<()> {
        report.counts().files = self.archive.tally().files;
        // The tree may need the memory that the caches hold.
        self.archive = self.archive.emptied();
        self.check_agreement(report)?;
        let archive = &self.archive;
        if !self.lost.touches(0..archive.text_len()) {
            return Ok(());
        }
        for found in archive.nodes() {
            let (id, node) = found.within(&report.name)?;
            if let Some(loss) = Loss::of(node.extent, &self.lost) {
                report.file(&archive.path_of(&archive.entry(id)?), loss, None);
            }
        }
        Ok(())
    }

    /// Reports an index that disagrees with the frames. Where some are damaged, it cannot but disagree.
    pub fn check_agreement(&self, report: &Report) -> Result<()> {
        if report.is_damaged() {
            return Ok(());
        }
        let mut checked = self.check_frames();
        if checked.is_ok() && !self.journal_agrees {
            checked = check_journal(&self.archive, &*self.source, &self.found, report);
        }
        if let Err(error) = tolerate(checked).within(&report.name)? {
            report.unexplained(error);
        }
        Ok(())
    }

    /// Checks that the index lists exactly the blocks and dictionaries that the scan has found, and no other keys
    /// or filters.
    pub fn check_frames(&self) -> Result<()> {
        let (root, found, mut digest) = (self.archive.contents(), &self.found, RowDigest::default());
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

/// Puts a hash in the place of long attributes and targets. That is as good for comparing, and small.
fn abridge(meta: &mut Metadata) {
    if record::weight(meta) > 64 {
        let mut hasher = blake3::Hasher::new();
        for bytes in meta.xattrs.iter().flat_map(|(name, value)| [name, value]).chain([&meta.target]) {
            hasher.update(&bytes.len().to_le_bytes()).update(bytes);
        }
        (meta.target, meta.xattrs) = (Vec::new(), vec![(Vec::new(), hasher.finalize().as_bytes().to_vec())]);
    }
}

fn check_journal(archive: &Archive, source: &dyn Source, found: &Findings, report: &Report) -> Result<()> {
    let replay = Replay::new(source, found, &[], Purpose::Reading, abridge, report)?;
    let (mut expected, is_flat) = (replay.catalog.nodes()?, archive.index().tiers.len() == 1);
    // With several tiers, ids are not the numbers that the journal gives. These are the numbers of the
    // directories whose children are to come, and of the files with several names.
    let (mut directories, mut linked) = (VecDeque::from([(0, 0)]), HashMap::new());
    for (listed, number) in archive.nodes().zip(0..) {
        let (id, mut node) = listed?;
        let Some(wanted) = expected.next().transpose()? else { return Err(disagreement("journal")) };
        abridge(&mut node.meta);
        (node.fingerprint, node.below) = (None, None);
        if !is_flat {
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

/// Done after the scan, this check would leave all threads but one idle. So it is first tried on the
/// journal frames between the blocks that the index lists. Returns those frames if they agree with
/// the index; that counts only if the scan then finds the same ones.
fn check_journal_early(archive: &Archive, source: &dyn Source) -> Option<Vec<(Option<Place>, u64)>> {
    let journal =
        archive.journal_frames().ok()?.into_iter().map(|(place, text)| (Some(place), text)).collect();
    let found = Findings { len: archive.len(), text_len: archive.text_len(), journal, ..Findings::default() };
    let mut silent = Report::new(String::new());
    silent.on_problem = Box::new(|_| {});
    check_journal(archive, source, &found, &silent).ok()?;
    (!silent.is_damaged()).then_some(found.journal)
}
