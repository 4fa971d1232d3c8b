//! Tests of `vfar pack --tar` and `vfar extract --tar`, some of which compare with GNU tar.

use std::fs;
use std::path::Path;
use std::process::Command;

use tar::{EntryType, Header};
use vfar::{Archive, Kind};

use crate::common::{noise, read, run, stderr, text, write_files};
use crate::trees::{COMPRESSORS, describe_archive, describe_tree, names, odd_tree, piped};

fn gnu_tar(directory: &Path, args: &[&str]) {
    let output =
        Command::new("tar").current_dir(directory).arg("--warning=no-timestamp").args(args).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{}", stderr(&output));
}

/// Builds one tar member, with its name and link exactly as given.
pub fn member(kind: EntryType, name: &str, link: &str, data: &[u8]) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.as_old_mut().linkname[..link.len()].copy_from_slice(link.as_bytes());
    header.set_entry_type(kind);
    header.set_mode(0o644);
    header.set_size(data.len() as u64);
    header.set_cksum();
    [header.as_bytes(), data, &vec![0; data.len().next_multiple_of(512) - data.len()]].concat()
}

pub fn file(name: &str, data: &[u8]) -> Vec<u8> {
    member(EntryType::Regular, name, "", data)
}

pub fn pax(records: &[&str]) -> Vec<u8> {
    let records = records.iter().map(|record| format!("{:07} {record}\n", record.len() + 9));
    member(EntryType::XHeader, "pax", "", records.collect::<String>().as_bytes())
}

pub fn tar_of(members: &[Vec<u8>]) -> Vec<u8> {
    [members.concat(), vec![0; 1024]].concat()
}

/// Packs a tar from a pipe into `a.vfa`, and returns the program's standard error.
#[track_caller]
fn pack(directory: &Path, tar: &[u8], more: &[&str], status: i32) -> String {
    stderr(&piped(directory, &[&["pack", "-qf", "-o", "a.vfa", "--tar", "-"], more].concat(), tar, status))
}

#[test]
fn every_format_that_gnu_tar_writes_gives_the_tree_that_it_unpacks() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    odd_tree(&at.join("in"));
    let posix = |version| ["--format=posix", "--xattrs", "--sparse", version];
    let formats: [&[&str]; 5] = [
        &["--format=gnu", "--sparse"],
        &["--format=oldgnu", "--sparse"],
        &posix("--sparse-version=0.0"),
        &posix("--sparse-version=0.1"),
        &posix("--sparse-version=1.0"),
    ];
    for (number, format) in formats.into_iter().enumerate() {
        let out = number.to_string();
        fs::create_dir(at.join(&out)).unwrap();
        gnu_tar(at, &[format, &["-cf", "t.tar", "-C", "in", "."]].concat());
        gnu_tar(at, &["-xpf", "t.tar", "--xattrs", "-C", &out]);
        run(at, &["pack", "-f", "-o", "a.vfa", "--tar", "t.tar"], 0);
        assert_eq!(describe_archive(&at.join("a.vfa")), describe_tree(&at.join(out)), "{format:?}");
    }
    let long = format!("{}/{}", "d".repeat(90), "f".repeat(90));
    write_files(&at.join("plain"), &[(&long, b"prefixed"), ("v7/a", b"old")]);
    for (format, input, path) in [("--format=ustar", ".", &*long), ("--format=v7", "v7", "v7/a")] {
        gnu_tar(at, &[format, "-cf", "t.tar", "-C", "plain", input]);
        run(at, &["pack", "-f", "-o", "a.vfa", "--tar", "t.tar"], 0);
        assert_eq!(
            run(at, &["cat", "a.vfa", path], 0).stdout,
            fs::read(at.join("plain").join(path)).unwrap()
        );
    }
}

#[test]
fn gnu_tar_unpacks_what_is_written_to_the_same_tree() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    odd_tree(&at.join("in"));
    run(at, &["pack", "-o", "a.vfa", "-C", "in", "."], 0);
    run(at, &["extract", "a.vfa", "--tar", "t.tar"], 0);
    run(at, &["extract", "a.vfa", "--tar", "t.tar"], 2);
    let streamed = piped(at, &["extract", "-", "--tar", "-"], &fs::read(at.join("a.vfa")).unwrap(), 0);
    assert!(streamed.stdout == fs::read(at.join("t.tar")).unwrap());
    assert!(at.join("t.tar").metadata().unwrap().len() < 3 << 20, "the holes are filled");
    fs::create_dir(at.join("out")).unwrap();
    gnu_tar(at, &["-xpf", "t.tar", "--xattrs", "-C", "out"]);
    assert_eq!(describe_tree(&at.join("out")), describe_tree(&at.join("in")));
    run(at, &["pack", "-o", "b.vfa", "--tar", "t.tar"], 0);
    assert_eq!(describe_archive(&at.join("b.vfa")), describe_tree(&at.join("in")));
}

#[test]
fn compression_is_detected_in_any_number_of_members_and_checked_to_its_end() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let contents = text(1, 20_000);
    let tar = tar_of(&[file("BZh91AY&SY", &contents)]);
    assert_eq!(pack(at, &tar, &[], 0), "");
    for (suffix, compress) in COMPRESSORS {
        let whole = [compress(&tar[..700]), compress(b""), compress(&tar[700..])].concat();
        assert_eq!(pack(at, &[&whole[..], &[0; 1000]].concat(), &[], 0), "", "{suffix}");
        assert!(run(at, &["cat", "a.vfa", "BZh91AY&SY"], 0).stdout == contents);
        assert!(pack(at, &whole[..whole.len() - 2], &[], 2).contains("cut short"), "{suffix}");
    }
}

#[test]
fn a_truncated_or_damaged_tar_is_an_error_and_keeps_the_existing_archive() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let tar = tar_of(&[file("a", &noise(1, 700)), pax(&["path=b"]), file("x", b"second")]);
    pack(at, &tar, &[], 0);
    let earlier = fs::read(at.join("a.vfa")).unwrap();
    for len in [505, 512, 900, 1300, 1600, 2048, 2560, 3072, 3100] {
        let said = pack(at, &tar[..len], &[], 2);
        assert!(
            said.starts_with("vfar: standard input: ")
                && said.ends_with(&format!("cut short at byte {len}\n")),
            "{said}"
        );
    }
    assert!(
        pack(at, b"", &[], 2).contains("not a tar") && pack(at, &text(1, 9999), &[], 2).contains("not a tar")
    );
    let mut damaged = tar.clone();
    damaged[1540] ^= 1;
    assert!(pack(at, &damaged, &[], 2).contains("the header at byte 1536 fails its checksum"));
    assert!(fs::read(at.join("a.vfa")).unwrap() == earlier && fs::read_dir(at).unwrap().count() == 1);

    assert!(pack(at, &tar[..1536], &[], 4).contains("no end mark"));
    assert!(pack(at, &tar.repeat(2), &[], 4).contains("another tar follows"));
}

#[test]
fn headers_with_oversized_fields_are_refused_before_their_data_is_read() {
    let directory = tempfile::tempdir().unwrap();
    let huge = |kind| {
        let mut header = Header::from_byte_slice(&member(kind, "x", "", b"")).clone();
        header.set_size(1 << 60);
        header.set_cksum();
        header.as_bytes().to_vec()
    };
    let sparse = |records: &[&str], data| [pax(records), file("s", data)].concat();
    for (tar, cause) in [
        (huge(EntryType::XHeader), "exceeds the limit"),
        (huge(EntryType::GNULongName), "exceeds the limit"),
        (huge(EntryType::Regular), "cut short"),
        (sparse(&["size=18446744073709551615"], b""), "out of range"),
        (sparse(&["GNU.sparse.size=9", "GNU.sparse.map=4,1,0,1"], b"ab"), "out of range"),
        (sparse(&["GNU.sparse.size=2", "GNU.sparse.map=4,2"], b"ab"), "disagrees"),
        (sparse(&["GNU.sparse.realsize=9", "GNU.sparse.major=1"], b"99999999999\n0\n0\n"), "malformed"),
        (member(EntryType::XHeader, "pax", "", b"0 a=b\n"), "malformed"),
    ] {
        let said = pack(directory.path(), &tar_of(&[tar]), &[], 2);
        assert!(said.contains(cause) && said.lines().count() == 1, "{said}");
    }
    let exabyte =
        sparse(&["GNU.sparse.size=1000000000000000002", "GNU.sparse.map=1000000000000000000,2"], b"ab");
    pack(directory.path(), &tar_of(&[exabyte]), &[], 0);
    assert_eq!(
        run(directory.path(), &["cat", "a.vfa", "s", "--offset", "999999999999999999"], 0).stdout,
        b"\0ab"
    );
}

#[test]
fn the_last_member_of_a_name_wins_and_no_path_escapes_the_archive() {
    let directory = tempfile::tempdir().unwrap();
    let tar = tar_of(&[
        file("./d/e/twice", b"first"),
        member(EntryType::Link, "kept", "./d/e/twice", b""),
        member(EntryType::Link, "kept", "kept", b""),
        file("d//e/twice", b"second"),
        file("../up", b"up"),
        file("/absolute", b"absolute"),
        file("skipped.o", b""),
        member(EntryType::Symlink, "down", "d/e", b""),
        file("down/through", b"through"),
        member(EntryType::Symlink, "out", "/etc", b""),
        file("out/refused", b""),
        member(EntryType::Link, "dangling", "missing", b""),
    ]);
    let said = pack(directory.path(), &tar, &["--exclude", "*.o"], 4);
    assert!(said.lines().count() == 2 && said.contains("out/refused") && said.contains("dangling"), "{said}");
    let archive = Archive::open(directory.path().join("a.vfa")).unwrap();
    assert_eq!(
        names(&archive),
        ["absolute", "d", "d/e", "d/e/through", "d/e/twice", "down", "kept", "out", "up"]
    );
    assert_eq!([read(&archive, "kept"), read(&archive, "d/e/twice")], [&b"first"[..], b"second"]);
    assert_eq!(archive.stat("out").unwrap().kind(), Kind::Symlink);
}

#[test]
fn compressed_members_are_decompressed_with_their_links() {
    let directory = tempfile::tempdir().unwrap();
    let tar =
        tar_of(&[file("a.gz", &COMPRESSORS[0].1(b"text")), member(EntryType::Link, "b.gz", "a.gz", b"")]);
    pack(directory.path(), &tar, &["--decompress"], 0);
    let archive = Archive::open(directory.path().join("a.vfa")).unwrap();
    assert_eq!(names(&archive), ["a", "b"]);
    assert_eq!((read(&archive, "b"), archive.stat("a").unwrap().links()), (b"text".to_vec(), 2));
}

#[test]
fn a_hard_link_to_a_decompressed_member_never_gets_other_bytes_or_loses_its_name_unnoticed() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let gzip = COMPRESSORS[0].1(b"text");
    let link = member(EntryType::Link, "b.gz", "a.gz", b"");
    for (between, status, expected) in [
        (file("a", b"another"), 4, [("a", &b"another"[..]), ("b", b"text")]),
        (file("a.gz", b"a later one"), 0, [("a.gz", b"a later one"), ("b.gz", b"a later one")]),
        (file("b", b"another"), 4, [("b", b"another"), ("b.gz", b"text")]),
    ] {
        write_files(at, &[("t.tar", &tar_of(&[file("a.gz", &gzip), between, link.clone()]))]);
        run(at, &["pack", "-f", "-o", "a.vfa", "--decompress", "--tar", "t.tar"], status);
        let archive = Archive::open(at.join("a.vfa")).unwrap();
        assert_eq!(expected.map(|(name, _)| read(&archive, name)), expected.map(|(_, bytes)| bytes));
    }
}

#[test]
fn a_damaged_file_is_left_out_of_a_tar_that_is_otherwise_whole() {
    for len in [400_000, 5 << 20] {
        let directory = tempfile::tempdir().unwrap();
        let files = [("a", &text(1, 9000)[..]), ("damaged", &noise(1, len)), ("z", &text(2, 9000))];
        let mut bytes = crate::common::pack_bytes(&files, &Default::default());
        bytes[len / 2] ^= 1;
        let mut tar = fs::File::create(directory.path().join("t.tar")).unwrap();
        let error = crate::common::open_bytes(bytes).write_tar(&mut tar).unwrap_err();
        assert!(error.to_string().starts_with("test.vfa: damaged: block"), "{error}");
        gnu_tar(directory.path(), &["-xf", "t.tar"]);
        assert!(!directory.path().join("damaged").exists());
        assert!(fs::read(directory.path().join("z")).unwrap() == files[2].1);
    }
}

#[test]
fn an_extracted_tar_holds_the_selected_entries_and_marks_truncated_files() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("in/a", b"linked"), ("in/long", &noise(1, 3 << 20))]);
    fs::hard_link(at.join("in/a"), at.join("in/b")).unwrap();
    run(at, &["pack", "-o", "a.vfa", "--memory", "64M", "-C", "in", "."], 0);
    let members = |tar: Vec<u8>| -> Vec<(String, u64)> {
        let mut archive = tar::Archive::new(&tar[..]);
        let mut members = Vec::new();
        for entry in archive.entries().unwrap().map(Result::unwrap) {
            members.push((entry.path().unwrap().display().to_string(), entry.size()));
        }
        members
    };
    assert_eq!(members(run(at, &["extract", "a.vfa", "--tar", "-", "b"], 0).stdout), [("b".into(), 6)]);
    assert_eq!(members(run(at, &["extract", "a.vfa", "--tar", "-", "nothing"], 1).stdout), []);
    // The first truncation is before the journal records the file's length, and the second is after.
    for (len, remnant) in [(1 << 19, &["long.partial"][..]), (5 << 19, &[])] {
        let cut = piped(at, &["extract", "-", "--tar", "-"], &fs::read(at.join("a.vfa")).unwrap()[..len], 3);
        assert!(stderr(&cut).contains("long"), "{}", stderr(&cut));
        let names: Vec<String> = members(cut.stdout).into_iter().map(|member| member.0).collect();
        assert_eq!(names, [&["./", "a", "b"], remnant].concat());
    }
}
