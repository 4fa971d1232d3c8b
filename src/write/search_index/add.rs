//! Adds a search index to an existing archive, or repairs the one that it has.

use std::path::Path;

use super::gaps;
use crate::error::{Error, Escaped, Result, Within, tolerate};
use crate::write::config::options::PackOptions;
use crate::write::output::lock::Appending;
use crate::write::writer::{PackSummary, Writer};

/// Adds a search index to an archive, or repairs the one that it has. This is an append, and is just as safe.
/// From then on, [`Archive::grep`](crate::Archive::grep) reads only the blocks that may match, and every
/// change to the archive updates the search index.
///
/// Only the threads, memory and progress in `options` are used. To build the search index while packing, see
/// [`PackOptions::index`].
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

/// Adds a search index as [`index`] does. `report` receives the warning about damaged text, and the notice
/// about an upgraded format version.
pub(crate) fn index_through(
    path: &Path,
    options: &PackOptions,
    report: impl FnMut(&Error) + Clone,
) -> Result<PackSummary> {
    let (appending, archive) = Appending::open(path, &Escaped::path(path).to_string())?;
    let mut intact = Vec::new();
    for page in archive.filters() {
        options.progress.check_cancelled()?;
        if tolerate(archive.filter_page(page)).within(archive.name())?.is_ok() {
            intact.push(*page);
        }
    }
    let gaps = gaps::uncovered(&archive, &intact)?;
    // If there is nothing to add, the archive is not written to, so its identity does not change.
    if archive.is_indexed() && !gaps::needs_filter(&archive, &gaps, &options.progress)? {
        return Ok(PackSummary { archive_bytes: archive.len(), ..PackSummary::default() });
    }
    let options = PackOptions { dictionary: None, ..options.clone() };
    let mut writer = Writer::resume(archive, appending, path, Some(gaps), &options)?;
    writer.on_warning(report.clone());
    writer.on_notice(report);
    writer.finish()
}
