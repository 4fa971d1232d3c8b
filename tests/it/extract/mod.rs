//! Tests extracting undamaged archives, from files and from pipes.

mod order;

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Output, Stdio};

use rustix::process::{Pid, Signal};
use tempfile::tempdir;
use vfar::{ErrorKind, Kind, Metadata, PackOptions, Restore, Writer};

use crate::common::{noise, pack_bytes, run, stderr, text, vfar, write_files};
use crate::damage::{blocks_of, contents, tree_of, wait_until};
use crate::trees::{describe_tree, odd_tree, piped};

/// Runs `check` once for a file and once for a pipe. It receives a new directory that contains `a.vfa`, and a
/// function that extracts the archive to `out`, given further arguments and the expected status.
fn from_file_and_pipe(archive: &[u8], check: impl Fn(&Path, &dyn Fn(&[&str], i32) -> Output)) {
    for name in ["a.vfa", "-"] {
        let directory = tempdir().unwrap();
        fs::write(directory.path().join("a.vfa"), archive).unwrap();
        let input = if name == "-" { archive } else { &[] };
        check(directory.path(), &|args, status| {
            piped(directory.path(), &[&["extract", name, "-C", "out"], args].concat(), input, status)
        });
    }
}

fn build_archive(fill: impl FnOnce(&mut Writer) -> vfar::Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, &blocks_of(4096)).unwrap();
    fill(&mut writer).unwrap();
    writer.finish().unwrap();
    bytes
}

fn with_mode(kind: Kind, mode: u32) -> Metadata {
    let mut meta = Metadata::new(kind);
    meta.mode = mode;
    meta
}

fn link_to(target: &Path) -> Metadata {
    let mut meta = Metadata::new(Kind::Symlink);
    meta.target = target.as_os_str().as_encoded_bytes().to_vec();
    meta
}

#[test]
fn every_kind_of_entry_is_restored_with_all_its_metadata() {
    let source = tempdir().unwrap();
    odd_tree(source.path());
    let archive = run(source.path(), &["pack", "--block-size", "8k", "-o", "-", "."], 0).stdout;
    let expected = describe_tree(source.path());
    from_file_and_pipe(&archive, |directory, extract| {
        for args in [&[][..], &["--force", "--threads", "3"]] {
            assert_eq!(stderr(&extract(args, 0)), "");
            let mut found = describe_tree(&directory.join("out"));
            if !args.is_empty() {
                // A destination that was not empty keeps its own modification time.
                found.insert("".into(), expected[Path::new("")].clone());
            }
            assert_eq!(found, expected);
        }
        let sparse = directory.join("out/sparse").metadata().unwrap();
        assert!(sparse.blocks() * 512 < sparse.len() / 2, "{} blocks", sparse.blocks());
    });
}

#[test]
fn an_empty_archive_gives_an_empty_directory() {
    from_file_and_pipe(&pack_bytes(&[], &PackOptions::default()), |directory, extract| {
        extract(&[], 0);
        assert_eq!(fs::read_dir(directory.join("out")).unwrap().count(), 0);
        assert!(directory.join("out").metadata().unwrap().mtime() > 0);
        run(directory, &["verify", "a.vfa"], 0);
    });
}

#[test]
fn nothing_is_overwritten_without_force_and_the_rest_is_extracted() {
    let long = text(1, 20_000);
    let edited = [b"edited", &long[..]].concat();
    let archive = build_archive(|writer| {
        for (path, bytes) in [("long", &long[..]), ("short", b"new"), ("twin", &long), ("edited", &edited)] {
            writer.add_file(path, &Metadata::new(Kind::File), bytes)?;
        }
        writer.add_hard_link("link", "long")
    });
    from_file_and_pipe(&archive, |directory, extract| {
        write_files(directory, &[("out/long", b"mine"), ("out/short", b"mine")]);
        let messages = stderr(&extract(&[], 2));
        assert!(
            messages.contains("out/long: the file exists") && messages.contains("out/short: "),
            "{messages}"
        );
        let mut expected = tree_of(&[("twin", &long), ("link", &long), ("edited", &edited)]);
        expected.extend(tree_of(&[("long", b"mine"), ("short", b"mine")]));
        assert!(contents(&directory.join("out")) == expected);
        extract(&["--force"], 0);
        expected.extend(tree_of(&[("long", &long), ("short", b"new")]));
        assert!(contents(&directory.join("out")) == expected);
        assert_eq!(directory.join("out/link").metadata().unwrap().nlink(), 2);
    });
}

#[test]
fn nothing_is_written_through_a_link_from_the_archive_or_one_already_there() {
    let outside = tempdir().unwrap();
    write_files(outside.path(), &[("victim", b"safe")]);
    let before = describe_tree(outside.path());
    let victim = outside.path().join("victim");
    let file = Metadata::new(Kind::File);
    let archive = build_archive(|writer| {
        writer.add("packed", &link_to(outside.path()))?;
        writer.add("stays", &link_to(&victim))?;
        for path in ["packed/victim", "directory/victim", "soft", "hard", "../up", "/absolute"] {
            writer.add_file(path, &file, &b"changed"[..])?;
        }
        writer.add_file("long", &file, &text(2, 9000)[..])
    });
    from_file_and_pipe(&archive, |directory, extract| {
        let out = directory.join("out");
        fs::create_dir(&out).unwrap();
        symlink(outside.path(), out.join("directory")).unwrap();
        ["soft", "long"].iter().for_each(|name| symlink(&victim, out.join(name)).unwrap());
        fs::hard_link(&victim, out.join("hard")).unwrap();
        assert_eq!(stderr(&extract(&[], 2)).lines().count(), 4);
        extract(&["--force"], 0);
        assert_eq!(describe_tree(outside.path()), before);
        let names: Vec<_> = contents(&out).into_keys().collect();
        assert_eq!(names, ["absolute", "directory/victim", "hard", "long", "packed/victim", "soft", "up"]);
    });
}

#[test]
fn globs_choose_entries_and_one_that_matches_nothing_gives_status_1() {
    let archive = build_archive(|writer| {
        writer.add("a/b", &with_mode(Kind::Directory, 0o710))?;
        for path in ["a/b/one.txt", "a/b/two.md", "a/c/three.md", "d/four.md"] {
            writer.add_file(path, &Metadata::new(Kind::File), path.as_bytes())?;
        }
        writer.add_hard_link("d/link", "a/b/two.md")
    });
    from_file_and_pipe(&archive, |directory, extract| {
        let messages = stderr(&extract(&["*.txt", "d", "none"], 1));
        assert!(messages.ends_with(": none: nothing matches\n"), "{messages}");
        let expected =
            [("a/b/one.txt", &b"a/b/one.txt"[..]), ("d/four.md", b"d/four.md"), ("d/link", b"a/b/two.md")];
        assert_eq!(contents(&directory.join("out")), tree_of(&expected));
        assert_eq!(directory.join("out/a/b").metadata().unwrap().mode() & 0o777, 0o710);
        assert!(!directory.join("out/a/c").exists());
    });
}

#[test]
fn a_list_and_exclusions_choose_entries_and_an_empty_list_none() {
    let files: [(&str, &[u8]); 4] =
        [("a/one", b"1"), ("a/two.o", b"2"), ("b/new\nline", b"3"), ("b/x y", b"4")];
    from_file_and_pipe(&pack_bytes(&files, &PackOptions::default()), |directory, extract| {
        for (list, args, status, chosen) in [
            ("", &[][..], 0, &[][..]),
            ("\u{feff}./a/\r\n\r\nb/x y\r\n", &["--exclude", "*.o"], 0, &["a/one", "b/x y"]),
            ("b/new\nline\0", &["-0", "a/one"], 0, &["a/one", "b/new\nline"]),
            ("a/t*\nmissing", &[], 1, &["a/two.o"]),
        ] {
            fs::write(directory.join("list"), list).unwrap();
            extract(&[&["--files-from", "list"], args].concat(), status);
            assert_eq!(contents(&directory.join("out")).into_keys().collect::<Vec<_>>(), chosen, "{list:?}");
            fs::remove_dir_all(directory.join("out")).unwrap();
        }
    });
}

#[test]
fn stripped_paths_keep_their_links_and_never_replace_each_other() {
    let archive = build_archive(|writer| {
        writer.add("v1/d", &with_mode(Kind::Directory, 0o710))?;
        for path in ["top", "v1/d/a", "v1/same", "v2/d/b", "v2/same"] {
            writer.add_file(path, &Metadata::new(Kind::File), path.as_bytes())?;
        }
        writer.add_hard_link("v1/link", "top")?;
        writer.add_hard_link("v1/other", "v1/d/a")
    });
    from_file_and_pipe(&archive, |directory, extract| {
        extract(&["--strip-components", "1", "v1"], 0);
        let mut expected =
            tree_of(&[("d/a", b"v1/d/a"), ("link", b"top"), ("other", b"v1/d/a"), ("same", b"v1/same")]);
        assert_eq!(contents(&directory.join("out")), expected);
        let meta = |path| directory.join("out").join(path).metadata().unwrap();
        assert_eq!((meta("d").mode() & 0o777, meta("other").nlink()), (0o710, 2));

        let messages = stderr(&extract(&["--strip-components", "1", "--force"], 4));
        assert!(messages.contains("v2/same: left out, as another entry is extracted as same"), "{messages}");
        expected.extend(tree_of(&[("d/b", b"v2/d/b")]));
        assert_eq!(contents(&directory.join("out")), expected);
    });
}

#[test]
fn a_pipe_of_an_appended_archive_gives_its_last_state_even_from_replaced_text() {
    let directory = tempdir().unwrap();
    let old = noise(3, 30_000);
    let path = directory.path().join("a.vfa");
    let edited = [b"edited", &old[..]].concat();
    let rounds: [&[(&str, &[u8])]; 2] = [
        &[("a", &old), ("d", b"x"), ("a", b"second"), ("edited", &edited)],
        &[("twin", &old), ("d", b"a file"), ("a", b"third")],
    ];
    for files in rounds {
        let mut writer = Writer::append(&path, &blocks_of(8192)).unwrap();
        files
            .iter()
            .for_each(|(name, bytes)| writer.add_file(name, &Metadata::new(Kind::File), *bytes).unwrap());
        writer.finish().unwrap();
    }
    let archive = [fs::read(path).unwrap(), b"an unfinished append".to_vec()].concat();
    from_file_and_pipe(&archive, |directory, extract| {
        extract(&[], 0);
        let expected = tree_of(&[("a", b"third"), ("d", b"a file"), ("edited", &edited), ("twin", &old)]);
        assert!(contents(&directory.join("out")) == expected);
    });
    assert_eq!(piped(directory.path(), &["ls", "-"], &archive, 0).stdout, b"a\nd\nedited\ntwin\n");
    assert!(
        stderr(&piped(directory.path(), &["verify", "-"], &archive, 0))
            .contains("20 bytes are an unfinished append")
    );
}

#[test]
fn an_unprivileged_user_can_extract_unreadable_files_and_read_only_directories() {
    let secret = noise(4, 20_000);
    let archive = build_archive(|writer| {
        writer.add("closed", &with_mode(Kind::Directory, 0o500))?;
        writer.add_file("closed/secret", &with_mode(Kind::File, 0), &secret[..])?;
        writer.add_file("edited", &Metadata::new(Kind::File), &secret[1..])?;
        writer.add_file("twin", &with_mode(Kind::File, 0o4755), &secret[..])
    });
    let directory = tempdir().unwrap();
    fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o777)).unwrap();
    // Copy the program, because other users may have no access to the build directory.
    let program = directory.path().join("vfar");
    assert!(Command::new("cp").arg(env!("CARGO_BIN_EXE_vfar")).arg(&program).status().unwrap().success());
    for args in [&["extract", "-"][..], &["extract", "-", "--force"], &["extract", "-", "--force", "*"]] {
        let mut command = Command::new(&program);
        if rustix::process::geteuid().is_root() {
            command.uid(65_534).gid(65_534);
        }
        command
            .current_dir(directory.path())
            .env("TMPDIR", directory.path())
            .args(args)
            .stdin(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(&archive).unwrap();
        assert!(child.wait().unwrap().success(), "{args:?}");
        let mode = |path| directory.path().join(path).metadata().unwrap().mode() & 0o7777;
        assert_eq!([mode("closed"), mode("closed/secret"), mode("twin")], [0o500, 0, 0o755]);
        assert!(fs::read(directory.path().join("edited")).unwrap() == secret[1..]);
        assert!(fs::read(directory.path().join("twin")).unwrap() == secret);
    }
    fs::set_permissions(directory.path().join("closed"), fs::Permissions::from_mode(0o700)).unwrap();
}

#[test]
fn thousands_of_identical_files_need_few_descriptors_and_a_pipe_no_temporary_directory() {
    let directory = tempdir().unwrap();
    let duplicate = text(5, 5000);
    let archive = build_archive(|writer| {
        (0..1100).try_for_each(|i| {
            writer.add_file(format!("{}/{i}", i % 100), &Metadata::new(Kind::File), &duplicate[..])
        })
    });
    fs::write(directory.path().join("a.vfa"), archive).unwrap();
    let script =
        r#"ulimit -n 32 && "$0" extract -j2 a.vfa -C file && cat a.vfa | "$0" extract -j2 - -C pipe"#;
    let mut shell = Command::new("sh");
    shell.current_dir(directory.path()).env("TMPDIR", "missing").args([
        "-c",
        script,
        env!("CARGO_BIN_EXE_vfar"),
    ]);
    assert!(shell.status().unwrap().success());
    for out in ["file", "pipe"] {
        let found = contents(&directory.path().join(out));
        assert!(found.len() == 1100 && found.values().all(|bytes| *bytes == duplicate));
    }
}

#[test]
fn a_file_that_cannot_be_written_whole_is_not_left_and_does_not_replace_another() {
    let directory = tempdir().unwrap();
    let archive = pack_bytes(&[("large", &noise(6, 300_000)), ("small", b"fits")], &PackOptions::default());
    write_files(directory.path(), &[("a.vfa", &archive), ("out/large", b"old")]);
    let script = r#"trap "" XFSZ; ulimit -f 100; "$0" extract --force a.vfa -C out"#;
    let mut shell = Command::new("sh");
    let output = shell
        .current_dir(directory.path())
        .args(["-c", script, env!("CARGO_BIN_EXE_vfar")])
        .output()
        .unwrap();
    assert!(
        output.status.code() == Some(2) && stderr(&output).contains("out/large: "),
        "{}",
        stderr(&output)
    );
    assert_eq!(contents(&directory.path().join("out")), tree_of(&[("large", b"old"), ("small", b"fits")]));
}

#[test]
fn a_pipe_is_extracted_as_it_arrives_and_a_signal_keeps_the_part_so_far() {
    let directory = tempdir().unwrap();
    let long = noise(7, 100_000);
    let archive = pack_bytes(&[("first", b"whole"), ("long", &long)], &blocks_of(4096));
    let mut command = vfar(directory.path());
    let mut child =
        command.args(["extract", "-"]).stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(&archive[..50_000]).unwrap();
    wait_until(|| contents(directory.path()).values().any(|bytes| bytes.len() > 30_000));
    rustix::process::kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
    let found = contents(directory.path());
    assert_eq!(found.keys().collect::<Vec<_>>(), ["first", "long.partial"]);
    assert!(found["long.partial"].len() > 30_000 && long.starts_with(&found["long.partial"]));
}

#[test]
fn a_missing_foreign_or_too_new_input_gives_one_message_and_no_output() {
    let directory = tempdir().unwrap();
    let mut new = pack_bytes(&[("a", b"a")], &PackOptions::default());
    new[8] = 3;
    let crc = crc32fast::hash(&new[..24]);
    new[24..28].copy_from_slice(&crc.to_le_bytes());
    // An archive embedded in another file is not recognised, because its checksums depend on the offsets.
    let foreign = [&text(8, 512)[..], &pack_bytes(&[("a", b"a")], &PackOptions::default())].concat();
    write_files(directory.path(), &[("new", &new), ("foreign", &foreign), ("empty", b"")]);
    let cases = [
        ("missing", 2, "No such file"),
        ("new", 3, "newer vfar"),
        ("foreign", 3, "not a vfar"),
        ("empty", 3, "is empty"),
    ];
    for (name, status, cause) in cases {
        for command in [&["extract", "-C", "out"][..], &["verify"], &["recover", "-o", "out"], &["ls"]] {
            let messages = stderr(&run(directory.path(), &[command, &[name]].concat(), status));
            assert!(
                messages.lines().count() == 1 && messages.contains(name) && messages.contains(cause),
                "{messages}"
            );
            if let Ok(bytes) = fs::read(directory.path().join(name)) {
                let messages = stderr(&piped(directory.path(), &[command, &["-"]].concat(), &bytes, status));
                assert!(
                    messages.lines().count() == 1
                        && messages.contains("standard input")
                        && messages.contains(cause),
                    "{messages}"
                );
            }
            assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 3);
        }
    }
}

#[test]
fn the_library_continues_after_a_problem_and_then_returns_it() {
    let directory = tempdir().unwrap();
    let archive = pack_bytes(&[("a", b"1"), ("b", b"2")], &PackOptions::default());
    write_files(directory.path(), &[("a", b"mine")]);
    let mut problems = Vec::new();
    let restore =
        Restore::from_stream(&archive[..], "x").on_problem(|problem| problems.push(problem.io_kind()));
    assert_eq!(restore.extract(directory.path()).unwrap_err().kind(), ErrorKind::Io);
    assert_eq!(problems, [Some(std::io::ErrorKind::AlreadyExists)]);
    assert_eq!(contents(directory.path()), tree_of(&[("a", b"mine"), ("b", b"2")]));
    assert_eq!(
        Restore::from_stream(&archive[..], "x").overwrite(true).extract(directory.path()).unwrap().files,
        2
    );
}
