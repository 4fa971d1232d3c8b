//! Tests the disk cache, which `VFAR_CACHE_DIR` enables.

use std::path::{Path, PathBuf};
use std::process::Output;
use std::sync::{Arc, Mutex};

use super::servers::{ScriptedServer, partial};
use super::{ARCHIVE, COMMANDS, TEXT, correct_response, with_archive};
use crate::common::{pack_bytes, stderr, text, vfar};
use crate::damage::{BLOCK, JOURNAL, SHARD, frames};

fn cat(directory: &Path, url: &str, size: &str) -> Output {
    vfar(directory)
        .args(["cat", url, "a.txt"])
        .env("VFAR_CACHE_DIR", "cache")
        .env("VFAR_CACHE_SIZE", size)
        .output()
        .unwrap()
}

fn cached(directory: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory.join("cache")).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_cached_archive_needs_only_two_requests_even_at_another_url() {
    let directory = tempfile::tempdir().unwrap();
    let first = ScriptedServer::start(correct_response);
    let second = ScriptedServer::start(correct_response);
    for server in [&first, &second] {
        assert!(cat(directory.path(), &server.url, "").stdout == *TEXT);
    }
    assert!(first.count() > 2 && second.count() == 2);
    let other = text(9, TEXT.len());
    let bytes = pack_bytes(&[("a.txt", &other)], &Default::default());
    let third = ScriptedServer::start(move |request| Some(partial(&bytes, &request.range, "")));
    assert!(cat(directory.path(), &third.url, "").stdout == other);
}

#[test]
fn a_damaged_cache_file_causes_no_error() {
    let directory = tempfile::tempdir().unwrap();
    let server = ScriptedServer::start(correct_response);
    let corruptions: [fn(&Path, &Path); 4] = [
        |file, _| std::fs::write(file, b"").unwrap(),
        |file, _| {
            std::fs::write(file, std::fs::read(file).unwrap().iter().map(|byte| byte ^ 1).collect::<Vec<_>>())
                .unwrap()
        },
        |file, other| std::fs::write(file, std::fs::read(other).unwrap_or_default()).unwrap(),
        |file, _| std::fs::remove_file(file).and_then(|()| std::fs::create_dir(file)).unwrap(),
    ];
    cat(directory.path(), &server.url, "");
    for corrupt in corruptions {
        let files = cached(directory.path());
        for file in &files {
            corrupt(file, &files[files.len() - 1]);
        }
        let output = cat(directory.path(), &server.url, "");
        assert!(output.stdout == *TEXT && output.stderr.is_empty(), "{}", stderr(&output));
    }
}

/// Runs `command`, in which `@` stands for the server's URL, with the disk cache on.
fn run_cached(directory: &Path, command: &str, server: &ScriptedServer) -> Output {
    vfar(directory).args(with_archive(command, &server.url)).env("VFAR_CACHE_DIR", "cache").output().unwrap()
}

/// Serves `archive` with one bit flipped at each of `offsets`.
fn serve_damaged(archive: &[u8], offsets: &[usize]) -> ScriptedServer {
    let mut damaged = archive.to_vec();
    offsets.iter().for_each(|&offset| damaged[offset] ^= 1);
    ScriptedServer::start(move |request| Some(partial(&damaged, &request.range, "")))
}

#[test]
fn verify_and_recover_read_the_server_even_if_the_cache_holds_an_intact_copy() {
    let intact = ScriptedServer::start(correct_response);
    let damaged = serve_damaged(&ARCHIVE, &[100_000]);
    for command in ["verify @", "recover @ -o -"] {
        let directory = tempfile::tempdir().unwrap();
        assert!(run_cached(directory.path(), "extract @ --tar -", &intact).status.success());
        assert!(run_cached(directory.path(), "extract @ --tar -", &damaged).status.success());
        assert_eq!(run_cached(directory.path(), command, &damaged).status.code(), Some(3), "{command}");
    }
}

#[test]
fn a_failed_checksum_in_any_kind_of_frame_empties_the_cache() {
    let mut options = vfar::PackOptions::default();
    options.index = true;
    let archive = pack_bytes(&[("a.txt", &TEXT), ("sorted", b"a\nb\n")], &options);
    let mut failures = 0;
    for frame in (1..=u8::MAX).filter_map(|kind| frames(&archive, kind).pop()) {
        // The first offset is in the frame's header, and the second in its payload.
        for offset in [frame.start + 6, frame.end - 1] {
            let server = serve_damaged(&archive, &[offset]);
            for command in COMMANDS {
                let directory = tempfile::tempdir().unwrap();
                let output = run_cached(directory.path(), command, &server);
                if stderr(&output).contains("damaged") {
                    failures += 1;
                    assert!(cached(directory.path()).is_empty(), "{command}, damage at byte {offset}");
                }
            }
        }
    }
    assert!(failures > 50, "{failures}");
}

#[test]
fn wrong_bytes_that_were_cached_unchecked_are_fetched_again() {
    let intact = ScriptedServer::start(correct_response);
    let last_journal_frame = frames(&ARCHIVE, JOURNAL).pop().unwrap();
    let first_shard = frames(&ARCHIVE, SHARD).remove(0);
    for (offset, command) in
        [(last_journal_frame.end - 1, "merge -o - @"), (first_shard.end - 1, "cat @ a.txt")]
    {
        let directory = tempfile::tempdir().unwrap();
        assert!(run_cached(directory.path(), "extract @ --tar -", &intact).status.success());
        replace_cached_byte(directory.path(), offset);
        let output = run_cached(directory.path(), command, &intact);
        assert!(output.status.success() && !stderr(&output).contains("damaged"), "{}", stderr(&output));
        assert!(cached(directory.path()).is_empty(), "{command} did not read the wrong byte");
    }
}

/// Flips a bit at an offset of the cached archive and corrects the chunk's checksum, as if the server had
/// sent it.
fn replace_cached_byte(directory: &Path, offset: usize) {
    const CHUNK: usize = 64 << 10;
    let suffix = format!("-{:x}.vfar-chunk", offset / CHUNK);
    let path = cached(directory).into_iter().find(|path| path.to_str().unwrap().ends_with(&suffix)).unwrap();
    let prefix = path.file_name().unwrap().to_str().unwrap().strip_suffix(&suffix).unwrap();
    let mut bytes = std::fs::read(&path).unwrap();
    bytes.truncate(bytes.len() - 4);
    bytes[offset % CHUNK] ^= 1;
    let number = (offset / CHUNK) as u64;
    let checksum = crc32fast::hash(&[prefix.as_bytes(), &number.to_le_bytes(), &bytes].concat());
    bytes.extend(checksum.to_le_bytes());
    std::fs::write(&path, bytes).unwrap();
}

#[test]
fn version_1_archives_that_differ_only_in_the_query_do_not_share_chunks() {
    let archive =
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/good-repair.vfa")).unwrap();
    assert_eq!(archive[8], 1);
    let server =
        ScriptedServer::start(move |request| Some(partial(&archive, &request.range, "ETag: \"1\"\r\n")));
    let directory = tempfile::tempdir().unwrap();
    let chunk_counts = ["id=1", "id=1", "id=2"].map(|query| {
        let mut ls = vfar(directory.path());
        ls.args(["ls", &format!("{}?{query}", server.url)]).env("VFAR_CACHE_DIR", "cache");
        assert!(ls.output().unwrap().status.success());
        cached(directory.path()).len()
    });
    assert_eq!(chunk_counts, [1, 1, 2]);
}

#[test]
fn a_read_succeeds_once_the_server_stops_sending_wrong_bytes() {
    let mut damaged = ARCHIVE.clone();
    damaged[frames(&ARCHIVE, BLOCK)[0].end - 1] ^= 1;
    let served = Arc::new(Mutex::new(damaged));
    let shared = Arc::clone(&served);
    let server =
        ScriptedServer::start(move |request| Some(partial(&shared.lock().unwrap(), &request.range, "")));
    let archive = vfar::Archive::open_url(&server.url).unwrap();
    let entry = archive.stat("a.txt").unwrap();
    let mut start = [0; 10];
    assert!(archive.read_at(&entry, &mut start, 0).is_err());
    assert!(vfar::Restore::open_url(&server.url).unwrap().verify().is_err());
    *served.lock().unwrap() = ARCHIVE.clone();
    archive.read_at(&entry, &mut start, 0).unwrap();
    assert_eq!(start, TEXT[..10]);
    vfar::Restore::open_url(&server.url).unwrap().verify().unwrap();
}

#[test]
fn the_cache_stays_within_its_limit_and_removes_only_its_own_files() {
    let directory = tempfile::tempdir().unwrap();
    let server = ScriptedServer::start(correct_response);
    crate::common::write_files(directory.path(), &[("cache/mine", b"")]);
    assert!(cat(directory.path(), &server.url, "150k").stdout == *TEXT);
    let total: u64 = cached(directory.path()).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((1..=150 << 10).contains(&total) && directory.path().join("cache/mine").exists(), "{total}");
    assert!(stderr(&cat(directory.path(), &server.url, "much")).contains("VFAR_CACHE_SIZE: expected a size"));
}
