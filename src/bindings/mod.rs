//! What the Python package in tools/python needs beyond the public API. It may change in any release.

mod parts;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::archive::select::Selection;
pub use crate::error::Remedy;
use crate::error::{Error, Result, Within};
use crate::format::index::Root;
use crate::{Archive, Entry, Kind, Writer};
pub use parts::{Part, Piece, add_part, plan};

/// Opens a file or a URL.
pub fn open(place: &Path) -> Result<Archive> {
    Archive::open_any(place)
}

/// What errors call the archive. It holds no credentials.
pub fn name(archive: &Archive) -> &str {
    archive.name()
}

/// Tells an archive from what has taken its place. In version 1, which has no digest, that is as far
/// as the root of its index can.
pub fn fingerprint(archive: &Archive) -> [u8; 32] {
    let index = archive.index();
    index.digest.unwrap_or_else(|| {
        let (contents, entries) = (index.contents.clone(), index.tiers[0].entries.clone());
        blake3::hash(&Root { below: Vec::new(), tally: index.tally, contents, entries }.write()).into()
    })
}

/// The path and size of each regular file that `globs` choose. A glob that chooses none is an error.
pub fn files(archive: &Archive, globs: &[OsString]) -> Result<Vec<(OsString, u64)>> {
    let (selection, mut files) = (Selection::among(archive, globs)?, Vec::new());
    for found in archive.walk() {
        let (path, entry) = found?;
        if entry.kind() == Kind::File && selection.contains(path.as_os_str().as_bytes(), false) {
            files.push((path.into_os_string(), entry.size()));
        }
    }
    let unused = selection.unused(archive.name()).next();
    unused.map_or(Ok(files), Err)
}

/// The first offset of a file, from `offset` on, at which a block starts; or else the file's size.
pub fn next_block(archive: &Archive, file: &Entry, offset: u64) -> Result<u64> {
    let extent = file.node().extent;
    if offset >= extent.len {
        return Ok(extent.len);
    }
    let head = archive.block_at(extent.start + offset).within(name(archive))?.row.head;
    Ok(if head.start == extent.start + offset { offset } else { head.end().min(extent.end()) - extent.start })
}

/// The option that would have avoided an error.
pub fn remedy(error: &Error) -> Option<Remedy> {
    error.remedy()
}

/// Calls `handler` if a tree has a symbolic link that leads out of it.
pub fn on_outward_link<'a>(writer: &mut Writer<'a>, mut handler: impl FnMut(&Error) + 'a) {
    writer.on_notice(move |notice| {
        if notice.remedy() == Some(Remedy::Dereference) {
            handler(notice);
        }
    });
}
