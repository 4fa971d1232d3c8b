//! The lines, CSV rows or whole contents of many files in an archive, as one numbered sequence.
//!
//! `shards` selects the files, `layout` checks each one and counts its records, and `map` turns a record's
//! number into a position. [`Records`] is the public interface, and Python's `vfar.dataset` is built on it.

mod csv;
pub(crate) mod file_reader;
mod layout;
pub(crate) mod map;
pub(crate) mod options;
mod rows;
pub(crate) mod shards;
mod splitter;
pub(crate) mod text_check;

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use self::file_reader::FileReader;
use self::map::RecordMap;
use self::options::RecordOptions;
use self::rows::GroupCache;
use crate::error::{Error, Result};
use crate::read::range_reader::RangeReader;
use crate::read::{Archive, batch};

/// [`Records::iter`] reads this many bytes of records at a time.
const BATCH_BYTES: u64 = 4 << 20;

/// The records of some files in an archive, numbered from 0; see [`Archive::records`].
///
/// It is `Send + Sync`, and cheap to clone.
#[derive(Clone)]
pub struct Records {
    pub(crate) archive: Archive,
    pub(crate) map: Arc<RecordMap>,
}

/// Where a record comes from; see [`Records::locate`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordLocation {
    /// The path of the file in the archive.
    pub path: PathBuf,
    /// The line on which the record starts, counting from 1, or `None` if the record is a whole file.
    pub line: Option<u64>,
}

impl Archive {
    /// Opens the records of many files as one sequence. The files are in the order of [`Archive::walk`].
    ///
    /// It fails if a glob matches no file, if a file is compressed, binary or UTF-16, if a CSV quote is never
    /// closed, or if CSV files have different headers. Lesser problems are in [`Records::warnings`].
    ///
    /// ```
    /// use vfar::{RecordFormat, RecordOptions};
    /// # let mut bytes = Vec::new();
    /// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
    /// # let meta = vfar::Metadata::new(vfar::Kind::File);
    /// # writer.add_file("a.csv", &meta, &b"city,note\nOslo,\"cold,\ndark\"\n"[..])?;
    /// # writer.add_file("b.csv", &meta, &b"city,note\nLima,dry\n"[..])?;
    /// # writer.finish()?;
    /// # let archive = vfar::Archive::from_bytes(bytes, "cities.vfa")?;
    ///
    /// let mut options = RecordOptions::default();
    /// options.globs = vec!["*.csv".into()];
    /// options.format = RecordFormat::Csv;
    /// let records = archive.records(&options)?;
    ///
    /// assert_eq!(records.header().unwrap(), [b"city", b"note"]);
    /// assert_eq!(records.len(), 2);
    /// assert_eq!(records.get(1)?, b"Lima,dry");
    /// assert_eq!(records.locate(1)?.path.to_str(), Some("b.csv"));
    /// for record in records.iter() {
    ///     println!("{}", String::from_utf8_lossy(&record?));
    /// }
    /// # Ok::<(), vfar::Error>(())
    /// ```
    pub fn records(&self, options: &RecordOptions) -> Result<Records> {
        let map = RecordMap::new(self, options, None)?;
        match map.unmatched.first() {
            Some((_, error)) => Err(error.clone()),
            None => Ok(Records { archive: self.clone(), map: Arc::new(map) }),
        }
    }
}

impl Records {
    /// The number of records.
    pub fn len(&self) -> u64 {
        self.map.len
    }

    /// Whether there are no records.
    pub fn is_empty(&self) -> bool {
        self.map.len == 0
    }

    /// Reads one record.
    pub fn get(&self, number: u64) -> Result<Vec<u8>> {
        self.archive.with_range_reader(|reader| self.read(reader, number, &mut GroupCache::default()))
    }

    /// Reads the records with these numbers, and returns them in the same order. This is faster than calling
    /// [`Records::get`] for each, because their blocks are fetched together and decoded on several threads.
    pub fn batch(&self, numbers: &[u64]) -> Result<Vec<Vec<u8>>> {
        let texts = self.map.texts_for(&self.archive, numbers)?;
        batch::read(&self.archive, &texts, |reader, cache, index| self.read(reader, numbers[index], cache))
    }

    /// Iterates over all the records in order, and ends after an error. It holds about 4 MiB of records at
    /// a time, or a single record that is larger than that.
    pub fn iter(&self) -> impl Iterator<Item = Result<Vec<u8>>> + Send + use<> {
        let records = self.clone();
        let mut start = 0;
        let batches = std::iter::from_fn(move || {
            if start >= records.len() {
                return None;
            }
            let (end, _) = records.map.next_batch(&records.archive, start..records.len(), BATCH_BYTES);
            let batch = records.batch(&Vec::from_iter(start..end));
            start = if batch.is_ok() { end } else { records.len() };
            Some(batch)
        });
        batches.flat_map(|batch| match batch {
            Ok(batch) => batch.into_iter().map(Ok).chain(None),
            Err(error) => Vec::new().into_iter().map(Ok).chain(Some(Err(error))),
        })
    }

    /// Finds the file and line that a record comes from.
    pub fn locate(&self, number: u64) -> Result<RecordLocation> {
        let archive = &self.archive;
        let (_, file, within) = self.map.find(number)?;
        let extent = file.shard.extent;
        let line = archive.with_range_reader(|reader| {
            file.layout.line_number(&mut FileReader { archive, reader, extent }, within)
        });
        Ok(RecordLocation {
            path: OsString::from_vec(file.shard.path(archive)?).into(),
            line: line.map_err(|error| file.shard.name_in_error(archive, error))?,
        })
    }

    /// The column names of the CSV files, without their quotes, or `None` if no header was read.
    pub fn header(&self) -> Option<&[Vec<u8>]> {
        self.map.columns()?.header.as_deref()
    }

    /// The delimiter of the CSV files, or `None` if none was given or found.
    pub fn delimiter(&self) -> Option<u8> {
        self.map.columns()?.delimiter
    }

    /// The problems that did not stop the files from being opened, such as a broken symbolic link or a CSV
    /// row with too few fields. Each names its file. After the first 20, one more counts the rest.
    pub fn warnings(&self) -> &[Error] {
        &self.map.warnings
    }

    fn read(&self, reader: &mut RangeReader, number: u64, cache: &mut GroupCache) -> Result<Vec<u8>> {
        let archive = &self.archive;
        let (file_number, file, within) = self.map.find(number)?;
        let mut contents = FileReader { archive, reader, extent: file.shard.extent };
        let record = file.layout.read(&mut contents, file_number, within, cache);
        record.map_err(|error| file.shard.name_in_error(archive, error))
    }
}

impl fmt::Debug for Records {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Records").field("archive", &self.archive).field("len", &self.len()).finish()
    }
}
