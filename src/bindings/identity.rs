//! The value that tells one archive from another. Pickles check it, and the caches of fsspec, Dask and
//! data loaders use it as a key.

use crate::Archive;
use crate::error::{Result, Within, tolerate};
use crate::format::frame::{HEADER_LEN, Place};
use crate::format::index::Root;

/// The most frames of each kind whose checksums go into the fingerprint of a version 1 archive.
const SAMPLED_FRAMES: usize = 64;

/// Identifies an archive's contents.
///
/// In version 2 this is the stored digest of all frames. Version 1 has no digest, and its root records only
/// sizes, which two archives can share. So the checksums of its index pages, dictionaries and blocks are
/// hashed too: up to 64 of each kind, evenly spaced, to keep opening fast.
pub fn fingerprint(archive: &Archive) -> Result<[u8; 32]> {
    let index = archive.index();
    if let Some(digest) = index.digest {
        return Ok(digest);
    }
    let mut frames = Vec::new();
    frames.extend(sample(index.tiers[0].entries.pages.iter()).map(|page| page.0));
    frames.extend(sample(index.contents.block_pages.iter()).map(|page| page.0));
    frames.extend(sample(index.contents.dictionaries.iter()).map(|dictionary| dictionary.place));
    for number in sample(0..archive.block_count() as usize) {
        // A damaged page of the index must not keep the rest of the archive from opening.
        let block = tolerate(archive.block(number as u64)).within(archive.name())?;
        frames.extend(block.map(|block| block.row.place));
    }
    let headers: Vec<_> = frames.iter().map(|&frame| Place { len: HEADER_LEN as u32, ..frame }).collect();
    archive.source().prefetch(&headers);
    let mut hasher = blake3::Hasher::new();
    hasher.update(&root_fingerprint(archive));
    for header in headers {
        hasher.update(
            &tolerate(archive.source().read_place(header)).within(archive.name())?.unwrap_or_default(),
        );
    }
    Ok(hasher.finalize().into())
}

/// The digest or, in version 1, a hash of the index's root. Pickles from releases up to 1.1 hold this value.
pub fn root_fingerprint(archive: &Archive) -> [u8; 32] {
    let index = archive.index();
    index.digest.unwrap_or_else(|| {
        let root = Root {
            below: Vec::new(),
            tally: index.tally,
            contents: index.contents.clone(),
            entries: index.tiers[0].entries.clone(),
        };
        blake3::hash(&root.write()).into()
    })
}

fn sample<I: ExactSizeIterator>(items: I) -> impl Iterator<Item = I::Item> {
    let spacing = items.len().div_ceil(SAMPLED_FRAMES).max(1);
    items.step_by(spacing)
}
