//! Tests of `vfar pack --append`, including interrupted and concurrent appends, and of the counts that it and
//! `vfar remove` report.

use std::fs;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use vfar::{Archive, Kind, Metadata, Writer};

use crate::common::{noise, read, run, shell, stderr, text, vfar, write_files};
use crate::trees::{describe_archive, describe_tree, names, odd_tree};

#[test]
fn files_are_added_and_replaced_while_a_reader_keeps_what_it_opened() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let all = text(1, 600_000);
    let (first, second) = all.split_at(400_000);
    let path = at.join("a.vfa");
    write_files(at, &[("first", first), ("changed", b"old"), ("second", second), ("twin", first)]);
    run(at, &["pack", "--append", "-o", "a.vfa", "first", "changed"], 0);
    let reader = Archive::open(&path).unwrap();
    write_files(at, &[("changed", b"new")]);
    run(at, &["pack", "--append", "-o", "a.vfa", "changed", "second"], 0);
    assert_eq!((read(&reader, "changed"), names(&reader).len()), (b"old".to_vec(), 2));

    let before = Archive::open(&path).unwrap().info().unwrap();
    run(at, &["pack", "--append", "-o", "a.vfa", "twin"], 0);
    let archive = Archive::open(&path).unwrap();
    assert!(
        ["first", "second", "twin", "changed"].map(|name| read(&archive, name))
            == [first, second, first, b"new"]
    );
    assert_eq!((before.dictionaries, before.blocks), (1, archive.block_count()));

    let other = text(2, 1_500_000).to_ascii_uppercase();
    write_files(at, &[("other", &other)]);
    run(at, &["pack", "--append", "-o", "a.vfa", "other"], 0);
    let archive = Archive::open(&path).unwrap();
    assert!(archive.info().unwrap().dictionaries == 2 && read(&archive, "other") == other);
}

#[test]
fn earlier_entries_keep_all_their_metadata() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    odd_tree(&at.join("in"));
    run(at, &["pack", "-o", "a.vfa", "-C", "in", "."], 0);
    run(at, &["pack", "--append", "-o", "a.vfa", "-C", "in", "empty"], 0);
    assert_eq!(describe_archive(&at.join("a.vfa")), describe_tree(&at.join("in")));
}

#[test]
fn an_append_that_is_killed_or_fills_the_disk_at_any_point_loses_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let old = text(1, 3000);
    let new = noise(2, 6000);
    let path = at.join("a.vfa");
    write_files(at, &[("old", &old), ("new", &new)]);
    run(at, &["pack", "-o", "a.vfa", "old"], 0);
    let original = fs::read(&path).unwrap();
    // A file size limit kills the writer at that exact byte. With the signal ignored, the write fails as on a
    // full disk.
    for trap in ["", "trap '' XFSZ;"] {
        fs::write(&path, &original).unwrap();
        let stopped = (original.len() / 512..).take_while(|limit| {
            let script =
                format!("ulimit -c 0; ulimit -f {limit}; {trap} exec \"$0\" pack --append -o a.vfa new");
            let mut shell = Command::new("sh");
            let output =
                shell.current_dir(at).args(["-c", &script, env!("CARGO_BIN_EXE_vfar")]).output().unwrap();
            let archive = Archive::open(&path).unwrap();
            assert!(read(&archive, "old") == old);
            assert_eq!(archive.stat("new").is_ok(), output.status.success());
            if !output.status.success() && trap.is_empty() {
                assert_eq!(output.status.signal(), Some(libc::SIGXFSZ));
            } else if !output.status.success() {
                assert!(output.status.code() == Some(2) && stderr(&output).starts_with("vfar: a.vfa: "));
                assert_eq!(path.metadata().unwrap().len(), original.len() as u64);
            }
            !output.status.success()
        });
        assert!(stopped.count() > 5);
        assert!(read(&Archive::open(&path).unwrap(), "new") == new);
    }
}

#[test]
fn a_second_append_is_refused_until_the_first_has_ended() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("old", b"old"), ("new", b"new")]);
    run(at, &["pack", "-o", "a.vfa", "old"], 0);
    let start = || {
        let args =
            ["pack", "--append", "-o", "a.vfa", "--shared-share", "0", "--memory", "64M", "--name", "s", "-"];
        let mut child = vfar(at).args(args).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.as_mut().unwrap().write_all(&noise(1, 4 << 20)).unwrap();
        child
    };
    let mut first = start();
    let said = stderr(&run(at, &["pack", "--append", "-o", "a.vfa", "new"], 2));
    assert_eq!(said, "vfar: a.vfa: another vfar is writing to it\n");
    assert!(at.join("a.vfa").metadata().unwrap().len() > 1 << 20);
    assert_eq!(run(at, &["ls", "a.vfa"], 0).stdout, b"old\n");
    first.kill().unwrap();
    first.wait().unwrap();
    run(at, &["pack", "--append", "-o", "a.vfa", "new"], 0);
    assert_eq!(run(at, &["cat", "a.vfa", "old", "new"], 0).stdout, b"oldnew");
    assert!(at.join("a.vfa").metadata().unwrap().len() < 1 << 16);

    let overtaken = start();
    run(at, &["pack", "-o", "b.vfa", "new"], 0);
    fs::rename(at.join("b.vfa"), at.join("a.vfa")).unwrap();
    let output = overtaken.wait_with_output().unwrap();
    assert!(output.status.code() == Some(2) && stderr(&output).contains("replaced"), "{}", stderr(&output));
}

#[test]
fn appending_to_a_truncated_archive_or_another_file_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("notes", b"my only copy")]);
    let archive = run(at, &["pack", "-o", "-", "notes"], 0).stdout;
    for bytes in [b"my only copy", &archive[..archive.len() - 1]] {
        write_files(at, &[("target", bytes)]);
        run(at, &["pack", "--append", "-o", "target", "notes"], 3);
        assert_eq!(fs::read(at.join("target")).unwrap(), bytes);
    }
}

#[test]
fn an_append_reports_how_many_files_it_added_replaced_and_found_unchanged() {
    let directory = tempfile::tempdir().unwrap();
    let append = |script: &str, counts: &str| {
        let said = shell(directory.path(), &format!("{script}; vfar pack --append -o a.vfa d"), 0);
        assert!(said.starts_with(&format!("vfar: added {counts} unchanged; ")), "{script}: {said}");
    };
    append(
        "mkdir d; echo 1 >d/a; echo 2 >d/b; : >d/empty; ln -s a d/link",
        "3 files, replaced 0 and found 0",
    );
    append("touch -d 2001-02-03 d/a", "0 files, replaced 0 and found 3");
    append("echo 3 >d/a; echo 2 >d/c; ln d/b d/hard", "2 files, replaced 1 and found 2");
    append("rm d/c; ln -s b d/c", "0 files, replaced 1 and found 4");
    // After a merge, `d/b` and `twin` have the same contents in two places.
    let script = "echo 2 >twin; vfar pack -qo b.vfa twin; vfar merge -qf -o a.vfa a.vfa b.vfa
                  vfar pack --append -o a.vfa twin d/b";
    assert!(shell(directory.path(), script, 0).contains("replaced 0 and found 2 unchanged"));

    let mut writer = Writer::append(directory.path().join("a.vfa"), &Default::default()).unwrap();
    for (path, contents) in [("x", "1"), ("y", "1"), ("z", "1"), ("d/a", "4"), ("d/b", "4"), ("twin", "2\n")]
    {
        writer.add_file(path, &Metadata::new(Kind::File), contents.as_bytes()).unwrap();
    }
    let summary = writer.finish().unwrap();
    assert_eq!((summary.files, summary.added, summary.replaced, summary.unchanged), (6, 3, 2, 1));
}

#[test]
fn remove_counts_each_entry_below_a_directory_once() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("d/e/1", b"1"), ("d/e/2", b"2"), ("d/3", b"3"), ("kept", b"4")]);
    for globs in ["d", "d/e/1 d/e d", "'d*'", "d d/3"] {
        let said = shell(at, &format!("vfar pack -qf -o a.vfa d kept; vfar remove a.vfa {globs}"), 0);
        assert!(said.contains("removed 5 entries"), "{globs}: {said}");
    }
    run(at, &["pack", "-f", "-o", "a.vfa", "d"], 0);
    let mut writer = Writer::append(at.join("a.vfa"), &Default::default()).unwrap();
    assert_eq!(writer.remove(&["d/e"]).unwrap(), 3);
}
