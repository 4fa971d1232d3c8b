//! Tests verify, extract and recover on damaged archives, against the guarantees in spec/damage.md.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tempfile::{TempDir, tempdir};
use vfar::{Archive, ErrorKind, Kind, Metadata, PackOptions, Restore, Writer};

use crate::common::{noise, pack_bytes, read, run, stderr, text, vfar, write_files};
use crate::trees::{describe_archive, odd_tree, piped};

/// The regular files of a tree, by path.
pub type Tree = BTreeMap<String, Vec<u8>>;

pub fn tree_of(files: &[(&str, &[u8])]) -> Tree {
    files.iter().map(|(path, bytes)| (path.to_string(), bytes.to_vec())).collect()
}

/// Reads all regular files below `root`.
pub fn contents(root: &Path) -> Tree {
    let entries =
        walkdir::WalkDir::new(root).into_iter().flatten().filter(|entry| entry.file_type().is_file());
    let name = |path: &Path| path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
    entries.map(|entry| (name(entry.path()), fs::read(entry.path()).unwrap())).collect()
}

/// Options for packing quickly, with blocks of `len` bytes.
pub fn blocks_of(len: u64) -> PackOptions {
    let mut options = PackOptions::default();
    options.block_size = Some(len);
    options.level = 2;
    options.threads = 1;
    options
}

/// Polls until `done` returns true, and panics after two minutes.
pub fn wait_until(mut done: impl FnMut() -> bool) {
    for _ in 0..12_000 {
        if done() {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("the condition was not met within two minutes");
}

fn pack_in_order(files: &Tree, options: &PackOptions) -> Vec<u8> {
    pack_bytes(&files.iter().map(|(path, bytes)| (&path[..], &bytes[..])).collect::<Vec<_>>(), options)
}

pub const BLOCK: u8 = 1;
pub const SHARD: u8 = 2;
pub const JOURNAL: u8 = 3;

/// The byte range of each frame of this kind in an undamaged archive.
pub fn frames(archive: &[u8], kind: u8) -> Vec<Range<usize>> {
    let frame =
        |at: usize| Some(at..at + 17 + u32::from_le_bytes(*archive.get(at + 5..)?.first_chunk()?) as usize);
    std::iter::successors(frame(28), |last| frame(last.end))
        .filter(|frame| archive[frame.start + 4] == kind)
        .collect()
}

/// The ranges of the text in the blocks whose frames differ between the two archives.
pub fn text_lost(intact_archive: &[u8], damaged: &[u8]) -> Vec<Range<usize>> {
    let changed = frames(intact_archive, BLOCK)
        .into_iter()
        .filter(|frame| damaged.get(frame.clone()) != Some(&intact_archive[frame.clone()]));
    let range = |frame: Range<usize>| {
        let numbers = intact_archive[frame.start + 17..].split_inclusive(|&byte| byte < 0x80);
        let mut numbers =
            numbers.map(|bytes| bytes.iter().rfold(0, |sum, &byte| sum << 7 | usize::from(byte & 0x7f)));
        let start = numbers.next().unwrap();
        start..start + numbers.nth(1).unwrap()
    };
    changed.map(range).collect()
}

/// The files that must be saved when the `lost` text is gone. `files` must have been packed in order, without
/// duplicates or back-references.
pub fn expected(files: &Tree, lost: &[Range<usize>]) -> Tree {
    let mut saved = Tree::new();
    let mut start = 0;
    for (path, bytes) in files {
        let intact = |at: &usize| !lost.iter().any(|range| range.contains(&(start + at)));
        let kept = (0..bytes.len()).rfind(intact).map_or(0, |last| last + 1);
        let mark = match (0..kept).all(|at| intact(&at)) {
            true if kept == bytes.len() => "",
            true => ".partial",
            false => ".damaged",
        };
        if kept > 0 || bytes.is_empty() {
            saved.insert(
                format!("{path}{mark}"),
                (0..kept).map(|at| if intact(&at) { bytes[at] } else { 0 }).collect(),
            );
        }
        start += bytes.len();
    }
    saved
}

/// A way to save the files of a damaged archive.
#[derive(Clone, Copy, Debug)]
pub enum SaveMethod {
    Extract,
    ExtractPipe,
    Recover,
}

pub const SAVE_METHODS: [SaveMethod; 3] = [SaveMethod::Extract, SaveMethod::ExtractPipe, SaveMethod::Recover];

/// A damaged archive in its own temporary directory.
pub struct DamagedArchive<'a>(TempDir, &'a [u8]);

impl<'a> DamagedArchive<'a> {
    pub fn new(bytes: &'a [u8]) -> DamagedArchive<'a> {
        // Prefer a file system in memory, because the tests make thousands of `fsync` calls.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempdir()).unwrap();
        fs::write(directory.path().join("a.vfa"), bytes).unwrap();
        DamagedArchive(directory, bytes)
    }

    fn open(&self, as_pipe: bool) -> Restore<'a> {
        let restore = if as_pipe {
            Restore::from_stream(self.1, "a.vfa")
        } else {
            Restore::open(self.0.path().join("a.vfa")).unwrap()
        };
        restore.threads(1)
    }

    /// Checks that verify fails both on the file and on a pipe, and returns the messages of each run.
    pub fn refusals(&self) -> [String; 2] {
        [false, true].map(|as_pipe| {
            let mut messages = String::new();
            let error = self
                .open(as_pipe)
                .on_problem(|problem| messages += &format!("{problem}\n"))
                .verify()
                .unwrap_err();
            assert!(
                matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Truncated | ErrorKind::NotAnArchive),
                "{error}"
            );
            messages
        })
    }

    /// Saves what is intact. Returns the saved files, and whether damage was reported.
    pub fn save(&self, way: SaveMethod) -> (Tree, bool) {
        let out = self.0.path().join(format!("{way:?}"));
        let restore = self.open(matches!(way, SaveMethod::ExtractPipe));
        let result =
            if let SaveMethod::Recover = way { restore.recover(&out) } else { restore.extract(&out) };
        assert!(!result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Io), "{result:?}");
        if !out.is_file() {
            return (contents(&out), result.is_err());
        }
        Restore::open(&out).unwrap().threads(1).verify().unwrap();
        let archive = Archive::open(&out).unwrap();
        let files = archive.walk().map(Result::unwrap).filter(|(_, entry)| entry.kind() == Kind::File);
        (
            files.map(|(path, _)| (path.to_str().unwrap().to_owned(), read(&archive, &path))).collect(),
            result.unwrap().damaged,
        )
    }
}

fn sizes(tree: &Tree) -> Vec<(&String, usize)> {
    tree.iter().map(|(path, bytes)| (path, bytes.len())).collect()
}

#[track_caller]
pub fn assert_same(found: &Tree, expected: &Tree, case: impl std::fmt::Debug) {
    assert!(found == expected, "{case:?}: found {:?}, expected {:?}", sizes(found), sizes(expected));
}

fn small_archive() -> (Tree, Vec<u8>) {
    let files = tree_of(&[
        ("a", &b"to be or not to be\n".repeat(12)),
        ("d/b", &noise(1, 90)),
        ("d/empty", b""),
        ("e", b"last"),
    ]);
    let archive = pack_in_order(&files, &blocks_of(100));
    (files, archive)
}

#[test]
fn every_changed_byte_is_detected_and_loses_at_most_its_block() {
    let (files, intact_archive) = small_archive();
    for at in 0..intact_archive.len() {
        let mut damaged = intact_archive.clone();
        damaged[at] ^= 1 << (at % 8);
        let damaged_archive = DamagedArchive::new(&damaged);
        let expected = expected(&files, &text_lost(&intact_archive, &damaged));
        damaged_archive.refusals();
        for way in SAVE_METHODS {
            let (saved, reported) = damaged_archive.save(way);
            assert_same(&saved, &expected, (at, way));
            // Extracting a file by its index does not read the journal.
            assert!(
                reported
                    || (matches!(way, SaveMethod::Extract)
                        && frames(&intact_archive, JOURNAL)[0].contains(&at)),
                "{at} {way:?}"
            );
        }
    }
}

#[test]
fn every_truncation_is_detected_and_the_blocks_before_it_are_saved() {
    let (files, intact_archive) = small_archive();
    for len in 0..intact_archive.len() {
        let damaged_archive = DamagedArchive::new(&intact_archive[..len]);
        let named = len >= frames(&intact_archive, JOURNAL)[0].end;
        let expected = if named {
            expected(&files, &text_lost(&intact_archive, &intact_archive[..len]))
        } else {
            Tree::new()
        };
        damaged_archive.refusals();
        for way in SAVE_METHODS {
            let (saved, reported) = damaged_archive.save(way);
            assert_same(&saved, &expected, (len, way));
            assert!(reported, "{len} {way:?}");
        }
    }
}

fn archive_with_dictionary() -> (Tree, Vec<u8>) {
    let all = text(2, 90_000);
    let files: Tree =
        all.chunks(13_000).zip(0..).map(|(bytes, i)| (format!("d/{i}"), bytes.to_vec())).collect();
    let archive = pack_in_order(&files, &blocks_of(4096));
    assert!(!frames(&archive, SHARD).is_empty());
    (files, archive)
}

#[test]
fn overwriting_any_4_kib_loses_only_the_blocks_in_that_range() {
    let (files, intact_archive) = archive_with_dictionary();
    let journal = frames(&intact_archive, JOURNAL).remove(0);
    let edges = [
        journal.start - 4095,
        journal.end - 1,
        intact_archive.len() - 4096,
        intact_archive.len() - 4096 - 33,
        intact_archive.len() - 1,
    ];
    for (at, round) in (0..intact_archive.len()).step_by(1021).chain(edges).zip(0..) {
        let mut damaged = intact_archive.clone();
        let filler = if round % 2 == 0 { noise(round, 4096) } else { vec![0; 4096] };
        damaged[at..].iter_mut().zip(filler).for_each(|(byte, new)| *byte = new);
        if damaged == intact_archive {
            continue;
        }
        let damaged_archive = DamagedArchive::new(&damaged);
        let expected = expected(&files, &text_lost(&intact_archive, &damaged));
        for messages in damaged_archive.refusals() {
            for path in files.keys() {
                assert_eq!(
                    messages.contains(&format!(": {path}: damaged: bytes ")),
                    !expected.contains_key(path),
                    "{at}: {messages}"
                );
            }
        }
        for way in SAVE_METHODS {
            let (saved, reported) = damaged_archive.save(way);
            assert_same(&saved, &expected, (at, way));
            assert!(reported, "{at} {way:?}");
        }
    }
}

#[test]
fn an_unrepairable_dictionary_loses_only_the_blocks_that_use_it() {
    let directory = tempdir().unwrap();
    let (files, first) = archive_with_dictionary();
    let other = text(3, 70_000);
    write_files(
        directory.path(),
        &[("1.vfa", &first), ("2.vfa", &pack_bytes(&[("other", &other)], &blocks_of(4096)))],
    );
    let mut damaged = run(directory.path(), &["merge", "-o", "-", "1.vfa", "2.vfa"], 0).stdout;
    let shards = frames(&damaged, SHARD);
    let count = frames(&first, SHARD).len();
    for last in [count - 3, count - 1] {
        damaged[shards[0].start..shards[last].end].fill(0);
        let damaged_archive = DamagedArchive::new(&damaged);
        assert!(
            damaged_archive
                .refusals()
                .iter()
                .all(|messages| files.keys().all(|path| messages.contains(path)))
        );
        SAVE_METHODS
            .into_iter()
            .for_each(|way| assert_same(&damaged_archive.save(way).0, &tree_of(&[("other", &other)]), way));
    }
}

#[test]
fn a_back_reference_into_a_lost_block_loses_only_its_own_bytes() {
    let first = noise(4, 8 * 8192);
    let second = [&noise(5, 3000), &first[..], &noise(6, 9000)].concat();
    // This file starts with a back-reference into the literal text of a block that loses some of its own
    // back-references.
    let third = [&second[..7000], b"more"].concat();
    // This level uses even short back-references.
    let mut options = blocks_of(8192);
    options.level = 7;
    let mut damaged = pack_bytes(&[("1", &first), ("2", &second), ("3", &third)], &options);
    assert!(damaged.len() < first.len() * 8 / 5);
    let block = frames(&damaged, BLOCK).remove(0);
    damaged[block.start + 100] ^= 1;
    let damaged_archive = DamagedArchive::new(&damaged);
    let saved = SAVE_METHODS.map(|way| damaged_archive.save(way).0);
    assert!(saved[0] == saved[1] && saved[0] == saved[2]);
    let left = &saved[0]["2.damaged"];
    assert!(left[..3000] == second[..3000] && left[3000 + 8192..] == second[3000 + 8192..]);
    assert!(left.iter().zip(&second).all(|(left, right)| left == right || *left == 0));
    assert!(saved[0].iter().any(|(path, bytes)| path.starts_with('3') && bytes[..3000] == third[..3000]));
    assert!(damaged_archive.refusals().iter().all(|messages| messages.contains(": 2: damaged: bytes ")));
}

#[test]
fn the_commands_name_each_damaged_file_and_range_and_exit_3() {
    let directory = tempdir().unwrap();
    let bytes = noise(7, 3 * 4096);
    let mut damaged = pack_bytes(&[("hit", &bytes), ("hit.damaged", b"a name in use")], &blocks_of(4096));
    let block = frames(&damaged, BLOCK).remove(1);
    damaged[block.start + 100] ^= 1;
    write_files(directory.path(), &[("a.vfa", &damaged), ("out/hit", b"a good copy")]);
    for args in
        [&["verify"][..], &["extract", "--force", "-C", "out"], &["recover", "--force", "-o", "b.vfa"]]
    {
        for name in ["a.vfa", "-"] {
            let messages = stderr(&piped(directory.path(), &[args, &[name]].concat(), &damaged, 3));
            assert!(messages.contains(": hit: damaged: bytes 4096-8191 of 12288 are lost"), "{messages}");
        }
    }
    let found = contents(&directory.path().join("out"));
    assert_eq!(found.keys().collect::<Vec<_>>(), ["hit", "hit.2.damaged", "hit.3.damaged", "hit.damaged"]);
    assert_eq!((&found["hit"][..], &found["hit.damaged"][..]), (&b"a good copy"[..], &b"a name in use"[..]));
    assert_eq!(piped(directory.path(), &["ls", "-"], &damaged, 3).stdout, b"hit\nhit.damaged\n");
    assert_eq!(run(directory.path(), &["ls", "b.vfa"], 0).stdout, b"hit.2.damaged\nhit.damaged\n");
    run(directory.path(), &["verify", "b.vfa"], 0);
    run(directory.path(), &["recover", "a.vfa", "-o", "b.vfa"], 2);
}

#[test]
fn recover_keeps_all_metadata_with_or_without_the_index() {
    let directory = tempdir().unwrap();
    odd_tree(&directory.path().join("tree"));
    run(directory.path(), &["pack", "-o", "a.vfa", "-C", "tree", "."], 0);
    let intact_archive = fs::read(directory.path().join("a.vfa")).unwrap();
    for (bytes, status) in [
        (&intact_archive[..], 0),
        (&intact_archive[..intact_archive.len() - 1], 3),
        (&[&intact_archive[..], b"x"].concat(), 3),
    ] {
        piped(directory.path(), &["verify", "-"], bytes, status);
        piped(directory.path(), &["recover", "-", "--force", "-o", "b.vfa"], bytes, status);
        assert_eq!(
            describe_archive(&directory.path().join("b.vfa")),
            describe_archive(&directory.path().join("a.vfa"))
        );
    }
}

#[test]
fn text_whose_journal_and_index_are_both_lost_is_kept_without_a_name() {
    let (files, mut damaged) = small_archive();
    damaged.truncate(frames(&damaged, BLOCK).pop().unwrap().end);
    damaged[50] ^= 1;
    let damaged_archive = DamagedArchive::new(&damaged);
    let all = files.into_values().flatten().collect::<Vec<_>>();
    SAVE_METHODS.into_iter().for_each(|way| {
        assert_same(&damaged_archive.save(way).0, &tree_of(&[("lost+found/0.unnamed", &all)]), way)
    });
}

#[test]
fn a_truncated_or_unfinished_append_keeps_the_file_that_it_was_replacing() {
    let directory = tempdir().unwrap();
    let new = noise(8, 20_000);
    let path = directory.path().join("a.vfa");
    let first = pack_bytes(&[("a", b"old")], &PackOptions::default());
    fs::write(&path, &first).unwrap();
    let mut writer = Writer::append(&path, &blocks_of(4096)).unwrap();
    writer.add_file("b", &Metadata::new(Kind::File), &b"added"[..]).unwrap();
    writer.add_file("a", &Metadata::new(Kind::File), &new[..]).unwrap();
    writer.finish().unwrap();
    let mut cut = fs::read(&path).unwrap()[..first.len() + 10_000].to_vec();
    let saved = SAVE_METHODS.map(|way| DamagedArchive::new(&cut).save(way).0);
    let start = &new[..saved[0]["a.partial"].len()];
    assert!(start.len() > 8000);
    for saved in &saved {
        assert_same(saved, &tree_of(&[("a.earlier", b"old"), ("a.partial", start), ("b", b"added")]), "cut");
    }

    // Simulate a killed append, after which the header still has the old committed length.
    cut[16..24].copy_from_slice(&(first.len() as u64).to_le_bytes());
    let crc = crc32fast::hash(&cut[..24]);
    cut[24..28].copy_from_slice(&crc.to_le_bytes());
    let damaged_archive = DamagedArchive::new(&cut);
    assert_eq!(damaged_archive.open(false).verify().unwrap().unfinished_bytes, 10_000);
    assert_eq!(damaged_archive.save(SaveMethod::Extract), (tree_of(&[("a", b"old")]), false));
    assert_same(
        &damaged_archive.save(SaveMethod::Recover).0,
        &tree_of(&[("a", b"old"), ("a.partial", start), ("b", b"added")]),
        "killed",
    );
}

#[test]
fn what_a_killed_packer_wrote_can_be_recovered() {
    let directory = tempdir().unwrap();
    let stream = noise(9, 12 << 20);
    write_files(directory.path(), &[("first", b"whole")]);
    let mut command = vfar(directory.path());
    command.args([
        "pack", "-o", "a.vfa", "--level", "1", "--memory", "64M", "-j1", "first", "--name", "stream", "-",
    ]);
    let mut packer = command.stdin(Stdio::piped()).spawn().unwrap();
    let mut stdin = packer.stdin.take().unwrap();
    stdin.write_all(&stream).unwrap();
    let entries = || fs::read_dir(directory.path()).unwrap().map(|entry| entry.unwrap().path());
    let written = || entries().find(|path| path.metadata().unwrap().len() > 2 << 20);
    wait_until(|| written().is_some());
    packer.kill().unwrap();
    packer.wait().unwrap();
    let bytes = fs::read(written().unwrap()).unwrap();
    let damaged_archive = DamagedArchive::new(&bytes);
    for way in SAVE_METHODS {
        let saved = damaged_archive.save(way).0;
        let start = &stream[..saved["stream.partial"].len()];
        assert_same(&saved, &tree_of(&[("first", b"whole"), ("stream.partial", start)]), way);
        assert!(start.len() + (256 << 10) > bytes.len());
    }
}
