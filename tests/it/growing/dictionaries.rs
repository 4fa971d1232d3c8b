//! `compact` keeps a dictionary only if the surviving text gains more from it than it costs.

use std::path::Path;

use tempfile::tempdir;
use vfar::{Archive, PackOptions, Restore, Writer};

use super::append;
use crate::common::{pack_bytes, shell, write_files};
use crate::damage::Tree;
use crate::guarantees::files_of;

/// Returns 400 files of 8,000 bytes. They use 30,000 different words, so their dictionary is large.
fn files() -> Tree {
    let mut rng = fastrand::Rng::with_seed(1);
    let words: Vec<String> =
        (0..30_000).map(|_| (0..rng.usize(4..12)).map(|_| rng.lowercase()).collect()).collect();
    let mut contents = || {
        let chosen = std::iter::repeat_with(|| &words[rng.usize(..words.len())]);
        chosen.flat_map(|word| word.bytes().chain(*b" ")).take(8000).collect()
    };
    (0..400).map(|n| (format!("{n:03}"), contents())).collect()
}

fn listed(files: &Tree) -> Vec<(&str, &[u8])> {
    files.iter().map(|(name, bytes)| (&name[..], &bytes[..])).collect()
}

/// Removes the files for whose number `keeps` is false, and compacts the archive. Checks that the rest is
/// intact and takes at most a third more than a fresh pack of it. Returns the number of base dictionaries.
fn compact_to(path: &Path, files: &mut Tree, keeps: impl Fn(usize) -> bool) -> u64 {
    let options = PackOptions::default();
    let removed = files.extract_if(.., |name, _| !keeps(name.parse().unwrap()));
    let removed: Vec<String> = removed.map(|(name, _)| name).collect();
    let mut writer = Writer::append(path, &options).unwrap();
    writer.remove(&removed).unwrap();
    writer.finish().unwrap();
    let size = vfar::compact(path, &options).unwrap().archive_bytes;
    let fresh = pack_bytes(&listed(files), &options).len() as u64;
    assert!(size < fresh + fresh / 3, "{} files take {size} bytes, and {fresh} in a fresh pack", files.len());
    assert!(files_of(path) == *files);
    Restore::open(path).unwrap().verify().unwrap();
    Archive::open(path).unwrap().info().unwrap().dictionaries
}

#[test]
fn a_dictionary_is_dropped_when_little_text_is_left_and_kept_when_much_is() {
    let directory = tempdir().unwrap();
    let original = directory.path().join("original.vfa");
    let path = directory.path().join("a.vfa");
    append(&original, &listed(&files()), &PackOptions::default());
    // Every so many files stay.
    for (stride, dictionaries) in [(400, 0), (40, 0), (1, 1)] {
        std::fs::copy(&original, &path).unwrap();
        assert_eq!(compact_to(&path, &mut files(), |n| n % stride == 0 && n != 5), dictionaries, "{stride}");
    }
}

#[test]
fn a_dictionary_is_dropped_even_if_each_compaction_loses_only_a_little() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let mut files: Tree = files().into_iter().take(100).collect();
    append(&path, &listed(&files), &PackOptions::default());
    let mut dictionaries = 1;
    while files.len() > 9 {
        let kept = files.len() - files.len() / 10;
        dictionaries = compact_to(&path, &mut files, |n| n < kept);
    }
    assert_eq!(dictionaries, 0);
}

#[test]
fn an_adopted_dictionary_is_dropped_if_it_does_not_pay_but_a_trained_one_stays() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    write_files(&at.join("in"), &listed(&files()));
    let script = "vfar train -o a.dict in; vfar pack --dict a.dict -o a.vfa in/000
        vfar compact a.dict; vfar compact a.vfa; vfar cat a.vfa in/000 | cmp - in/000";
    shell(at, script, 0);
    let dictionaries = |name| Archive::open(at.join(name)).unwrap().info().unwrap().dictionaries;
    assert_eq!((dictionaries("a.dict"), dictionaries("a.vfa")), (1, 0));
}
