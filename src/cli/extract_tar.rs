//! `extract --tar`.

use std::ffi::OsString;
use std::path::Path;

use super::common::{self, Status, say};
use super::{pack, restoring};
use crate::archive::select::Selection;
use crate::archive::tar::Happening;
use crate::error::Result;

pub fn run(archive: &Path, globs: &[OsString], tar: &Path, force: bool, quiet: bool) -> Result<Status> {
    let (selection, mut output) = (Selection::new(globs)?, pack::output(tar, force)?);
    let (archive, outcome) = restoring::open(archive, None)?.into_archive(false)?;
    let total = selection.is_everything().then_some(archive.store.root.input_bytes);
    let bar = if quiet { indicatif::ProgressBar::hidden() } else { common::progress("extracting", total) };
    let (mut damaged, mut skipped) = (outcome.summary.damaged, false);
    archive.write_chosen_tar(&selection, &mut output, &mut |happening| match happening {
        Happening::Progress(bytes) => bar.inc(bytes),
        Happening::LeftOut(error) => {
            (damaged, skipped) = (damaged || error.is_bad_archive(), true);
            bar.suspend(|| say(error));
        }
    })?;
    // Only an append needs to be told the length.
    output.commit(0)?;
    bar.finish_and_clear();
    let unused = common::report_unused(&selection, &archive.store.name);
    Ok(match (damaged, unused, skipped) {
        (true, ..) => Status::BadArchive,
        (_, true, _) => Status::NothingMatched,
        (.., true) => Status::Incomplete,
        _ => Status::Done,
    })
}
