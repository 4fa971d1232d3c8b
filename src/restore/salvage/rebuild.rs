//! Opens an archive whatever its state: by its own index, or by one made from what a scan has found.

use std::sync::Arc;

use super::replay::Replay;
use super::report::Report;
use super::scan::{Findings, Purpose, Scan};
use super::tiers;
use crate::codec::head::Head;
use crate::error::{Error, Result, Within, tolerate};
use crate::format::frame::Place;
use crate::format::layout::Layout;
use crate::format::pages::Row;
use crate::read::Archive;
use crate::read::frames::Frames;
use crate::read::open::committed_len;
use crate::source::bytes::Source;
use crate::util::progress::Stage;
use crate::util::spill::Table;

const ROW_MEMORY: usize = 4 << 20;

/// Opens an archive that can be read at any offset. If its header, index or end is damaged, it is
/// scanned and the damage reported; the flag says so.
pub fn open(source: &Arc<dyn Source>, purpose: Purpose, report: &Report) -> Result<(Archive, bool)> {
    let opened = match purpose {
        Purpose::RecoveryPast(_) => Err(Error::truncated("an append was not finished")),
        _ => committed_len(&**source).and_then(|len| by_own_index(source, len, report)),
    };
    let cause = match tolerate(opened).within(&report.name)? {
        Ok(archive) => return Ok((archive, false)),
        Err(cause) => cause,
    };
    let end = source.len().within(&report.name)?;
    // An end frame in its place proves an archive, however much of the start is gone.
    let is_archive = Archive::ending_at(end, Arc::clone(source), &report.name).is_ok();
    let mut scan = Scan::new(Frames::within(&**source, 0..end), report);
    scan.found.rows = Some(Table::new(ROW_MEMORY));
    scan.start(purpose, is_archive)?;
    while let Some(row) = scan.next_block()? {
        report.progress.set(Stage::Scanning, row.place.end(), Some(end));
        report.progress.check_cancelled()?;
    }
    report.unexplained(cause);
    Ok((best_index(source, &scan.found, purpose, report)?, true))
}

/// After a scan: the archive by its own index if that is whole, and else by a rebuilt one.
pub fn best_index(
    source: &Arc<dyn Source>,
    found: &Findings,
    purpose: Purpose,
    report: &Report,
) -> Result<Archive> {
    let end = found.index_end.ok_or_else(|| Error::truncated("the end frame is missing"));
    match tolerate(end.and_then(|len| by_own_index(source, len, report))).within(&report.name)? {
        Ok(archive) => return Ok(archive),
        Err(error) => report.unexplained(error),
    }
    rebuild(source, found, purpose, report).within(&report.name)
}

fn by_own_index(source: &Arc<dyn Source>, len: u64, report: &Report) -> Result<Archive> {
    let archive = Archive::ending_at(len, Arc::clone(source), &report.name)?.for_one_pass();
    archive.prefetch_index();
    archive.check_index()?;
    Ok(archive)
}

/// Blocks that `found` does not list are marked as lost.
fn rebuild(source: &Arc<dyn Source>, found: &Findings, purpose: Purpose, report: &Report) -> Result<Archive> {
    let tiers = tiers::intact(&**source, found)?;
    let mut replay = Replay::new(&**source, found, &tiers, purpose, |_| {}, report)?;
    replay.add_remnants(found, report)?;
    let text_len = found.text_len.max(replay.end);
    let mut layout = Layout::after(0, found.dictionaries.clone());
    layout.keys.extend(found.keys.iter().filter(|keys| keys.1.end() <= text_len));
    for row in found.rows.iter().flat_map(Table::iter) {
        let row = row?;
        mark_lost_until(row.head.start, &mut layout)?;
        layout.push(&row)?;
    }
    mark_lost_until(text_len, &mut layout)?;
    Archive::with_new_index(Arc::clone(source), found.len, &layout, &replay.catalog, &report.name)
        .map(Archive::for_one_pass)
}

fn mark_lost_until(end: u64, layout: &mut Layout) -> Result<()> {
    let start = layout.text_len();
    if start < end {
        let head = Head { start, len: end - start, ..Head::default() };
        layout.push(&Row { head, place: Place::default(), local_rules: 0 })?;
    }
    Ok(())
}
