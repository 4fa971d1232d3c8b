//! Internals that the Python package in tools/python needs beyond the public API. They are not stable, and
//! may change in any release.

mod identity;
mod parts;
mod records;

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use crate::error::Remedy;
use crate::error::{Error, Result, Within};
pub use crate::read::DictionaryCache;
use crate::read::select::Selection;
pub use crate::records::map::RecordMap;
use crate::{Archive, Entry, Kind, Metadata, Writer};
pub use identity::{fingerprint, root_fingerprint};
pub use parts::{FileRange, Part, add_part, plan};
pub use records::{PathAndSize, prefetch_records, records, text_files, text_warning};

/// Opens a file or a URL.
pub fn open(place: &Path) -> Result<Archive> {
    Archive::open_any(place)
}

/// Returns a handle to `archive` that keeps its dictionaries in a cache shared with other archives.
pub fn with_shared_cache(archive: &Archive, cache: &DictionaryCache) -> Archive {
    archive.with_shared_cache(cache)
}

/// The archive's length in bytes, not counting what an unfinished append has left after it.
pub fn len(archive: &Archive) -> u64 {
    archive.len()
}

/// Opens the archive as it was when it was `len` bytes long, ignoring later appends.
pub fn as_of(archive: &Archive, len: u64) -> Result<Archive> {
    Archive::ending_at(len.min(archive.len()), archive.index().source.clone(), archive.name())
        .within(archive.name())
}

/// Whether the archive is read from a server.
pub fn is_remote(archive: &Archive) -> bool {
    archive.source().is_remote()
}

/// Adds a file like [`Writer::add_file`], but decompresses or reports compressed contents as `add_tree` does.
pub fn add_stream(writer: &mut Writer, name: &Path, meta: &Metadata, contents: impl Read) -> Result<()> {
    writer.add_named_stream(name, meta, contents)
}

/// The archive's name in error messages: its path, or its URL without credentials.
pub fn name(archive: &Archive) -> &str {
    archive.name()
}

/// The path and size of each regular file that `globs` select.
pub fn files(archive: &Archive, globs: &[OsString]) -> Result<Vec<PathAndSize>> {
    let selection = Selection::among(archive, globs)?;
    let mut files = Vec::new();
    archive.prefetch_index();
    for found in archive.walk() {
        let (path, entry) = found?;
        if entry.kind() == Kind::File && selection.contains(path.as_os_str().as_bytes(), false) {
            files.push((path.into_os_string(), entry.size()));
        }
    }
    Ok(files)
}

/// The entry at `path`, after following any symbolic links inside the archive.
pub fn resolve(archive: &Archive, path: &Path) -> Result<Entry> {
    archive.resolve(path, true)
}

/// The first offset in a file, at or after `offset`, at which a block starts, or else the file's size.
pub fn next_block(archive: &Archive, file: &Entry, offset: u64) -> Result<u64> {
    let extent = file.node().extent;
    if offset >= extent.len {
        return Ok(extent.len);
    }
    let head = archive.block_at(extent.start + offset).within(name(archive))?.row.head;
    Ok(if head.start == extent.start + offset { offset } else { head.end().min(extent.end()) - extent.start })
}

/// How many files a writer has added, replaced and found unchanged so far.
pub fn changes(writer: &Writer) -> (u64, u64, u64) {
    (writer.summary.added, writer.summary.replaced, writer.summary.unchanged)
}

/// Removes entries like [`Writer::remove`], but returns their number even if some glob matches nothing,
/// together with the error for the first such glob.
pub fn remove(writer: &mut Writer, globs: &[OsString]) -> Result<(u64, Option<Error>)> {
    let (count, unmatched) = writer.remove_matching(globs)?;
    Ok((count, unmatched.into_iter().next()))
}

/// The option that would have avoided an error.
pub fn remedy(error: &Error) -> Option<Remedy> {
    error.remedy()
}

/// Calls `handler` for each warning, and for the two notices that Python also treats as warnings: a symbolic
/// link points outside the inputs, or an input is stored still compressed.
pub fn on_warning<'a>(writer: &mut Writer<'a>, mut handler: impl FnMut(&Error) + Clone + 'a) {
    writer.on_warning(handler.clone());
    writer.on_notice(move |notice| {
        if matches!(notice.remedy(), Some(Remedy::Dereference | Remedy::Decompress)) {
            handler(notice);
        }
    });
}
