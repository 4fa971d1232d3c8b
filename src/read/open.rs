//! The ways to open an archive.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::archive::{Archive, CacheLimits};
use super::index::{Index, Tier};
use crate::error::{Error, Escaped, Result, Within};
use crate::format::catalog::Catalog;
use crate::format::frame::{FrameWriter, Place};
use crate::format::header::{self, END_LEN, HEADER_LEN, VERSION};
use crate::format::index::Tally;
use crate::format::layout::{self, Layout, LowerTiers};
use crate::source::bytes::{Custom, InMemory, ReadAt, Seeker, Source};
use crate::source::views::Overlay;
use crate::util::spill::SpillBuffer;

/// An index that is built for one command spills to a temporary file beyond this many bytes.
const MADE_INDEX_MEMORY: usize = 8 << 20;

/// Settings for opening an archive. [`Archive::open`] and its siblings use the defaults.
///
/// ```no_run
/// let archive = vfar::OpenOptions::new().cache_size(1 << 30).open("corpus.vfa")?;
/// # Ok::<(), vfar::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct OpenOptions {
    limits: CacheLimits,
}

impl Default for OpenOptions {
    fn default() -> OpenOptions {
        OpenOptions { limits: CacheLimits::DEFAULT }
    }
}

impl OpenOptions {
    /// The default settings.
    pub fn new() -> OpenOptions {
        OpenOptions::default()
    }

    /// Sets the bytes of memory for cached dictionaries and decoded blocks. The default is 96 MiB, which
    /// serves random reads over some 1.5 GB of text.
    pub fn cache_size(&mut self, bytes: u64) -> &mut OpenOptions {
        self.limits.cache_bytes = bytes;
        self
    }

    /// Opens the archive in a file.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Archive> {
        let name = Escaped::path(path.as_ref()).to_string();
        self.open_with(Arc::new(File::open(&path).within(Escaped::path(path.as_ref()))?), &name)
    }

    /// Opens the archive at a URL; see [`Archive::open_url`].
    #[cfg(feature = "http")]
    pub fn open_url(&self, url: &str) -> Result<Archive> {
        let (source, name) = crate::source::http::open(url)?;
        self.open_with(source, &name)
    }

    /// Opens the archive in your own kind of storage. Errors call it `name`.
    pub fn open_source(&self, source: impl ReadAt + 'static, name: &str) -> Result<Archive> {
        self.open_with(Arc::new(Custom(source)), name)
    }

    pub(crate) fn open_with(&self, source: Arc<dyn Source>, name: &str) -> Result<Archive> {
        let index = committed_len(&*source).and_then(|len| read_index(source, len)).within(name)?;
        Ok(Archive::new(index, name, self.limits))
    }
}

fn read_index(source: Arc<dyn Source>, len: u64) -> Result<Index> {
    let end_frame = Place { offset: len.saturating_sub(END_LEN as u64), len: END_LEN as u32 };
    source.retry_uncached(end_frame, || Index::read(Arc::clone(&source), len))
}

impl Archive {
    /// Opens the archive in a file.
    pub fn open(path: impl AsRef<Path>) -> Result<Archive> {
        OpenOptions::new().open(path)
    }

    /// Opens an archive that is in memory: a `Vec<u8>`, a static slice, or a file that you have mapped.
    /// Errors call it `name`.
    pub fn from_bytes(bytes: impl AsRef<[u8]> + Send + Sync + 'static, name: &str) -> Result<Archive> {
        Archive::from_source(InMemory(bytes), name)
    }

    /// Opens the archive in your own kind of storage. Errors call it `name`.
    pub fn from_source(source: impl ReadAt + 'static, name: &str) -> Result<Archive> {
        OpenOptions::new().open_source(source, name)
    }

    /// Opens the archive in any seekable reader. Threads take turns to use it. Errors call it `name`.
    pub fn from_reader(reader: impl Read + Seek + Send + 'static, name: &str) -> Result<Archive> {
        OpenOptions::new().open_with(Arc::new(Seeker(Mutex::new(reader))), name)
    }

    /// Opens the archive at an `http` or `https` URL, whose server must honour range requests, or at
    /// `s3://bucket/key`. Environment variables set tokens, keys, proxies and a cache directory;
    /// `spec/remote.md` lists them.
    ///
    /// Errors leave out the URL's user, password and query. If the archive changes on the server,
    /// reads fail from then on. The `ureq` crate logs whole URLs at the trace level, so a program
    /// that shows that level should filter it out.
    ///
    /// ```no_run
    /// let archive = vfar::Archive::open_url("https://example.org/corpus.vfa")?;
    /// println!("{} lines", archive.lines("train.jsonl")?.len());
    /// # Ok::<(), vfar::Error>(())
    /// ```
    #[cfg(feature = "http")]
    pub fn open_url(url: &str) -> Result<Archive> {
        OpenOptions::new().open_url(url)
    }

    /// Opens the file or URL that a user named.
    pub(crate) fn open_any(place: &Path) -> Result<Archive> {
        let (source, name) = open_source(place)?;
        OpenOptions::new().open_with(source, &name)
    }

    /// Opens the index that ends at `len`, whatever the header says.
    pub(crate) fn ending_at(len: u64, source: Arc<dyn Source>, name: &str) -> Result<Archive> {
        Ok(Archive::new(read_index(source, len)?, name, CacheLimits::DEFAULT))
    }

    /// Opens the first `len` bytes of `source` with a temporary index, built from `layout` and `catalog`.
    pub(crate) fn with_new_index(
        source: Arc<dyn Source>,
        len: u64,
        layout: &Layout,
        catalog: &Catalog,
        name: &str,
    ) -> Result<Archive> {
        let mut frames = FrameWriter::new(SpillBuffer::new(MADE_INDEX_MEMORY), len);
        layout.write_tier(catalog, LowerTiers::default(), &mut frames)?;
        let source = Arc::new(Overlay { base: source, len, index: Mutex::new(frames.out) });
        Ok(Archive::new(
            Index { digest: None, ..Index::read(source, frames.offset)? },
            name,
            CacheLimits::DEFAULT,
        ))
    }

    /// Returns an archive with this one's text and the entries of `catalog`.
    pub(crate) fn with_entries(&self, catalog: &Catalog) -> Result<Archive> {
        let Index { source, len, contents, .. } = self.index().clone();
        let mut frames = FrameWriter::new(SpillBuffer::new(MADE_INDEX_MEMORY), len);
        let (entries, tally) = layout::write_entries(catalog, Tally::default(), &mut frames)?;
        let tier = Tier {
            root: Place::default(),
            version: VERSION,
            first_id: 0,
            entries,
            dictionaries_before: 0,
            blocks_before: 0,
        };
        let source = Arc::new(Overlay { base: source, len, index: Mutex::new(frames.out) });
        Ok(Archive::new(
            Index { source, len: frames.offset, digest: None, tally, contents, tiers: vec![tier] },
            self.name(),
            CacheLimits::DEFAULT,
        ))
    }
}

/// Checks the header, and returns where the archive ends.
pub fn committed_len(source: &dyn Source) -> Result<u64> {
    let read = || {
        let len = source.len()?.min(HEADER_LEN as u64) as u32;
        header::read_header(&source.read_place(Place { offset: 0, len })?)
    };
    // An append records the committed length in the header before the file grows, so the file's length is
    // taken first. It rewrites the header in place, so a read that fails may be torn, and is tried again.
    let len = source.len()?;
    match read().or_else(|_| read())?.committed {
        0 => Ok(len),
        committed if committed <= len || committed <= source.len()? => Ok(committed),
        committed => Err(Error::truncated(format_args!(
            "{len} bytes are left of {committed}; `vfar recover` saves what is intact"
        ))),
    }
}

/// Whether a user's name for an archive is an http, https or s3 URL.
pub fn is_url(place: &Path) -> bool {
    let bytes = place.as_os_str().as_encoded_bytes().to_ascii_lowercase();
    ["http://", "https://", "s3://"].iter().any(|scheme| bytes.starts_with(scheme.as_bytes()))
}

/// The bytes of a file or URL, and a name for them that is safe to show.
pub fn open_source(place: &Path) -> Result<(Arc<dyn Source>, String)> {
    if is_url(place) {
        #[cfg(feature = "http")]
        return crate::source::http::open(&place.to_string_lossy());
        #[cfg(not(feature = "http"))]
        return Err(Error::invalid("this vfar was built without the `http` feature, and cannot read a URL"));
    }
    let name = Escaped::path(place).to_string();
    Ok((Arc::new(File::open(place).within(&name)?), name))
}
