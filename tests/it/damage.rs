//! What spec/damage.md promises: verify, extract and recover on damaged archives.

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

/// The regular files of a tree.
pub type Tree = BTreeMap<String, Vec<u8>>;

pub fn tree_of(files: &[(&str, &[u8])]) -> Tree {
    files.iter().map(|(path, bytes)| (path.to_string(), bytes.to_vec())).collect()
}

pub fn contents(root: &Path) -> Tree {
    let entries =
        walkdir::WalkDir::new(root).into_iter().flatten().filter(|entry| entry.file_type().is_file());
    let name = |path: &Path| path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
    entries.map(|entry| (name(entry.path()), fs::read(entry.path()).unwrap())).collect()
}

pub fn blocks_of(len: u64) -> PackOptions {
    let mut options = PackOptions::default();
    (options.block_size, options.level, options.threads) = (Some(len), 2, 1);
    options
}

pub fn wait_until(mut done: impl FnMut() -> bool) {
    for _ in 0..12_000 {
        if done() {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("waited in vain");
}

fn pack_in_order(files: &Tree, options: &PackOptions) -> Vec<u8> {
    pack_bytes(&files.iter().map(|(path, bytes)| (&path[..], &bytes[..])).collect::<Vec<_>>(), options)
}

pub const BLOCK: u8 = 1;
pub const SHARD: u8 = 2;
pub const JOURNAL: u8 = 3;

/// Where each frame of this kind lies in a sound archive.
pub fn frames(archive: &[u8], kind: u8) -> Vec<Range<usize>> {
    let frame =
        |at: usize| Some(at..at + 17 + u32::from_le_bytes(*archive.get(at + 5..)?.first_chunk()?) as usize);
    std::iter::successors(frame(28), |last| frame(last.end))
        .filter(|frame| archive[frame.start + 4] == kind)
        .collect()
}

/// The text of the blocks whose frames are not the same in `damaged`.
pub fn text_lost(sound: &[u8], damaged: &[u8]) -> Vec<Range<usize>> {
    let changed = frames(sound, BLOCK)
        .into_iter()
        .filter(|frame| damaged.get(frame.clone()) != Some(&sound[frame.clone()]));
    let range = |frame: Range<usize>| {
        let numbers = sound[frame.start + 17..].split_inclusive(|&byte| byte < 0x80);
        let mut numbers =
            numbers.map(|bytes| bytes.iter().rfold(0, |sum, &byte| sum << 7 | usize::from(byte & 0x7f)));
        let start = numbers.next().unwrap();
        start..start + numbers.nth(1).unwrap()
    };
    changed.map(range).collect()
}

/// What must be saved of files that were packed in order, with no duplicates or copies among them.
pub fn expected(files: &Tree, lost: &[Range<usize>]) -> Tree {
    let (mut saved, mut start) = (Tree::new(), 0);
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

#[derive(Clone, Copy, Debug)]
pub enum Way {
    Extract,
    ExtractPipe,
    Recover,
}

pub const WAYS: [Way; 3] = [Way::Extract, Way::ExtractPipe, Way::Recover];

/// A damaged archive, in a directory of its own.
pub struct Patient<'a>(TempDir, &'a [u8]);

impl<'a> Patient<'a> {
    pub fn new(bytes: &'a [u8]) -> Patient<'a> {
        // Thousands of syncs are slow on a disk.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempdir()).unwrap();
        fs::write(directory.path().join("a.vfa"), bytes).unwrap();
        Patient(directory, bytes)
    }

    fn open(&self, as_pipe: bool) -> Restore<'a> {
        let restore = if as_pipe {
            Restore::from_stream(self.1, "a.vfa")
        } else {
            Restore::open(self.0.path().join("a.vfa")).unwrap()
        };
        restore.threads(1)
    }

    /// Checks that verify refuses it as a file and as a pipe, and returns all that it said each time.
    pub fn refusals(&self) -> [String; 2] {
        [false, true].map(|as_pipe| {
            let mut said = String::new();
            let error = self
                .open(as_pipe)
                .on_problem(|problem| said += &format!("{problem}\n"))
                .verify()
                .unwrap_err();
            assert!(
                matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Truncated | ErrorKind::NotAnArchive),
                "{error}"
            );
            said
        })
    }

    /// The files saved, and whether damage was reported.
    pub fn save(&self, way: Way) -> (Tree, bool) {
        let out = self.0.path().join(format!("{way:?}"));
        let restore = self.open(matches!(way, Way::ExtractPipe));
        let result = if let Way::Recover = way { restore.recover(&out) } else { restore.extract(&out) };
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
fn every_changed_byte_is_found_and_costs_at_most_its_block() {
    let (files, sound) = small_archive();
    for at in 0..sound.len() {
        let mut damaged = sound.clone();
        damaged[at] ^= 1 << (at % 8);
        let (patient, expected) = (Patient::new(&damaged), expected(&files, &text_lost(&sound, &damaged)));
        patient.refusals();
        for way in WAYS {
            let (saved, reported) = patient.save(way);
            assert_same(&saved, &expected, (at, way));
            // Extracting a file by its index does not read the journal.
            assert!(
                reported || (matches!(way, Way::Extract) && frames(&sound, JOURNAL)[0].contains(&at)),
                "{at} {way:?}"
            );
        }
    }
}

#[test]
fn every_truncation_is_found_and_keeps_all_before_it() {
    let (files, sound) = small_archive();
    for len in 0..sound.len() {
        let patient = Patient::new(&sound[..len]);
        let named = len >= frames(&sound, JOURNAL)[0].end;
        let expected = if named { expected(&files, &text_lost(&sound, &sound[..len])) } else { Tree::new() };
        patient.refusals();
        for way in WAYS {
            let (saved, reported) = patient.save(way);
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
fn a_stretch_overwritten_anywhere_loses_only_the_blocks_that_it_touches() {
    let (files, sound) = archive_with_dictionary();
    let journal = frames(&sound, JOURNAL).remove(0);
    let edges =
        [journal.start - 4095, journal.end - 1, sound.len() - 4096, sound.len() - 4096 - 33, sound.len() - 1];
    for (at, round) in (0..sound.len()).step_by(1021).chain(edges).zip(0..) {
        let mut damaged = sound.clone();
        let filler = if round % 2 == 0 { noise(round, 4096) } else { vec![0; 4096] };
        damaged[at..].iter_mut().zip(filler).for_each(|(byte, new)| *byte = new);
        if damaged == sound {
            continue;
        }
        let (patient, expected) = (Patient::new(&damaged), expected(&files, &text_lost(&sound, &damaged)));
        for said in patient.refusals() {
            for path in files.keys() {
                assert_eq!(
                    said.contains(&format!(": {path}: damaged: bytes ")),
                    !expected.contains_key(path),
                    "{at}: {said}"
                );
            }
        }
        for way in WAYS {
            let (saved, reported) = patient.save(way);
            assert_same(&saved, &expected, (at, way));
            assert!(reported, "{at} {way:?}");
        }
    }
}

#[test]
fn a_dictionary_past_repair_costs_only_the_blocks_that_use_it() {
    let (directory, (files, first)) = (tempdir().unwrap(), archive_with_dictionary());
    let other = text(3, 70_000);
    write_files(
        directory.path(),
        &[("1.vfa", &first), ("2.vfa", &pack_bytes(&[("other", &other)], &blocks_of(4096)))],
    );
    let mut damaged = run(directory.path(), &["merge", "-o", "-", "1.vfa", "2.vfa"], 0).stdout;
    let (shards, count) = (frames(&damaged, SHARD), frames(&first, SHARD).len());
    for last in [count - 3, count - 1] {
        damaged[shards[0].start..shards[last].end].fill(0);
        let patient = Patient::new(&damaged);
        assert!(patient.refusals().iter().all(|said| files.keys().all(|path| said.contains(path))));
        WAYS.into_iter()
            .for_each(|way| assert_same(&patient.save(way).0, &tree_of(&[("other", &other)]), way));
    }
}

#[test]
fn a_file_that_copies_from_a_lost_block_loses_only_those_bytes() {
    let first = noise(4, 8 * 8192);
    let second = [&noise(5, 3000), &first[..], &noise(6, 9000)].concat();
    // Its start is copied from the own text of a block that has lost some copies.
    let third = [&second[..7000], b"more"].concat();
    // This level takes even short copies.
    let mut options = blocks_of(8192);
    options.level = 7;
    let mut damaged = pack_bytes(&[("1", &first), ("2", &second), ("3", &third)], &options);
    assert!(damaged.len() < first.len() * 8 / 5);
    let block = frames(&damaged, BLOCK).remove(0);
    damaged[block.start + 100] ^= 1;
    let patient = Patient::new(&damaged);
    let saved = WAYS.map(|way| patient.save(way).0);
    assert!(saved[0] == saved[1] && saved[0] == saved[2]);
    let left = &saved[0]["2.damaged"];
    assert!(left[..3000] == second[..3000] && left[3000 + 8192..] == second[3000 + 8192..]);
    assert!(left.iter().zip(&second).all(|(left, right)| left == right || *left == 0));
    assert!(saved[0].iter().any(|(path, bytes)| path.starts_with('3') && bytes[..3000] == third[..3000]));
    assert!(patient.refusals().iter().all(|said| said.contains(": 2: damaged: bytes ")));
}

#[test]
fn the_commands_name_each_damaged_file_and_range_and_exit_3() {
    let (directory, bytes) = (tempdir().unwrap(), noise(7, 3 * 4096));
    let mut damaged = pack_bytes(&[("hit", &bytes), ("hit.damaged", b"a name in use")], &blocks_of(4096));
    let block = frames(&damaged, BLOCK).remove(1);
    damaged[block.start + 100] ^= 1;
    write_files(directory.path(), &[("a.vfa", &damaged), ("out/hit", b"a good copy")]);
    for args in
        [&["verify"][..], &["extract", "--force", "-C", "out"], &["recover", "--force", "-o", "b.vfa"]]
    {
        for name in ["a.vfa", "-"] {
            let said = stderr(&piped(directory.path(), &[args, &[name]].concat(), &damaged, 3));
            assert!(said.contains(": hit: damaged: bytes 4096-8191 of 12288 are lost"), "{said}");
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
    let sound = fs::read(directory.path().join("a.vfa")).unwrap();
    for (bytes, status) in
        [(&sound[..], 0), (&sound[..sound.len() - 1], 3), (&[&sound[..], b"x"].concat(), 3)]
    {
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
    let (patient, all) = (Patient::new(&damaged), files.into_values().flatten().collect::<Vec<_>>());
    WAYS.into_iter()
        .for_each(|way| assert_same(&patient.save(way).0, &tree_of(&[("lost+found/0.unnamed", &all)]), way));
}

#[test]
fn a_cut_or_unfinished_append_does_not_cost_the_file_that_it_was_replacing() {
    let (directory, new) = (tempdir().unwrap(), noise(8, 20_000));
    let (path, first) =
        (directory.path().join("a.vfa"), pack_bytes(&[("a", b"old")], &PackOptions::default()));
    fs::write(&path, &first).unwrap();
    let mut writer = Writer::append(&path, &blocks_of(4096)).unwrap();
    writer.add_file("b", &Metadata::new(Kind::File), &b"added"[..]).unwrap();
    writer.add_file("a", &Metadata::new(Kind::File), &new[..]).unwrap();
    writer.finish().unwrap();
    let mut cut = fs::read(&path).unwrap()[..first.len() + 10_000].to_vec();
    let saved = WAYS.map(|way| Patient::new(&cut).save(way).0);
    let start = &new[..saved[0]["a.partial"].len()];
    assert!(start.len() > 8000);
    for saved in &saved {
        assert_same(saved, &tree_of(&[("a.earlier", b"old"), ("a.partial", start), ("b", b"added")]), "cut");
    }

    // As a killed appender leaves it: the header still ends the archive where it ended before.
    cut[16..24].copy_from_slice(&(first.len() as u64).to_le_bytes());
    let crc = crc32fast::hash(&cut[..24]);
    cut[24..28].copy_from_slice(&crc.to_le_bytes());
    let patient = Patient::new(&cut);
    assert_eq!(patient.open(false).verify().unwrap().unfinished_bytes, 10_000);
    assert_eq!(patient.save(Way::Extract), (tree_of(&[("a", b"old")]), false));
    assert_same(
        &patient.save(Way::Recover).0,
        &tree_of(&[("a", b"old"), ("a.partial", start), ("b", b"added")]),
        "killed",
    );
}

#[test]
fn what_a_killed_packer_wrote_can_be_recovered() {
    let (directory, stream) = (tempdir().unwrap(), noise(9, 12 << 20));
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
    let patient = Patient::new(&bytes);
    for way in WAYS {
        let saved = patient.save(way).0;
        let start = &stream[..saved["stream.partial"].len()];
        assert_same(&saved, &tree_of(&[("first", b"whole"), ("stream.partial", start)]), way);
        assert!(start.len() + (256 << 10) > bytes.len());
    }
}
