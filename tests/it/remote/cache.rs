//! The cache directory.

use std::path::{Path, PathBuf};
use std::process::Output;

use super::servers::{Faulty, partial};
use super::{ARCHIVE, TEXT, sound};
use crate::common::{pack_bytes, stderr, text, vfar};

fn cat(directory: &Path, url: &str, size: &str) -> Output {
    vfar(directory)
        .args(["cat", url, "a.txt"])
        .env("VFAR_CACHE_DIR", "cache")
        .env("VFAR_CACHE_SIZE", size)
        .output()
        .unwrap()
}

fn cached(directory: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(directory.join("cache")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_later_run_asks_only_which_archive_it_is_at_whatever_url() {
    let (directory, first, second) =
        (tempfile::tempdir().unwrap(), Faulty::start(sound), Faulty::start(sound));
    for server in [&first, &second] {
        assert!(cat(directory.path(), &server.url, "").stdout == *TEXT);
    }
    assert!(first.count() > 2 && second.count() == 2);
    let other = text(9, TEXT.len());
    let bytes = pack_bytes(&[("a.txt", &other)], &Default::default());
    let third = Faulty::start(move |request| Some(partial(&bytes, &request.range, "")));
    assert!(cat(directory.path(), &third.url, "").stdout == other);
}

#[test]
fn damage_to_it_is_never_an_error() {
    let (directory, server) = (tempfile::tempdir().unwrap(), Faulty::start(sound));
    let harms: [fn(&Path, &Path); 4] = [
        |file, _| std::fs::write(file, b"").unwrap(),
        |file, _| {
            std::fs::write(file, std::fs::read(file).unwrap().iter().map(|byte| byte ^ 1).collect::<Vec<_>>())
                .unwrap()
        },
        |file, other| std::fs::write(file, std::fs::read(other).unwrap_or_default()).unwrap(),
        |file, _| std::fs::remove_file(file).and_then(|()| std::fs::create_dir(file)).unwrap(),
    ];
    cat(directory.path(), &server.url, "");
    for harm in harms {
        let files = cached(directory.path());
        for file in &files {
            harm(file, &files[files.len() - 1]);
        }
        let output = cat(directory.path(), &server.url, "");
        assert!(output.stdout == *TEXT && output.stderr.is_empty(), "{}", stderr(&output));
    }
}

#[test]
fn bytes_that_came_wrong_are_not_kept() {
    let (directory, mut spoiled) = (tempfile::tempdir().unwrap(), ARCHIVE.clone());
    spoiled[100_000] ^= 1;
    let bad = Faulty::start(move |request| Some(partial(&spoiled, &request.range, "")));
    assert_eq!(cat(directory.path(), &bad.url, "").status.code(), Some(3));
    assert!(cat(directory.path(), &Faulty::start(sound).url, "").stdout == *TEXT);
}

#[test]
fn it_keeps_to_its_limit_and_removes_only_its_own_files() {
    let (directory, server) = (tempfile::tempdir().unwrap(), Faulty::start(sound));
    crate::common::write_files(directory.path(), &[("cache/mine", b"")]);
    assert!(cat(directory.path(), &server.url, "150k").stdout == *TEXT);
    let total: u64 = cached(directory.path()).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((1..=150 << 10).contains(&total) && directory.path().join("cache/mine").exists(), "{total}");
    assert!(stderr(&cat(directory.path(), &server.url, "much")).contains("VFAR_CACHE_SIZE: expected a size"));
}
