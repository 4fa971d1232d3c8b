//! Tests of `vfar train`, `vfar pack --dict` and `vfar merge`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use vfar::Archive;

use crate::common::{noise, pack_bytes, read, run, stderr, text, write_files};
use crate::trees::piped;

fn part(directory: &Path, name: &str, files: &[(&str, &[u8])]) {
    fs::write(directory.join(name), pack_bytes(files, &Default::default())).unwrap();
}

/// Checks that the archive verifies, and that all its entries can be extracted from a pipe.
fn check_from_pipe(directory: &Path, name: &str) {
    run(directory, &["verify", name], 0);
    piped(directory, &["extract", "-", "-C", "out"], &fs::read(directory.join(name)).unwrap(), 0);
    let archive = Archive::open(directory.join(name)).unwrap();
    for (path, entry) in archive.walk().map(Result::unwrap) {
        let is_file = entry.kind() == vfar::Kind::File;
        assert!(!is_file || fs::read(directory.join("out").join(&path)).unwrap() == read(&archive, path));
    }
}

#[test]
fn parts_with_a_shared_dictionary_merge_to_about_the_size_of_a_single_pack() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let all = text(1, 900_000);
    let (first, second) = all.split_at(400_000);
    // The repeated text becomes back-references, the identical file shares an extent, and the zeros are a
    // hole.
    let second = [second, &second[..200_000]].concat();
    let files = [("c/1/a", first), ("c/2/b", &second), ("c/2/twin", &second), ("c/2/zeros", &[0; 200_000])];
    write_files(at, &files);
    fs::hard_link(at.join("c/2/b"), at.join("c/2/link")).unwrap();
    fs::set_permissions(at.join("c"), fs::Permissions::from_mode(0o750)).unwrap();
    run(at, &["train", "-o", "d", "c"], 0);
    let info = Archive::open(at.join("d")).unwrap().info().unwrap();
    assert_eq!((info.dictionaries, info.entries, info.blocks), (1, 0, 0));
    run(at, &["pack", "--dict", "d", "-o", "1", "--exclude", "c/2", "c"], 0);
    run(at, &["pack", "--dict", "d", "-o", "2", "c/2"], 0);
    run(at, &["merge", "-o", "merged", "1", "2"], 0);
    run(at, &["pack", "-o", "whole", "c"], 0);

    let merged = Archive::open(at.join("merged")).unwrap();
    files.iter().for_each(|(path, contents)| assert!(read(&merged, path) == *contents, "{path}"));
    assert_eq!(run(at, &["ls", "--json", "merged"], 0).stdout, run(at, &["ls", "--json", "whole"], 0).stdout);
    assert_eq!(merged.info().unwrap().dictionaries, 1);
    check_from_pipe(at, "merged");
    let len = |name| at.join(name).metadata().unwrap().len();
    assert!(len("merged") * 100 <= len("whole") * 103, "{} and {}", len("merged"), len("whole"));
}

#[test]
fn parts_keep_their_own_dictionaries_and_what_was_appended() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let a = text(1, 200_000);
    let b = text(2, 200_000);
    part(at, "1", &[("a", &a)]);
    part(at, "2", &[("b", &b), ("c", b"old")]);
    part(at, "empty", &[]);
    write_files(at, &[("c", b"new")]);
    run(at, &["pack", "--append", "-o", "2", "c"], 0);
    run(at, &["merge", "-o", "merged", "1", "empty", "2"], 0);
    let merged = Archive::open(at.join("merged")).unwrap();
    assert!([read(&merged, "a"), read(&merged, "b"), read(&merged, "c")] == [a, b, b"new".to_vec()]);
    assert_eq!(merged.info().unwrap().dictionaries, 2);
    check_from_pipe(at, "merged");
}

#[test]
fn a_name_clash_names_both_parts_and_writes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    for (first, second, clash) in [("d/a", "d/a", "d/a"), ("d/a", "d", "d"), ("d", "d/e/a", "d")] {
        part(at, "1", &[(first, b"one")]);
        part(at, "2", &[("other", b"two")]);
        part(at, "3", &[(second, b"three")]);
        for join in [&[][..], &["--join"]] {
            let output = run(at, &[&["merge", "-o", "merged", "1", "2", "3"], join].concat(), 2);
            assert_eq!(stderr(&output), format!("vfar: 3: {clash}: the name is also in 1\n"));
            assert_eq!(fs::read_dir(at).unwrap().count(), 3);
        }
    }
}

#[test]
fn pieces_in_consecutive_parts_join_into_one_file() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let pieces = [Vec::new(), text(1, 150_001), vec![0; 70_000], Vec::new(), noise(2, 999)];
    part(at, "before", &[("d/a", b"a")]);
    pieces.iter().enumerate().for_each(|(i, piece)| part(at, &i.to_string(), &[("d/big", piece)]));
    part(at, "after", &[("d/z", b"z")]);
    let args = ["merge", "-o", "merged", "before", "0", "1", "2", "3", "4", "after", "--join"];
    run(at, &args[..10], 2);
    run(at, &args, 0);
    let merged = Archive::open(at.join("merged")).unwrap();
    assert!(read(&merged, "d/big") == pieces.concat());
    assert_eq!([read(&merged, "d/a"), read(&merged, "d/z")], [b"a", b"z"]);
    check_from_pipe(at, "merged");

    part(at, "4", &[("d/big", b"piece"), ("d/more", b"more")]);
    run(at, &["merge", "--join", "-o", "refused", "1", "4"], 2);
}

#[test]
fn a_damaged_part_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let mut bytes = pack_bytes(&[("a", &noise(1, 20_000))], &Default::default());
    bytes[10_000] ^= 1;
    write_files(directory.path(), &[("part", &bytes)]);
    let output = run(directory.path(), &["merge", "-o", "merged", "part"], 3);
    assert!(stderr(&output).starts_with("vfar: part: block 0: damaged"), "{}", stderr(&output));
    assert!(!directory.path().join("merged").exists());
}

#[test]
fn training_fails_without_text_and_works_on_very_little() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let long = text(1, 50_000);
    write_files(at, &[("empty", b""), ("noise", &noise(1, 16_384)), ("tiny", b"x"), ("long", &long)]);
    assert!(stderr(&run(at, &["train", "-o", "d", "empty", "noise"], 2)).contains("no text"));
    assert!(stderr(&run(at, &["train", "-o", "d", "tiny", "missing"], 4)).contains("missing"));
    run(at, &["pack", "--dict", "d", "-o", "a", "long"], 0);
    assert!(run(at, &["cat", "a", "long"], 0).stdout == long);
}

#[test]
fn merged_and_joined_sorted_files_keep_a_key_index() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let lines: String = (0..20_000).map(|number| format!("{number:031}\n")).collect();
    let (first, second) = lines.as_bytes().split_at(lines.len() / 2);
    part(at, "1", &[("joined", first)]);
    part(at, "2", &[("joined", second)]);
    part(at, "3", &[("whole", second)]);
    run(at, &["merge", "--join", "-o", "merged", "1", "2", "3"], 0);
    run(at, &["verify", "merged"], 0);
    let bytes = fs::read(at.join("merged")).unwrap();
    assert_eq!(memchr::memmem::find_iter(&bytes, b"\xf5VF\xfa\x04").count(), 2, "keys frames");
    let key = format!("{:031}", 12_345);
    for name in ["joined", "whole"] {
        assert_eq!(run(at, &["look", "merged", name, &key], 0).stdout, format!("{key}\n").as_bytes());
    }
}
