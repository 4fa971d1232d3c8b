//! Rewrites an archive without the text that no entry has any more.

mod batch;
mod blocks;
mod dictionaries;
mod files;

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::append;
use super::config::options::PackOptions;
use super::config::settings::Settings;
use super::output::file::Output;
use super::output::lock::Appending;
use super::search_index::indexer::Indexer;
use super::transfer::entries::Retelling;
use super::writer::PackSummary;
use crate::error::{Error, Escaped, Result, Within};

/// Rewrites an archive without what was removed or replaced, and puts the result in its place. Until
/// that is whole and on disk, the archive stays as it was. Any damage to what is kept is an error.
///
/// Blocks that have lost nothing are copied as they are. Of `options`, the level, threads, memory and
/// progress count, for the blocks that are coded again. A search index is made anew.
///
/// ```
/// use vfar::{Archive, Kind, Metadata, Writer};
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("notes.vfa");
/// for text in ["a first draft", "the end"] {
///     let mut writer = Writer::append(&path, &Default::default())?;
///     writer.add_file("notes.txt", &Metadata::new(Kind::File), text.as_bytes())?;
///     writer.finish()?;
/// }
/// vfar::compact(&path, &Default::default())?;
/// let archive = Archive::open(&path)?;
/// assert_eq!((archive.block_count(), archive.read_block(0)?), (1, b"the end".to_vec()));
/// # Ok::<(), vfar::Error>(())
/// ```
pub fn compact(path: impl AsRef<Path>, options: &PackOptions) -> Result<PackSummary> {
    compact_through(
        path.as_ref(),
        options,
        |path| Output::create(path, true),
        |warning| log::warn!("{warning}"),
    )
}

/// The same, where `create` makes the file that takes the archive's place.
pub(crate) fn compact_through<'a>(
    path: &Path,
    options: &PackOptions,
    create: impl FnOnce(&Path) -> Result<Output<'a>>,
    mut tell: impl FnMut(&Error),
) -> Result<PackSummary> {
    let (settings, name) = (Settings::new(options)?, Escaped::path(path).to_string());
    let (lock, archive) = Appending::open(path, &name)?;
    if !lock.meta.is_file() {
        return Err(Error::invalid("only a regular file can be compacted").within(name));
    }
    let mut out = Retelling::new(create(path)?)?;
    let is_indexed = archive.is_indexed() || options.index;
    let indexer = is_indexed.then(|| Indexer::new(settings.index_builder(), &options.progress));
    blocks::copy_live(&archive, &mut out, indexer, &settings, &options.progress)?;
    let (output, archive_bytes, tally) = out.sink.finish(&out.catalog)?;
    options.progress.check_cancelled()?;
    lock.check_in_place().within(&name)?;
    let mut warnings = Vec::from_iter(output.warning.clone());
    output.commit(archive_bytes)?;
    if lock.meta.nlink() > 1 {
        warnings.push(Error::invalid("its other hard links still have the old archive").within(&name));
    }
    for told in warnings.iter().chain(&append::raising(&archive)) {
        tell(told);
    }
    Ok(PackSummary {
        files: tally.files,
        input_bytes: tally.input_bytes,
        archive_bytes,
        warnings: warnings.len() as u64,
    })
}
