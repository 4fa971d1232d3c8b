//! Checks every byte and every rule of an archive.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Mutex, OnceLock};

use super::decode::{self, Cause, Decoder, Dictionaries};
use super::index;
use super::ranges::Ranges;
use super::rebuild::{self, Replay};
use super::report::{Loss, Report, lock, tolerate};
use super::scan::{Found, Purpose, Scan};
use super::sources::{InOrder, Shared};
use crate::archive::source::Source;
use crate::archive::store::Store;
use crate::archive::{self, Archive};
use crate::error::{Result, Within};
use crate::format::frame::{self, FrameHeader, FrameKind, Place};
use crate::format::header;
use crate::format::pages::Row;

/// Up to this many entries, the tree fits in memory beside the blocks being decoded.
const SMALL_TREE: u64 = 200_000;

enum Job {
    Block(Row),
    /// See [`check_journal_early`].
    Journal,
}

/// An archive that has been read from end to end.
pub struct Survey {
    /// By its own index, or by a rebuilt one.
    pub archive: Archive,
    /// The bytes that `archive` was opened from.
    pub source: Shared,
    pub found: Found,
    /// All the text that cannot be had.
    pub lost: Ranges,
}

impl Survey {
    /// Reads an archive at any offset, and reports its damage.
    pub fn of_source(source: Shared, purpose: Purpose, threads: usize, report: &Report) -> Result<Survey> {
        let (archive, scanned) = rebuild::open(&source, purpose, report)?;
        let (store, len) = (&*archive.store, source.len().within(&report.name)?);
        // An append may be under way, so only as much is read as was committed when the index was.
        let end = if scanned { len } else { store.len };
        let mut scan = Scan::new(InOrder { source: &source, at: 0, end }, report);
        scan.quiet = scanned;
        scan.start(purpose, true)?;
        scan.stop_at(end);
        report.expect(store.root.totals().bytes);
        let (dictionaries, lost) = (Dictionaries::new(store, None, false), Mutex::new(Ranges::default()));
        let check = |decoder: &mut Decoder, row: Row| {
            let listed = tolerate(store.block_at(row.head.start)).within(&report.name)?;
            let cause = match listed
                .ok()
                .filter(|listed| (listed.row.head, listed.row.place) == (row.head, row.place))
            {
                Some(located) => decoder.decode(&dictionaries, &located)?,
                None => {
                    decoder.text.lose_all(&row.head);
                    Some(Cause::Known)
                }
            };
            report.advance(row.head.len);
            match cause {
                None => return Ok(()),
                Some(Cause::Own(error)) => report.damage(error),
                Some(Cause::Copy(error)) => report.unexplained(error),
                Some(Cause::Known) => report.unexplained(index::disagreement("blocks or their dictionary")),
            }
            lock(&lost).extend(decoder.text.lost.drain(..));
            Ok(())
        };
        // Its many small reads would be slow over a network.
        let is_early =
            !scanned && store.root.entries() <= SMALL_TREE && !archive::is_url(Path::new(&report.name));
        let (mut first, agreed) = (is_early.then_some((Job::Journal, 0)), OnceLock::new());
        let next = || match first.take() {
            None => Ok(scan.next_block()?.map(|row| (Job::Block(row), decode::cost(&row.head)))),
            first => Ok(first),
        };
        decode::share(threads, next, Decoder::default, |decoder, job| match job {
            Job::Block(row) => check(decoder, row),
            Job::Journal => {
                agreed.get_or_init(|| check_journal_early(store));
                Ok(())
            }
        })?;
        scan.count_unfinished(len);
        let (mut found, mut lost) = (scan.into_parts().0, std::mem::take(&mut *lock(&lost)));
        lost.extend(found.lost.within(0..u64::MAX));
        lost.insert(found.text_len..u64::MAX);
        found.journal_agrees = agreed.into_inner().flatten().is_some_and(|journal| journal == found.journal);
        Ok(Survey { archive, source, found, lost })
    }

    /// Checks that the index says what the frames say, and names the damaged files.
    pub fn judge(self, report: &Report) -> Result<()> {
        let Survey { archive, source, found, lost } = self;
        report.files.store(archive.store.root.files, Ordering::Relaxed);
        // The tree may need the memory that the store's caches hold.
        let Store { len, root, source: bytes, .. } =
            std::sync::Arc::into_inner(archive.store).expect("not shared");
        let archive = Archive { store: Store::with_root(bytes, report.name.clone(), len, root).into() };
        check_agreement(&archive.store, &source, &found, report)?;
        if !lost.touches(0..archive.store.root.totals().bytes) {
            return Ok(());
        }
        for found in index::nodes(&archive.store) {
            let (id, node) = found.within(&report.name)?;
            if let Some(loss) = Loss::of(node.extent, &lost) {
                report.file(&archive.path_of(&archive.entry(id)?), loss, None);
            }
        }
        Ok(())
    }
}

/// Reports an index that disagrees with the frames. Where some are damaged, it cannot but disagree.
pub fn check_agreement(store: &Store, source: &Shared, found: &Found, report: &Report) -> Result<()> {
    if report.is_damaged() {
        return Ok(());
    }
    let check = || {
        index::check_frames(store, found)?;
        if found.journal_agrees { Ok(()) } else { check_journal(store, source, found, report) }
    };
    if let Err(error) = tolerate(check()).within(&report.name)? {
        report.unexplained(error);
    }
    Ok(())
}

fn check_journal(store: &Store, source: &dyn Source, found: &Found, report: &Report) -> Result<()> {
    let replay = Replay::new(source, found, Purpose::Reading, report)?;
    let mut expected = replay.catalog.nodes();
    for listed in index::nodes(store) {
        if Some(listed?.1) != expected.next() {
            return Err(index::disagreement("journal"));
        }
    }
    expected.next().map_or(Ok(()), |_| Err(index::disagreement("journal")))
}

/// Done after the scan, this check would leave all threads but one idle. So it is first tried on the
/// journal frames between the blocks that the index lists. Returns those frames if they agree with
/// the index; that counts only if the scan then finds the same ones.
fn check_journal_early(store: &Store) -> Option<Vec<(Option<Place>, u64)>> {
    let mut found = Found { len: store.len, text_len: store.root.totals().bytes, ..Found::default() };
    let blocks =
        index::blocks(store).map(|block| block.ok().map(|block| (block.row.place, block.row.head.start)));
    let (mut offset, mut bytes) = (header::HEADER_LEN as u64, [0; frame::HEADER_LEN]);
    for block in blocks.chain([Some((Place { offset: store.len, len: 0 }, found.text_len))]) {
        let (block, text_len) = block?;
        while offset < block.offset {
            store.source.read_at(&mut bytes, offset).ok()?;
            let header = FrameHeader::read(&bytes, offset).ok()?;
            let place = Place { offset, len: (frame::HEADER_LEN + header.len) as u32 };
            if header.kind().ok()? == FrameKind::Journal {
                found.journal.push((Some(place), text_len));
            }
            offset = place.end();
        }
        offset = (offset == block.offset).then_some(block.end())?;
    }
    let mut silent = Report::new(String::new());
    silent.on_problem = Box::new(|_| {});
    check_journal(store, &*store.source, &found, &silent).ok()?;
    (!silent.is_damaged()).then_some(found.journal)
}
