//! The parts of [`crate::records`] that Python needs for data sets of many archives, and for Dask.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result, tolerate};
use crate::records::file_reader::FileReader;
use crate::records::map::RecordMap;
use crate::records::text_check::{self, Verdict};
use crate::{Archive, RecordOptions, Records};

/// A file of an archive.
pub type PathAndSize = (OsString, u64);

/// Reads the records of `map` from `archive`, which must be the archive that the map was made from, or the
/// same one opened again.
pub fn records(archive: &Archive, map: &Arc<RecordMap>) -> Records {
    Records { archive: archive.clone(), map: Arc::clone(map) }
}

/// Starts to fetch the blocks that a batch of these records will need first.
pub fn prefetch_records(archive: &Archive, map: &RecordMap, numbers: &[u64]) -> Result<()> {
    let mut texts = map.texts_for(archive, numbers)?;
    texts.sort_by_key(|text| text.start);
    archive.prefetch_text(texts);
    Ok(())
}

/// Selects and checks files as [`Archive::records`] does. Returns their paths and sizes, and the warnings.
pub fn text_files(archive: &Archive, options: &RecordOptions) -> Result<(Vec<PathAndSize>, Vec<Error>)> {
    let records = archive.records(options)?;
    let files =
        records.map.shards().map(|shard| Ok((OsString::from_vec(shard.path(archive)?), shard.extent.len)));
    Ok((files.collect::<Result<_>>()?, records.warnings().to_vec()))
}

/// A warning if a file is not text, or might not be. Damage is left for the reads to report.
pub fn text_warning(archive: &Archive, path: &Path) -> Result<Option<Error>> {
    let entry = archive.regular_file(path)?;
    let extent = entry.node().extent;
    let verdict =
        archive.with_range_reader(|reader| text_check::check(&mut FileReader { archive, reader, extent }));
    Ok(match tolerate(verdict).map_err(|error| archive.name_in_error(&entry, error))? {
        Ok(Verdict::Doubtful(warning) | Verdict::NotText(warning)) => {
            Some(archive.name_in_error(&entry, warning))
        }
        Ok(Verdict::Text) | Err(_) => None,
    })
}
