//! Measures reads through vfar's public API.

use std::collections::HashSet;
use std::io::Read;

use serde_json::{Value, json};
use vfar::{Archive, Kind};

use crate::Result;
use crate::timing::{mean, median_of, timed};
use crate::tree::{PAGE, Tree};

const READS: usize = 4000;
const STATS: usize = 20_000;
const ROUNDS: u64 = 5;
const PIECE: usize = 1 << 20;

/// Fails unless the archive has exactly the tree's files, with the same contents.
pub fn same(archive: &Archive, tree: &Tree) -> Result<Value> {
    let mut files = 0;
    for item in archive.walk() {
        files += usize::from(item?.1.kind() == Kind::File);
    }
    if files != tree.files.len() {
        return Err(format!("the archive has {files} files, and the tree {}", tree.files.len()).into());
    }
    let mut ours = vec![0; PIECE];
    let mut theirs = vec![0; PIECE];
    for file in &tree.files {
        let entry = archive.stat(&file.path)?;
        let mut plain = tree.open(&file.path)?;
        let mut equal = entry.size() == file.len;
        for offset in (0..file.len).step_by(PIECE) {
            let len = ((file.len - offset) as usize).min(PIECE);
            plain.read_exact(&mut theirs[..len])?;
            equal &= archive.read_at(&entry, &mut ours, offset)? == len && ours[..len] == theirs[..len];
        }
        if !equal {
            return Err(format!("{}: the archive's copy differs", file.path.display()).into());
        }
    }
    Ok(json!({ "files": files }))
}

/// Measures random reads. Each round reads different pages. Taking the median discards the first round, which
/// loads the dictionaries.
pub fn reads(archive: &Archive, tree: &Tree) -> Result<Value> {
    let time = median_of(ROUNDS, |round| {
        let pages = tree.random_pages(READS, round);
        let mut page = [0; PAGE];
        let entries = pages.iter().map(|at| archive.stat(at.path)).collect::<vfar::Result<Vec<_>>>()?;
        let mut times = Vec::new();
        let mut sums = Vec::new();
        for (at, entry) in pages.iter().zip(&entries) {
            let (len, time) = timed(|| archive.read_at(entry, &mut page, at.offset));
            sums.push(crc32fast::hash(&page[..len?]));
            times.push(time);
        }
        tree.check(&pages, &sums)?;
        Ok(mean(&times))
    })?;
    Ok(json!({ "read_us": time }))
}

pub fn stats(archive: &Archive, tree: &Tree) -> Result<Value> {
    let time = median_of(ROUNDS, |round| {
        let mut random = fastrand::Rng::with_seed(round);
        let files = (0..STATS).map(|_| &tree.files[random.usize(..tree.files.len())]);
        let files: Vec<_> = files.map(|file| (file.path.clone(), file.len)).collect();
        let has_size = |(path, len): &(_, u64)| archive.stat(path).is_ok_and(|entry| entry.size() == *len);
        let (all_found, time) = timed(|| files.iter().all(has_size));
        if all_found { Ok(time / STATS as f64) } else { Err("a file is missing, or has another size".into()) }
    })?;
    Ok(json!({ "stat_us": time }))
}

/// The count and the sum of some bytes. Unlike a CRC, this does not depend on the order of the files.
#[derive(Default, PartialEq)]
struct Tally(u64, u64);

impl Tally {
    fn add(&mut self, bytes: &[u8]) {
        self.0 += bytes.len() as u64;
        self.1 += bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>();
    }
}

/// Measures sequential decoding: block by block, which decodes deduplicated files once, and then file by
/// file.
pub fn in_order(archive: &Archive, tree: &Tree) -> Result<Value> {
    let mut seen = HashSet::new();
    let mut distinct = Tally::default();
    let mut files = Vec::new();
    for file in &tree.files {
        let text = tree.contents(file)?;
        if seen.insert(blake3::hash(&text)) {
            distinct.add(&text);
        }
        files.push((file, archive.stat(&file.path)?, crc32fast::hash(&text)));
    }
    let by_block = median_of(3, |_| {
        let mut total = 0.0;
        let mut tally = Tally::default();
        for number in 0..archive.block_count() {
            let (text, time) = timed(|| archive.read_block(number));
            tally.add(&text?);
            total += time;
        }
        if tally == distinct { Ok(total) } else { Err("the blocks do not add up to the files".into()) }
    })?;
    let mut piece = vec![0; PIECE];
    let by_file = median_of(3, |_| {
        let mut total = 0.0;
        for (file, entry, expected) in &files {
            let mut sum = crc32fast::Hasher::new();
            for offset in (0..file.len).step_by(PIECE) {
                let (len, time) = timed(|| archive.read_at(entry, &mut piece, offset));
                sum.update(&piece[..len?]);
                total += time;
            }
            if sum.finalize() != *expected {
                return Err(format!("{}: wrong bytes", file.path.display()).into());
            }
        }
        Ok(total)
    })?;
    Ok(json!({ "blocks_mb_s": distinct.0 as f64 / by_block, "files_mb_s": tree.len as f64 / by_file }))
}

/// Measures reading the listed lines. It also returns the CRC of their concatenation, for the caller to
/// check.
pub fn lines(archive: &Archive, path: &str, numbers: &str) -> Result<Value> {
    let numbers = std::fs::read_to_string(numbers)?;
    let numbers = numbers.lines().map(str::parse).collect::<std::result::Result<Vec<u64>, _>>()?;
    let lines = archive.lines(path)?;
    let mut sum = 0;
    let time = median_of(ROUNDS, |_| {
        let (found, time) =
            timed(|| numbers.iter().map(|&number| lines.get(number)).collect::<vfar::Result<Vec<_>>>());
        sum = crc32fast::hash(&found?.concat());
        Ok(time / numbers.len() as f64)
    })?;
    Ok(json!({ "line_us": time, "crc32": sum }))
}
