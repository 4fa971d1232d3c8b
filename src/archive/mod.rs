//! Reading an archive.

pub(crate) mod entry;
pub(crate) mod file;
pub(crate) mod info;
pub(crate) mod lines;
pub(crate) mod reader;
#[cfg(feature = "http")]
mod remote;
pub(crate) mod select;
pub(crate) mod source;
pub(crate) mod store;
pub(crate) mod tar;

use std::io::{Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use entry::Entry;
use reader::with_reader;
use source::{Seeker, Source};
use store::Store;

use crate::block::head::MAX_BLOCK_LEN;
use crate::error::{Error, Escaped, Result, Within};

/// An open archive. It is `Send + Sync`, and clones share one index and its dictionaries.
///
/// Opening reads only the two ends of the file. Every later read checks the checksums of what it
/// touches, so it returns the right bytes or an error.
///
/// ```
/// # let mut bytes = Vec::new();
/// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
/// # writer.add_file("poems/tiger.txt", &vfar::Metadata::new(vfar::Kind::File), &b"burning bright"[..])?;
/// # writer.finish()?;
/// let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "poems.vfa")?;
/// let entry = archive.stat("poems/tiger.txt")?;
/// let mut word = [0; 6];
/// archive.read_at(&entry, &mut word, 8)?;
/// assert_eq!(&word, b"bright");
/// assert_eq!(archive.walk().count(), 2);
/// # Ok::<(), vfar::Error>(())
/// ```
#[derive(Clone)]
pub struct Archive {
    pub(crate) store: Arc<Store>,
}

impl Archive {
    /// Opens the archive in a file.
    pub fn open(path: impl AsRef<Path>) -> Result<Archive> {
        let name = Escaped::path(path.as_ref()).to_string();
        Archive::from_source(Box::new(std::fs::File::open(path).within(&name)?), name)
    }

    /// Opens the archive in any seekable reader, which threads take turns with. Errors call it `name`.
    pub fn from_reader(reader: impl Read + Seek + Send + 'static, name: &str) -> Result<Archive> {
        Archive::from_source(Box::new(Seeker(Mutex::new(reader))), name.to_owned())
    }

    /// Opens the file or URL that a user named.
    pub(crate) fn open_any(place: &Path) -> Result<Archive> {
        let (source, name) = open_source(place)?;
        Archive::from_source(source, name)
    }

    pub(crate) fn from_source(source: Box<dyn Source>, name: String) -> Result<Archive> {
        Ok(Archive { store: Arc::new(Store::open(source, name)?) })
    }

    /// Reads a file from `offset` on, and returns the number of bytes read. That is less than the
    /// buffer's length only at the end of the file.
    pub fn read_at(&self, file: &Entry, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.check_file(file)?;
        let extent = file.node().extent;
        let offset = offset.min(extent.len);
        let len = (extent.len - offset).min(buffer.len() as u64) as usize;
        let read = with_reader(|reader| reader.read(&self.store, extent.start + offset, &mut buffer[..len]));
        read.map(|()| len).map_err(|error| self.blame(file, error))
    }

    /// The number of blocks. In order, they hold the contents of all files, each stored once.
    pub fn block_count(&self) -> u64 {
        self.store.root.totals().blocks
    }

    /// The text of block `number`, counting from 0. A hole of more than 128 MiB is refused.
    pub fn read_block(&self, number: u64) -> Result<Vec<u8>> {
        let located = self.locate_block(number)?;
        if located.row.head.len > MAX_BLOCK_LEN as u64 {
            let cause = format_args!(
                "block {number} is a hole of {} bytes, too large to return",
                located.row.head.len
            );
            return Err(Error::invalid(cause).within(&self.store.name));
        }
        let mut text = vec![0; located.row.head.len as usize];
        with_reader(|reader| reader.read_in(&self.store, &located, 0, &mut text)).within(&self.store.name)?;
        Ok(text)
    }

    /// Finds a block by a number that a user gave.
    pub(crate) fn locate_block(&self, number: u64) -> Result<store::Located> {
        let count = self.block_count();
        if number >= count {
            let cause = format_args!("there is no block {number}: the archive has {count}, numbered from 0");
            return Err(Error::invalid(cause).within(&self.store.name));
        }
        self.store.block(number).within(&self.store.name)
    }

    /// The key index of a sorted file, if it has one.
    pub(crate) fn key_index(&self, file: &Entry) -> Result<Option<Vec<u8>>> {
        self.store.keys(file.node().extent).map_err(|error| self.blame(file, error))
    }
}

/// Whether a user's name for an archive is an http or https URL.
pub(crate) fn is_url(place: &Path) -> bool {
    let bytes = place.as_os_str().as_encoded_bytes();
    let starts_with =
        |scheme: &[u8]| bytes.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
    starts_with(b"http://") || starts_with(b"https://")
}

/// The bytes of a file or URL, and a name for them that is safe to show.
pub(crate) fn open_source(place: &Path) -> Result<(Box<dyn Source>, String)> {
    if is_url(place) {
        #[cfg(feature = "http")]
        return remote::open(&place.to_string_lossy());
        #[cfg(not(feature = "http"))]
        return Err(Error::invalid("this vfar was built without the `http` feature, and cannot read a URL"));
    }
    let name = Escaped::path(place).to_string();
    Ok((Box::new(std::fs::File::open(place).within(&name)?), name))
}

impl std::fmt::Debug for Archive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Archive").field(&self.store.name).finish()
    }
}
