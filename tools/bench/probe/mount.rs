//! Measures random reads through any mounted file system.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use serde_json::{Value, json};

use crate::Result;
use crate::timing::{mean, percentile, timed};
use crate::tree::{PAGE, Tree};

const READS: usize = 2000;

/// Measures random reads. Only `pread` is timed, not opening the file.
pub fn preads(mount: &Path, tree: &Tree, seed: u64) -> Result<Value> {
    let pages = tree.random_pages(READS, seed);
    let mut page = [0; PAGE];
    let mut times = Vec::new();
    let mut sums = Vec::new();
    for at in &pages {
        let file = File::open(mount.join(at.path))?;
        fadvise(&file, 0, None, Advice::Random)?;
        let (len, time) = timed(|| file.read_at(&mut page, at.offset));
        sums.push(crc32fast::hash(&page[..len?]));
        times.push(time);
    }
    tree.check(&pages, &sums)?;
    Ok(json!({ "mean_us": mean(&times), "p99_us": percentile(times, 99) }))
}
