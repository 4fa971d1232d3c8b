//! Opens an archive that may be damaged. It uses the archive's own index if that is intact, and otherwise
//! builds a temporary index from a scan of the frames.

use std::sync::Arc;

use super::findings::Findings;
use super::replay::Replay;
use super::report::Report;
use super::scan::{Purpose, Scan};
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

/// The rows of the scanned blocks move to a temporary file beyond this size.
const ROW_MEMORY: usize = 4 << 20;

/// Opens an archive that can be read by offset. If its header, index or end frame is damaged, this scans it,
/// reports the damage, and returns true as the second value.
pub fn open(source: &Arc<dyn Source>, purpose: Purpose, report: &Report) -> Result<(Archive, bool)> {
    let opened = match purpose {
        Purpose::RecoveryWithAppend(_) => Err(Error::truncated("an append was not finished")),
        _ => committed_len(&**source).and_then(|len| by_own_index(source, len, report)),
    };
    let cause = match tolerate(opened).within(&report.name)? {
        Ok(archive) => return Ok((archive, false)),
        Err(cause) => cause,
    };
    let end = source.len().within(&report.name)?;
    // A valid end frame proves that this is an archive, however much of its start is destroyed.
    let is_archive = Archive::ending_at(end, Arc::clone(source), &report.name).is_ok();
    let mut scan = Scan::new(Frames::within(&**source, 0..end), report);
    scan.found.rows = Some(Table::new(ROW_MEMORY));
    scan.start(purpose, is_archive)?;
    while let Some(row) = scan.next_block()? {
        report.progress.set(Stage::Scanning, row.place.end(), Some(end));
        report.progress.check_cancelled()?;
    }
    report.damage_if_first(cause);
    Ok((best_index(source, &scan.found, purpose, report)?, true))
}

/// Opens an archive after a scan, by its own index if that is intact, and otherwise by a rebuilt one.
pub fn best_index(
    source: &Arc<dyn Source>,
    found: &Findings,
    purpose: Purpose,
    report: &Report,
) -> Result<Archive> {
    let end = found.index_end.ok_or_else(|| Error::truncated("the end frame is missing"));
    match tolerate(end.and_then(|len| by_own_index(source, len, report))).within(&report.name)? {
        Ok(archive) => return Ok(archive),
        Err(error) => report.damage_if_first(error),
    }
    rebuild(source, found, purpose, report).within(&report.name)
}

fn by_own_index(source: &Arc<dyn Source>, len: u64, report: &Report) -> Result<Archive> {
    let archive = Archive::ending_at(len, Arc::clone(source), &report.name)?.with_bulk_limits();
    archive.prefetch_index();
    archive.check_index()?;
    Ok(archive)
}

/// Builds a temporary index from the journal and the scanned blocks. Text that no scanned block holds is
/// marked as lost.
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
        .map(Archive::with_bulk_limits)
}

/// Adds a lost block for the text between the end of `layout` and `end`.
fn mark_lost_until(end: u64, layout: &mut Layout) -> Result<()> {
    let start = layout.text_len();
    if start < end {
        let head = Head { start, len: end - start, ..Head::default() };
        layout.push(&Row { head, place: Place::default(), local_rules: 0 })?;
    }
    Ok(())
}
