//! Rewrites an archive without the text that no file uses any more.
//!
//! `dictionaries` decides which dictionaries stay, `batch` encodes the blocks that have changed, and `blocks`
//! writes the new archive.

mod batch;
mod blocks;
mod dictionaries;

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::append;
use super::config::options::PackOptions;
use super::config::settings::Settings;
use super::output::file::Output;
use super::output::lock::Appending;
use super::search_index::indexer::Indexer;
use super::transfer::entries::ArchiveCopy;
use super::writer::PackSummary;
use crate::error::{Error, Escaped, Result, Within};

/// Rewrites an archive without the files that were removed or replaced, and renames the result over it. The
/// archive is unchanged until the result is complete and on disk. Damage to text that is kept is an error.
///
/// Blocks that have lost nothing are copied, unless their dictionary costs more than it saves and is dropped.
/// The level, threads and memory in `options` apply to the blocks that are compressed again. A search index
/// is rebuilt, or added if [`PackOptions::index`] is set.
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
        |path| Output::create_unlocked(path, true),
        |warning| log::warn!("{warning}"),
    )
}

/// Compacts an archive as [`compact`] does. `create` opens the file that will replace it, and `report`
/// receives warnings and notices.
pub(crate) fn compact_through<'a>(
    path: &Path,
    options: &PackOptions,
    create: impl FnOnce(&Path) -> Result<Output<'a>>,
    mut report: impl FnMut(&Error),
) -> Result<PackSummary> {
    let settings = Settings::new(options)?;
    let name = Escaped::path(path).to_string();
    let (lock, archive) = Appending::open(path, &name)?;
    if !lock.meta.is_file() {
        return Err(Error::invalid("only a regular file can be compacted").within(name));
    }
    let mut out = ArchiveCopy::new(create(path)?)?;
    let is_indexed = archive.is_indexed() || options.index;
    let indexer = is_indexed.then(|| Indexer::new(settings.index_builder(), &options.progress));
    blocks::copy_live(&archive, &mut out, indexer, &settings, &options.progress)?;
    let (output, archive_bytes, tally) = out.sink.finish(&out.catalog)?;
    options.progress.check_cancelled()?;
    lock.check_in_place().within(&name)?;
    let mut warnings = Vec::from_iter(output.warning.clone());
    output.commit(archive_bytes)?;
    if lock.meta.nlink() > 1 {
        warnings.push(Error::invalid("its other hard links still refer to the old archive").within(&name));
    }
    for message in warnings.iter().chain(&append::upgrade_notice(&archive)) {
        report(message);
    }
    Ok(PackSummary {
        files: tally.files,
        input_bytes: tally.input_bytes,
        archive_bytes,
        warnings: warnings.len() as u64,
        ..PackSummary::default()
    })
}
