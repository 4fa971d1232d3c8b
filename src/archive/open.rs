//! The ways to open an archive.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::index::Index;
use super::source::{Seeker, Source};
use super::store::Archive;
use super::views::Overlay;
use crate::error::{Error, Escaped, Result, Within};
use crate::format::catalog::Catalog;
use crate::format::frame::{FrameWriter, Place};
use crate::format::header::{self, HEADER_LEN};
use crate::format::index::Layout;

impl Archive {
    /// Opens the archive in a file.
    pub fn open(path: impl AsRef<Path>) -> Result<Archive> {
        let name = Escaped::path(path.as_ref()).to_string();
        Archive::from_source(Arc::new(File::open(path).within(&name)?), &name)
    }

    /// Opens the archive in any seekable reader, which threads take turns with. Errors call it `name`.
    pub fn from_reader(reader: impl Read + Seek + Send + 'static, name: &str) -> Result<Archive> {
        Archive::from_source(Arc::new(Seeker(Mutex::new(reader))), name)
    }

    /// Opens the archive at an `http` or `https` URL, whose server must honour range requests.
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
        let (source, name) = super::remote::open(url)?;
        Archive::from_source(source, &name)
    }

    /// Opens the file or URL that a user named.
    pub(crate) fn open_any(place: &Path) -> Result<Archive> {
        let (source, name) = open_source(place)?;
        Archive::from_source(source, &name)
    }

    pub(crate) fn from_source(source: Arc<dyn Source>, name: &str) -> Result<Archive> {
        let len = committed_len(&*source).within(name)?;
        Archive::ending_at(len, source, name).within(name)
    }

    /// Opens the index that ends at `len`, whatever the header says.
    pub(crate) fn ending_at(len: u64, source: Arc<dyn Source>, name: &str) -> Result<Archive> {
        Ok(Archive::new(Index::read(source, len)?, name))
    }

    /// The first `len` bytes of `source`, under an index that is made in memory.
    pub(crate) fn with_new_index(
        source: Arc<dyn Source>,
        len: u64,
        layout: &Layout,
        catalog: &Catalog,
        name: &str,
    ) -> Result<Archive> {
        let mut frames = FrameWriter { out: Vec::new(), offset: len };
        let root = layout.write_index(catalog, &mut frames)?;
        let source = Arc::new(Overlay { base: source, len, index: frames.out });
        Ok(Archive::new(Index { source, len: frames.offset, root }, name))
    }

    /// The same text, with other entries.
    pub(crate) fn with_entries(&self, catalog: &Catalog) -> Result<Archive> {
        let Index { source, len, mut root } = self.index().clone();
        let mut frames = FrameWriter { out: Vec::new(), offset: len };
        root.write_entries(catalog, &mut frames)?;
        let source = Arc::new(Overlay { base: source, len, index: frames.out });
        Ok(Archive::new(Index { source, len: frames.offset, root }, self.name()))
    }
}

/// Checks the header, and returns where the archive ends.
pub fn committed_len(source: &dyn Source) -> Result<u64> {
    let read = || {
        let len = source.len()?.min(HEADER_LEN as u64) as u32;
        header::read_header(&source.read_place(Place { offset: 0, len })?)
    };
    // An append sets the header before the file grows, and rewrites it in place: so the length is
    // taken first, and a header that may have been torn is read again.
    let len = source.len()?;
    match read().or_else(|_| read())? {
        0 => Ok(len),
        committed if committed <= len || committed <= source.len()? => Ok(committed),
        committed => Err(Error::truncated(format_args!(
            "{len} bytes are left of {committed}; `vfar recover` saves what is intact"
        ))),
    }
}

/// Whether a user's name for an archive is an http or https URL.
pub fn is_url(place: &Path) -> bool {
    let bytes = place.as_os_str().as_encoded_bytes().to_ascii_lowercase();
    bytes.starts_with(b"http://") || bytes.starts_with(b"https://")
}

/// The bytes of a file or URL, and a name for them that is safe to show.
pub fn open_source(place: &Path) -> Result<(Arc<dyn Source>, String)> {
    if is_url(place) {
        #[cfg(feature = "http")]
        return super::remote::open(&place.to_string_lossy());
        #[cfg(not(feature = "http"))]
        return Err(Error::invalid("this vfar was built without the `http` feature, and cannot read a URL"));
    }
    let name = Escaped::path(place).to_string();
    Ok((Arc::new(File::open(place).within(&name)?), name))
}
