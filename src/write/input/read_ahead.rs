//! Walks a tree, and reads and hashes its small files, on background threads while the writer is busy.

use std::thread;

use super::file;
use super::walk::{Found, Tree};
use crate::error::Result;
use crate::meta::Metadata;
use crate::util::disk;
use crate::util::parallel;
use crate::write::contents::content::fill;
use crate::write::contents::digest::{Digest, Digester};

/// The maximum number of entries in a batch.
const BATCH: usize = 1024;

/// An entry of the walk, with its contents if they have been read ahead.
pub type WalkedEntry = (Result<Found>, Option<LoadedFile>);

/// A whole file that did not change while it was read.
pub struct LoadedFile {
    pub meta: Metadata,
    pub bytes: Vec<u8>,
    pub digest: Digest,
}

/// Calls `each` with the entries of a tree in order. Files shorter than `batch_bytes` are read ahead, in
/// batches of about that many bytes.
pub fn walk(
    tree: &Tree,
    threads: usize,
    batch_bytes: u64,
    each: impl FnMut(WalkedEntry) -> Result<()>,
) -> Result<()> {
    if threads == 1 {
        return tree.walk().map(|found| (found, None)).try_for_each(each);
    }
    let (sender, batches) = crossbeam_channel::bounded(0);
    thread::scope(|scope| {
        thread::Builder::new().name("vfar-read".into()).spawn_scoped(scope, move || {
            let mut entries = tree.walk().peekable();
            while entries.peek().is_some()
                && sender.send(next_batch(&mut entries, threads, batch_bytes)).is_ok()
            {}
        })?;
        batches.into_iter().flatten().try_for_each(each)
    })
}

fn next_batch(
    entries: impl Iterator<Item = Result<Found>>,
    threads: usize,
    batch_bytes: u64,
) -> Vec<WalkedEntry> {
    // A file with hard links may not need reading at all, and a compressed file may have to be decompressed.
    let is_wanted = |found: &&Found| {
        found.meta.is_file()
            && found.len() < batch_bytes
            && !found.has_other_names()
            && found.compression.is_none()
    };
    let mut batch = Vec::new();
    let mut bytes = 0;
    for found in entries.take(BATCH) {
        bytes += found.as_ref().ok().filter(is_wanted).map_or(0, Found::len);
        batch.push(found);
        if bytes >= batch_bytes {
            break;
        }
    }
    parallel::map(threads, batch.into_iter(), |(), found| {
        let loaded = found.as_ref().ok().filter(is_wanted).and_then(load);
        (found, loaded)
    })
}

/// Reads and hashes a file. Returns `None` on any problem; the writer then reads the file itself and reports
/// it.
fn load(found: &Found) -> Option<LoadedFile> {
    let mut file = found.open().ok()?;
    let xattrs = disk::xattrs(&found.path, true).ok()?;
    let meta = Metadata { xattrs, ..file::metadata(&found.path, &found.meta).ok()? };
    // Reading one extra byte detects a file that is longer than its stated size.
    let mut bytes = vec![0; found.len() as usize + 1];
    let len = fill(&mut file, &mut bytes).ok()?;
    if len as u64 != found.len() || !found.is_unchanged(&file) {
        return None;
    }
    bytes.truncate(len);
    Some(LoadedFile { meta, digest: Digester::of_bytes(&bytes).finish(), bytes })
}
