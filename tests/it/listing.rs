//! Tests of `vfar ls`, `vfar cat` and `vfar info`, and of how commands treat their arguments and output.

use std::fs::{self, File};
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use vfar::{Archive, Kind, Metadata, Writer};

use crate::common::{noise, pack_bytes, run, shell, stderr, terminal, text, vfar, write_files};
use crate::trees::names;

fn directory_with(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("a.vfa"), pack_bytes(files, &Default::default())).unwrap();
    directory
}

#[test]
fn ls_prints_the_chosen_paths_plain_long_or_as_json() {
    let directory = directory_with(&[("d/a.txt", b"one"), ("d/b.md", b""), ("e.txt", b"")]);
    let ls = |args: &[&str], status| {
        String::from_utf8(run(directory.path(), &[&["ls", "a.vfa"], args].concat(), status).stdout).unwrap()
    };
    assert_eq!(ls(&[], 0), "d\nd/a.txt\nd/b.md\ne.txt\n");
    assert_eq!(ls(&["*.txt"], 0), "d/a.txt\ne.txt\n");
    assert_eq!(ls(&["nothing"], 1), "");
    let long = ls(&["-l", "d/a.txt"], 0);
    assert_eq!(
        long.split_whitespace().collect::<Vec<_>>().join(" "),
        "-rw-r--r-- 1 0 0 3 1970-01-01 00:00:00 d/a.txt"
    );
    let json: serde_json::Value = serde_json::from_str(&ls(&["--json", "d"], 0)).unwrap();
    assert!(json[0]["type"] == "directory" && json[1]["path"] == "d/a.txt" && json[1]["size"] == 3, "{json}");
}

#[test]
fn cat_prints_a_file_a_range_lines_or_a_block() {
    let long = text(1, 300_000);
    let directory = directory_with(&[("d/long", &long), ("short", b"one\ntwo\r\nthree")]);
    let cat = |args: &str, status| {
        run(
            directory.path(),
            &["cat", "a.vfa"].into_iter().chain(args.split(' ')).collect::<Vec<_>>(),
            status,
        )
    };
    assert!(cat("./d/long", 0).stdout == long);
    assert!(cat("d/long --offset 127k --length 2KiB", 0).stdout == long[127 << 10..129 << 10]);
    assert_eq!(cat("short --offset 9 --length 1G", 0).stdout, b"three");
    assert_eq!(cat("short --offset 1G", 0).stdout, b"");
    assert_eq!(cat("short --lines 2:3", 0).stdout, b"two\r\nthree");
    let count = Archive::open(directory.path().join("a.vfa")).unwrap().block_count();
    let blocks: Vec<u8> = (0..count).flat_map(|number| cat(&format!("--block {number}"), 0).stdout).collect();
    assert!(blocks == [&long[..], b"one\ntwo\r\nthree"].concat());
    for (args, cause) in [
        ("missing", "missing: no such file"),
        ("d", "d: is a directory"),
        ("short --lines 3:4", "has 3 lines"),
        ("--block 999", "no block 999"),
    ] {
        let said = stderr(&cat(args, 2));
        assert!(
            said.starts_with("vfar: a.vfa: ") && said.contains(cause) && said.lines().count() == 1,
            "{said}"
        );
    }
}

#[test]
fn info_accounts_for_every_input_byte() {
    let directory = directory_with(&[("text", &text(1, 300_000)), ("noise", &noise(1, 50_000))]);
    let output = run(directory.path(), &["info", "--json", "--blocks", "a.vfa"], 0);
    let info: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(info["input_bytes"] == 350_000 && info["files"] == 2, "{info}");
    assert_eq!(info["archive_bytes"], directory.path().join("a.vfa").metadata().unwrap().len());
    assert_eq!(info["bytes_by_coding"], serde_json::json!({"repair": 300_000, "stored": 50_000, "zstd": 0}));
    assert_eq!(info["blocks"], info["block_list"].as_array().unwrap().len());
    assert!(info["shared_rules"].as_u64() > Some(0) && info["local_rules"].is_u64());
}

#[test]
fn a_missing_foreign_truncated_or_too_new_archive_gives_a_one_line_error() {
    let whole = pack_bytes(&[("a", &text(1, 5000))], &Default::default());
    let mut newer = whole.clone();
    newer[8] = 3;
    let crc = crc32fast::hash(&newer[..24]);
    newer[24..28].copy_from_slice(&crc.to_le_bytes());
    let directory = tempfile::tempdir().unwrap();
    let cut = &whole[..whole.len() - 33];
    write_files(
        directory.path(),
        &[("foreign", b"text"), ("empty", b""), ("cut", cut), ("newer", &newer), ("d/a", b"")],
    );
    for (name, cause, status) in [
        ("missing", "No such file", 2),
        ("d", "directory", 2),
        ("foreign", "not a vfar archive", 3),
        ("empty", "not a vfar archive", 3),
        ("cut", "truncated", 3),
        ("newer", "needs a newer vfar", 3),
    ] {
        for args in [&["ls", name][..], &["cat", name, "a"], &["info", name], &["merge", "-o", "out", name]] {
            let said = stderr(&run(directory.path(), args, status));
            assert!(said.starts_with(&format!("vfar: {name}: ")) && said.contains(cause), "{said}");
            assert_eq!(said.lines().count(), 1);
        }
    }
}

#[test]
fn a_closed_output_pipe_gives_status_0_and_no_message() {
    let directory = directory_with(&[("a", b"text")]);
    for args in [&["ls", "a.vfa"][..], &["cat", "a.vfa", "a"], &["info", "a.vfa"]] {
        let (_, closed) = io::pipe().unwrap();
        let output = vfar(directory.path()).args(args).stdout(closed).output().unwrap();
        assert_eq!((output.status.code(), stderr(&output)), (Some(0), String::new()), "{args:?}");
    }
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = vfar(directory.path()).args(["ls", "a.vfa"]).stdout(full).output().unwrap();
    assert!(output.status.code() == Some(2) && stderr(&output).starts_with("vfar: standard output: "));
}

#[test]
fn names_are_escaped_on_a_terminal_and_an_archive_is_not_written_to_one() {
    let directory = directory_with(&[("red\x1b[31m\nline", b"")]);
    assert_eq!(run(directory.path(), &["ls", "a.vfa"], 0).stdout, b"red\x1b[31m\nline\n");
    let (mut screen, terminal) = terminal();
    for (args, status) in [(&["pack", "-o", "-", "a.vfa"][..], 2), (&["ls", "a.vfa"], 0)] {
        let output =
            vfar(directory.path()).args(args).stdout(Stdio::from(terminal.try_clone().unwrap())).output();
        assert_eq!(output.unwrap().status.code(), Some(status));
    }
    let line = io::BufRead::lines(io::BufReader::new(&mut screen)).next().unwrap().unwrap();
    assert_eq!(line, r"red\x1b[31m\nline");
}

struct Counting(Cursor<Vec<u8>>, Arc<AtomicUsize>);

impl Read for Counting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.0.read(buffer)
    }
}

impl Seek for Counting {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

#[test]
fn a_directory_of_100_000_entries_is_listed_once_and_searched_in_a_few_reads() {
    let mut bytes = Vec::new();
    let reads = Arc::new(AtomicUsize::new(0));
    let expected: Vec<String> = (0..100_000).map(|number| format!("{number:05}")).collect();
    let mut writer = Writer::new(&mut bytes, &Default::default()).unwrap();
    expected.iter().rev().for_each(|name| writer.add(name, &Metadata::new(Kind::File)).unwrap());
    writer.finish().unwrap();
    let archive = Archive::from_reader(Counting(Cursor::new(bytes), Arc::clone(&reads)), "wide.vfa").unwrap();
    assert_eq!(archive.stat("77777").unwrap().name(), "77777");
    assert!(reads.load(Ordering::Relaxed) < 17, "{reads:?}");
    assert!(names(&archive) == expected);
}

#[test]
fn commands_and_flags_typed_from_habit_work_or_name_the_right_command() {
    let directory = directory_with(&[("notes", &[b'x'; 3 << 10])]);
    let at = directory.path();
    let printed = |args: &[&str]| String::from_utf8(run(at, args, 0).stdout).unwrap();
    assert!(printed(&["ls", "-lah", "a.vfa"]).contains(" 3.00KiB 1970-01-01 00:00:00 notes"));
    assert_eq!(printed(&["list", "-h", "-1R", "a.vfa"]), "notes\n");
    assert!(printed(&["ls", "-h"]).contains("Usage: vfar ls"));
    run(at, &["ls", "-lh"], 2);
    run(at, &["unpack", "a.vfa"], 0);
    assert_eq!(at.join("notes").metadata().unwrap().len(), 3 << 10);
    for (typed, command) in [("uncompress", "'extract'"), ("append", "'pack --append'")] {
        let said = stderr(&run(at, &[typed, "a.vfa"], 2));
        assert!(said.contains(command) && !said.contains("'compact'"), "{said}");
    }
}

#[test]
fn a_dash_as_the_archive_works_or_says_why_not() {
    let directory = directory_with(&[("a", &text(1, 300_000))]);
    let at = directory.path();
    for call in ["info -", "merge -f -o out.vfa -", "pack -f -o out.vfa --dict - a.vfa"] {
        shell(at, &format!("vfar {call} <a.vfa"), 0);
        let said = shell(at, &format!("vfar {call} < <(cat a.vfa)"), 2);
        assert!(said.contains("standard input: this command needs random access"), "{said}");
    }
    assert!(shell(at, "vfar info <(cat a.vfa)", 2).contains("needs random access"));
    for call in ["index -", "compact -", "remove - a"] {
        assert!(shell(at, &format!("vfar {call} <a.vfa"), 2).contains("needs a file name"));
    }
}

#[test]
fn a_url_in_place_of_an_input_or_an_output_is_explained_without_its_secrets() {
    let directory = directory_with(&[("a", b"text")]);
    for (call, status) in [
        ("pack -o {} a.vfa", 2),
        ("pack --append -o {} a.vfa", 2),
        ("pack -f -o b.vfa {}", 2),
        ("pack -f -o b.vfa -C . a.vfa {}", 4),
        ("pack -f -o b.vfa -C {} .", 2),
        ("pack -f -o b.vfa --tar {}", 2),
        ("pack -f -o b.vfa -T {}", 2),
        ("train -o dictionary {}", 2),
        ("merge -o {} a.vfa", 2),
        ("recover -o {} a.vfa", 2),
        ("extract a.vfa -C {}", 2),
        ("compact {}", 2),
        ("ls {}", 2),
    ] {
        let call = call.replace("{}", "'gs://me:secret@bucket/x?key=secret'");
        let said = shell(directory.path(), &format!("vfar {call}"), status);
        assert!(
            said.contains("gs://bucket/x: ") && said.contains("URL") && !said.contains("secret"),
            "{said}"
        );
    }
}
