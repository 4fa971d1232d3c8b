//! Walks a tree, and reads and hashes its small files, on other threads than the writer's.

use std::thread;

use super::file;
use super::walk::{Found, Tree};
use crate::error::Result;
use crate::meta::Metadata;
use crate::util::disk;
use crate::util::parallel;
use crate::write::contents::content::fill;
use crate::write::contents::digest::{Digest, Digester};

/// The most entries in a batch.
const BATCH: usize = 1024;

/// An entry, and its file if that has been read.
pub type WalkedEntry = (Result<Found>, Option<LoadedFile>);

/// All of a file, which did not change while it was read.
pub struct LoadedFile {
    pub meta: Metadata,
    pub bytes: Vec<u8>,
    pub digest: Digest,
}

/// Gives `each` the entries of a walk in order. Files of less than `batch_bytes` bytes come loaded, about so many at a time.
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
    // A hard link may not be read at all, and a compressed file may be stored otherwise.
    let is_wanted = |found: &&Found| {
        found.meta.is_file()
            && found.len() < batch_bytes
            && !found.has_other_names()
            && found.compression.is_none()
    };
    let (mut batch, mut bytes) = (Vec::new(), 0);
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

/// `None` if anything is amiss. The writer then reads the file itself, and tells what.
fn load(found: &Found) -> Option<LoadedFile> {
    let mut file = found.open().ok()?;
    let xattrs = disk::xattrs(&found.path, true).ok()?;
    let meta = Metadata { xattrs, ..file::metadata(&found.path, &found.meta).ok()? };
    // One byte more shows a file that is longer than it says.
    let mut bytes = vec![0; found.len() as usize + 1];
    let len = fill(&mut file, &mut bytes).ok()?;
    if len as u64 != found.len() || !found.is_unchanged(&file) {
        return None;
    }
    bytes.truncate(len);
    Some(LoadedFile { meta, digest: Digester::of_bytes(&bytes).finish(), bytes })
}
