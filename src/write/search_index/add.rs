//! Gives a search index to text that is in an archive already.

use std::path::Path;

use super::gaps;
use crate::error::{Error, Escaped, Result, Within, tolerate};
use crate::write::config::options::PackOptions;
use crate::write::output::lock::Appending;
use crate::write::writer::{PackSummary, Writer};

/// Adds a search index to an archive, or mends the one that it has, as safely as an append. From then on
/// [`Archive::grep`](crate::Archive::grep) reads only the blocks that may match, and every change keeps the index up.
///
/// Of `options`, the threads, memory and progress count. To index while packing, see [`PackOptions::index`].
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("notes.vfa");
/// # vfar::Writer::create(&path, &Default::default())?.finish()?;
/// vfar::index(&path, &Default::default())?;
/// assert!(vfar::Archive::open(&path)?.info()?.index_bytes.is_some());
/// # Ok::<(), vfar::Error>(())
/// ```
pub fn index(path: impl AsRef<Path>, options: &PackOptions) -> Result<PackSummary> {
    index_through(path.as_ref(), options, |warning| log::warn!("{warning}"))
}

/// The same, where `tell` hears of text that is damaged, and of a raised version.
pub(crate) fn index_through(
    path: &Path,
    options: &PackOptions,
    tell: impl FnMut(&Error) + Clone,
) -> Result<PackSummary> {
    let (appending, archive) = Appending::open(path, &Escaped::path(path).to_string())?;
    let mut sound = Vec::new();
    for page in archive.filters() {
        options.progress.check_cancelled()?;
        if tolerate(archive.filter_page(page)).within(archive.name())?.is_ok() {
            sound.push(*page);
        }
    }
    let gaps = gaps::uncovered(&archive, &sound)?;
    // With nothing to add, the archive keeps its bytes and its identity.
    if archive.is_indexed() && !gaps::needs_filter(&archive, &gaps, &options.progress)? {
        return Ok(PackSummary { archive_bytes: archive.len(), ..PackSummary::default() });
    }
    let options = PackOptions { dictionary: None, ..options.clone() };
    let mut writer = Writer::go_on_from(archive, appending, path, Some(gaps), &options)?;
    writer.on_warning(tell.clone());
    writer.on_notice(tell);
    writer.finish()
}
