//! Tests of `vfar pack` on directory trees and streams.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal};
use vfar::{Archive, PackOptions};

use crate::common::{noise, open_bytes, pack_bytes, read, run, stderr, text, vfar, write_files};
use crate::trees::{describe_archive, describe_tree, names, odd_tree, piped, set_time};

fn listed(archive: &Path) -> Vec<String> {
    names(&Archive::open(archive).unwrap())
}

#[test]
fn every_kind_of_entry_and_all_its_metadata_survive() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    odd_tree(&at.join("in"));
    std::os::unix::net::UnixListener::bind(at.join("in/socket")).unwrap();
    let said = stderr(&run(at, &["pack", "-o", "a.vfa", "-C", "in", "."], 0));
    assert!(
        said.starts_with("vfar: packed 8 files, ") && said.ends_with(" s\n") && said.lines().count() == 1,
        "{said}"
    );
    assert_eq!(describe_archive(&at.join("a.vfa")), describe_tree(&at.join("in")));
}

#[test]
fn names_are_stored_as_tar_stores_them_and_the_output_is_left_out() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("d/e/a", b"a"), ("d/e/a.o", b""), ("d/b", b"b"), ("c", b"c")]);
    run(&at.join("d"), &["pack", "-o", "../a.vfa", "./e/", "../c", "--exclude", "*.o"], 0);
    assert_eq!(listed(&at.join("a.vfa")), ["c", "e", "e/a"]);
    for how in ["--force", "--force", "--append"] {
        run(at, &["pack", how, "-o", "d/e/self.vfa", "d/e"], 0);
        assert_eq!(listed(&at.join("d/e/self.vfa")), ["d", "d/e", "d/e/a", "d/e/a.o"]);
    }
    let redirected = File::create(at.join("d/e/self.vfa")).unwrap();
    assert!(vfar(at).args(["pack", "-qo", "-", "d/e"]).stdout(redirected).status().unwrap().success());
    assert_eq!(listed(&at.join("d/e/self.vfa")).len(), 4);
}

#[test]
fn a_hard_link_never_gets_the_bytes_of_an_input_that_took_its_name() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("d/a", b"inner"), ("a", b"outer")]);
    fs::hard_link(at.join("a"), at.join("d/b")).unwrap();
    run(at, &["pack", "-o", "a.vfa", "-C", "d", "a", "../a", "b"], 4);
    assert_eq!(run(at, &["cat", "a.vfa", "a", "b"], 0).stdout, b"innerouter");
}

#[test]
fn the_archive_does_not_depend_on_the_number_of_threads() {
    let directory = tempfile::tempdir().unwrap();
    // With this memory limit the sample is smaller than the tree, and two threads still fit.
    let at = directory.path();
    let long = text(1, 2_600_000);
    write_files(at, &[("in/a", &long), ("in/b", &noise(2, 100_000)), ("in/c", &text(3, 50_000))]);
    let pack = |threads, input: &[&str]| {
        let args = [
            "pack",
            "-o",
            "-",
            "--level",
            "1",
            "--memory",
            "64M",
            "--block-size",
            "32k",
            "--threads",
            threads,
        ];
        piped(at, &[&args, input].concat(), &long[..600_000], 0).stdout
    };
    for input in [&["in"][..], &["--name", "s", "-"]] {
        assert!(pack("1", input) == pack("3", input), "{input:?}");
    }
}

#[test]
fn source_date_epoch_clamps_later_times_only() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("in/old", b"1"), ("in/new", b"2")]);
    set_time(&at.join("in/old"), 999, 5);
    let pack =
        |epoch| vfar(at).env("SOURCE_DATE_EPOCH", epoch).args(["pack", "-o", "-", "in"]).output().unwrap();
    let first = pack("1000").stdout;
    set_time(&at.join("in/new"), 1000, 1);
    assert!(pack("1000").stdout == first);
    let archive = open_bytes(first);
    let time = |path| archive.stat(path).map(|entry| entry.metadata().mtime).unwrap();
    assert_eq!(
        ["in/old", "in/new", ""].map(time).map(|time| (time.seconds, time.nanos)),
        [(999, 5), (1000, 0), (0, 0)]
    );
    assert_eq!(pack("yesterday").status.code(), Some(2));
}

#[test]
fn identical_files_are_deduplicated_and_holes_take_no_space() {
    let directory = tempfile::tempdir().unwrap();
    // The long files do not fit the buffer in which files are hashed before they are stored.
    let at = directory.path();
    let short = noise(1, 200);
    let long = noise(2, 2_200_000);
    let near = [&long[..long.len() - 1], b"!"].concat();
    let files = [("in/a", &short[..]), ("in/b", &long), ("in/c", &short), ("in/d", &long), ("in/e", &near)];
    write_files(at, &files);
    let sparse = File::create(at.join("in/sparse")).unwrap();
    sparse.write_all_at(b"middle", 1 << 39).unwrap();
    sparse.set_len(1 << 40).unwrap();
    run(at, &["pack", "-o", "a.vfa", "--memory", "64M", "in"], 0);
    let archive = Archive::open(at.join("a.vfa")).unwrap();
    files.iter().for_each(|(path, contents)| assert!(read(&archive, path) == *contents, "{path}"));
    let middle = run(at, &["cat", "a.vfa", "in/sparse", "--offset", "549755813887", "--length", "8"], 0);
    assert_eq!(
        (&middle.stdout[..], archive.stat("in/sparse").unwrap().size()),
        (&b"\0middle\0"[..], 1 << 40)
    );
    let blocks = (0..archive.block_count()).filter_map(|number| archive.read_block(number).ok());
    assert_eq!(blocks.map(|text| text.len()).sum::<usize>(), 200 + 2 * long.len() + (1 << 16));
}

#[test]
fn empty_input_gives_a_valid_archive() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("file", b"")]);
    fs::create_dir(at.join("hollow")).unwrap();
    for (input, expected) in [
        (&["file"][..], "file\n"),
        (&["-C", "hollow", "."], ""),
        (&["-T", "file"], ""),
        (&["--name", "s", "-"], "s\n"),
    ] {
        run(at, &[&["pack", "-fo", "a.vfa"], input].concat(), 0);
        assert_eq!(run(at, &["ls", "a.vfa"], 0).stdout, expected.as_bytes());
        assert_eq!(Archive::open(at.join("a.vfa")).unwrap().info().unwrap().input_bytes, 0);
    }
}

#[test]
fn runs_and_short_periods_shrink_to_almost_nothing() {
    for period in [&b"a"[..], b"ab", b"abcdefg\n"] {
        let contents = period.repeat(600_000 / period.len());
        let bytes = pack_bytes(&[("a", &contents)], &PackOptions::default());
        assert!(bytes.len() < contents.len() / 20, "{}", bytes.len());
        assert!(read(&open_bytes(bytes), "a") == contents);
    }
}

#[test]
fn a_stream_of_changing_text_is_within_10_percent_of_its_parts_packed_separately() {
    let mut options = PackOptions::default();
    options.level = 1;
    options.memory = Some(64 << 20);
    let parts = [text(1, 5_000_000), text(2, 5_000_000).to_ascii_uppercase()];
    let apart: usize = parts.iter().map(|part| pack_bytes(&[("s", part)], &options).len()).sum();
    let together = pack_bytes(&[("s", &parts.concat())], &options);
    assert!(together.len() * 10 <= apart * 11, "{} and {apart}", together.len());
    let archive = open_bytes(together);
    assert!(archive.info().unwrap().dictionaries > 1 && read(&archive, "s") == parts.concat());
}

#[test]
fn a_usage_error_prints_one_line_and_keeps_the_existing_archive() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("a", b"text"), ("old.vfa", b"earlier")]);
    for (args, cause) in [
        ("a", "old.vfa: the file exists; --force"),
        ("-f missing", "missing: No such file"),
        ("-f -C nowhere .", "nowhere: No such file"),
        ("-f --tar missing", "missing: No such file"),
        ("-f --tar .", ".: Is a directory"),
        ("-f -T missing", "missing: No such file"),
        ("-f --dict missing a", "missing: No such file"),
        ("-f -", "--name"),
        ("-f --name .. -", "only a directory"),
        ("-f --name s - --tar -", "only once"),
        ("-f --level 10 a", "from 1 to 9"),
        ("-f --memory 1M a", "need 64M"),
        ("-f --block-size 129M a", "128M"),
        ("-f --codeword-bits 23 a", "22"),
        ("-f --shared-share -0.5 a", "from 0 to 1"),
    ] {
        let args: Vec<&str> = ["pack", "-o", "old.vfa"].into_iter().chain(args.split(' ')).collect();
        let said = stderr(&run(at, &args, 2));
        assert!(said.contains(cause) && said.lines().count() == 1, "{args:?}: {said}");
    }
    let unreadable = File::open(at).unwrap();
    let output =
        vfar(at).args(["pack", "-fo", "old.vfa", "a", "--name", "s", "-"]).stdin(unreadable).output();
    assert_eq!(output.unwrap().status.code(), Some(2));
    assert!(stderr(&run(at, &["pack", "-o", "nowhere/a.vfa", "a"], 2)).starts_with("vfar: nowhere/a.vfa: "));
    assert!(fs::read(at.join("old.vfa")).unwrap() == b"earlier" && fs::read_dir(at).unwrap().count() == 2);
}

#[test]
fn an_interrupted_pack_keeps_the_existing_archive_and_leaves_no_temporary_file() {
    let directory = tempfile::tempdir().unwrap();
    write_files(directory.path(), &[("a.vfa", b"earlier")]);
    let args = ["pack", "-fo", "a.vfa", "--name", "s", "-"];
    let mut child = vfar(directory.path()).args(args).stdin(Stdio::piped()).spawn().unwrap();
    // This is more than a pipe holds, so the program is running by the time the write returns.
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(&noise(1, 1 << 21)).unwrap();
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 2);
    rustix::process::kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
    assert!(
        fs::read(directory.path().join("a.vfa")).unwrap() == b"earlier"
            && fs::read_dir(&directory).unwrap().count() == 1
    );
}

#[test]
fn unreadable_inputs_are_named_and_the_rest_is_packed() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("in/a", b"a"), ("in/closed/b", b"b"), ("in/secret", b"c"), ("in/z", b"z")]);
    let chmod = |path, mode| fs::set_permissions(at.join(path), fs::Permissions::from_mode(mode)).unwrap();
    for (path, mode) in
        [(".", 0o777), ("in", 0o755), ("in/a", 0o644), ("in/z", 0o644), ("in/closed", 0), ("in/secret", 0)]
    {
        chmod(path, mode);
    }
    // Root can read any file, so run as another user, who may not have access to the build directory.
    assert!(Command::new("install").arg(env!("CARGO_BIN_EXE_vfar")).arg(at).status().unwrap().success());
    let run = |args: &[&str]| {
        let mut command = Command::new(at.join("vfar"));
        if rustix::process::geteuid().is_root() {
            command.uid(65_534).gid(65_534);
        }
        let output = command.current_dir(at).args(args).output().unwrap();
        (output.status.code(), stderr(&output).replace(" (os error 13)", ""))
    };
    let packed = run(&["pack", "-qo", "a.vfa", "in"]);
    chmod("in/closed", 0o700);
    assert_eq!(
        packed,
        (Some(4), "vfar: in/closed: Permission denied\nvfar: in/secret: Permission denied\n".into())
    );
    assert_eq!(listed(&at.join("a.vfa")), ["in", "in/a", "in/closed", "in/z"]);
    assert_eq!(run(&["ls", "in/secret"]), (Some(2), "vfar: in/secret: Permission denied\n".into()));
}

#[test]
fn a_file_that_changes_while_it_is_packed_is_named_and_the_archive_is_valid() {
    fn open(path: &Path) -> File {
        File::options().append(true).open(path).unwrap()
    }
    fn turn_into_directory(path: &Path) {
        fs::remove_file(path).unwrap();
        write_files(path, &[("inner", b"")]);
    }
    type Change = fn(&Path);
    let changes: [(&str, Change); 6] = [
        ("a", |path| open(path).write_all(b"more").unwrap()),
        ("a", |path| open(path).set_len(10).unwrap()),
        ("a", |path| fs::remove_file(path).unwrap()),
        ("a", turn_into_directory),
        ("b", |path| fs::remove_file(path).unwrap()),
        ("b", turn_into_directory),
    ];
    for (name, change) in changes {
        let directory = tempfile::tempdir().unwrap();
        write_files(directory.path(), &[("a", &noise(1, 3 << 20)), ("b", b"b"), ("z", b"z")]);
        let args = ["pack", "-qo", "-", "-j", "1", "--shared-share", "0", "--memory", "64M", "."];
        let mut child =
            vfar(directory.path()).args(args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // The program is now blocked on its output, in the middle of `a`.
        let mut start = vec![0; 1000];
        child.stdout.as_mut().unwrap().read_exact(&mut start).unwrap();
        change(&directory.path().join(name));
        let output = child.wait_with_output().unwrap();
        let said = stderr(&output);
        assert!(
            output.status.code() == Some(4) && said.starts_with(&format!("vfar: ./{name}: ")),
            "{name}: {said}"
        );
        let archive = open_bytes([start, output.stdout].concat());
        assert!(noise(1, 3 << 20).starts_with(&read(&archive, "a")) && read(&archive, "z") == b"z");
    }
}
