//! The ways to open an archive.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::archive::Archive;
use super::index::{Index, Tier};
use crate::error::{Error, Escaped, Result, Within};
use crate::format::catalog::Catalog;
use crate::format::frame::{FrameWriter, Place};
use crate::format::header::{self, END_LEN, HEADER_LEN, VERSION};
use crate::format::index::Tally;
use crate::format::layout::{self, Footing, Layout};
use crate::source::bytes::{Seeker, Source};
use crate::source::views::Overlay;
use crate::util::spill::Bytes;

/// An index that is made for one run moves to a temporary file beyond this.
const MADE_INDEX_MEMORY: usize = 8 << 20;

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

    /// Opens the archive at an `http` or `https` URL, whose server must honour range requests, or at
    /// `s3://bucket/key`. Tokens, keys, proxies and a cache directory are set by the variables that `spec/remote.md` lists.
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
        let (source, name) = crate::source::http::open(url)?;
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
        let end_frame = Place { offset: len.saturating_sub(END_LEN as u64), len: END_LEN as u32 };
        let index = source.retry_uncached(end_frame, || Index::read(Arc::clone(&source), len))?;
        Ok(Archive::new(index, name))
    }

    /// The first `len` bytes of `source`, under an index that is made for this run.
    pub(crate) fn with_new_index(
        source: Arc<dyn Source>,
        len: u64,
        layout: &Layout,
        catalog: &Catalog,
        name: &str,
    ) -> Result<Archive> {
        let mut frames = FrameWriter::new(Bytes::new(MADE_INDEX_MEMORY), len);
        layout.write_tier(catalog, Footing::default(), &mut frames)?;
        let source = Arc::new(Overlay { base: source, len, index: Mutex::new(frames.out) });
        Ok(Archive::new(Index { digest: None, ..Index::read(source, frames.offset)? }, name))
    }

    /// The same text, with other entries.
    pub(crate) fn with_entries(&self, catalog: &Catalog) -> Result<Archive> {
        let Index { source, len, contents, .. } = self.index().clone();
        let mut frames = FrameWriter::new(Bytes::new(MADE_INDEX_MEMORY), len);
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
        ))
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
