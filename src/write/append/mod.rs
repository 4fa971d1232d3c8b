//! Appends to an existing archive, at a cost in proportion to what is added.
//!
//! `inherit` builds the new tier of the index. `earlier` finds whole files that the archive already holds,
//! and `matcher` finds long parts of files.

mod anchors;
mod inherit;
mod matcher;
mod stored_files;

pub use inherit::TierBuilder;
pub use matcher::{FileMatcher, MIN_MATCH, Run};
pub use stored_files::StoredFiles;

use std::io::Write;

use crate::error::{Error, Result, Within};
use crate::format::frame::FrameWriter;
use crate::format::header::{END_LEN, HEADER_LEN, VERSION};
use crate::format::layout::Layout;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::util::progress::Progress;

/// Returns a sink that continues `archive`, and writes the new frames to `out`.
pub fn resume<W: Write>(archive: &Archive, out: W, progress: &Progress) -> Result<Sink<W>> {
    let mut frames = FrameWriter::new(out, archive.len());
    // The new digest covers the old end frame, whose digest covers everything before it. An archive of
    // version 1 has no digest, so all of it has to be hashed.
    let start =
        if archive.index().digest.is_some() { archive.len() - END_LEN as u64 } else { HEADER_LEN as u64 };
    let mut buffer = vec![0; (archive.len() - start).min(1 << 20) as usize];
    for at in (start..archive.len()).step_by(buffer.len()) {
        progress.check_cancelled()?;
        let len = (archive.len() - at).min(buffer.len() as u64) as usize;
        archive.source().read_at(&mut buffer[..len], at).within(archive.name())?;
        frames.hasher.update(&buffer[..len]);
    }
    Ok(Sink::resume(frames, Layout::after(archive.text_len(), archive.contents().dictionaries.clone())))
}

/// Returns the notice to give after writing to `archive`, if that upgrades its format version.
pub fn upgrade_notice(archive: &Archive) -> Option<Error> {
    let old = archive.index().version();
    let cause = format!("raised from format version {old} to {VERSION}, which older releases cannot read");
    (old < VERSION).then(|| Error::invalid(cause).within(archive.name()))
}
