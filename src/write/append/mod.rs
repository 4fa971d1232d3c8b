//! Going on from an archive, at a cost in proportion to what is added.

mod anchors;
mod earlier;
mod inherit;
mod matcher;

pub use earlier::Earlier;
pub use inherit::Inheritance;
pub use matcher::{FileMatcher, MIN_MATCH, Run};

use std::io::Write;

use crate::error::{Error, Result, Within};
use crate::format::frame::FrameWriter;
use crate::format::header::{END_LEN, HEADER_LEN, VERSION};
use crate::format::layout::Layout;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::util::progress::Progress;

/// A sink that writes to `out` what is to follow `archive`.
pub fn resume<W: Write>(archive: &Archive, out: W, progress: &Progress) -> Result<Sink<W>> {
    let mut frames = FrameWriter::new(out, archive.len());
    // The old digest stands for all before it. Version 1 has none, so all of it is read, this once.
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

/// What to say once an archive has been written to, if that raises its version.
pub fn raising(archive: &Archive) -> Option<Error> {
    let old = archive.index().version();
    let cause = format!("raised from format version {old} to {VERSION}, which older releases cannot read");
    (old < VERSION).then(|| Error::invalid(cause).within(archive.name()))
}
