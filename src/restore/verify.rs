//! Checks every byte and every rule of an archive.

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::decode::{self, Cause, Decoder, Dictionaries};
use super::index;
use super::ranges::Ranges;
use super::rebuild::{self, Replay};
use super::report::{Loss, Report, lock, tolerate};
use super::scan::{Found, Purpose, Scan};
use super::sources::{InOrder, Shared};
use crate::archive::Archive;
use crate::archive::source::Source;
use crate::archive::store::Store;
use crate::error::{Result, Within};
use crate::format::pages::Row;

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
        let next = || Ok(scan.next_block()?.map(|row| (row, decode::cost(&row.head))));
        decode::share(threads, next, Decoder::default, check)?;
        scan.count_unfinished(len);
        let (found, mut lost) = (scan.into_parts().0, std::mem::take(&mut *lock(&lost)));
        lost.extend(found.lost.within(0..u64::MAX));
        lost.insert(found.text_len..u64::MAX);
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
        let replay = Replay::new(source, found, Purpose::Reading, report)?;
        let mut expected = replay.catalog.nodes();
        for listed in index::nodes(store) {
            if Some(listed?.1) != expected.next() {
                return Err(index::disagreement("journal"));
            }
        }
        expected.next().map_or(Ok(()), |_| Err(index::disagreement("journal")))
    };
    if let Err(error) = tolerate(check()).within(&report.name)? {
        report.unexplained(error);
    }
    Ok(())
}
