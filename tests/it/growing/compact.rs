//! `remove` and `compact`, including runs that are killed or fail.

use std::fs;

use tempfile::tempdir;
use vfar::{Archive, ErrorKind, PackOptions, Restore, Writer};

use super::append;
use crate::common::{noise, run, shell, stderr, text, vfar, write_files};
use crate::damage::{BLOCK, blocks_of, frames};
use crate::guarantees::files_of;
use crate::trees::{describe_archive, names, odd_tree};

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(bytes, part).is_some()
}

#[test]
fn remove_deletes_what_its_globs_match_and_reports_globs_that_match_nothing() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let path = directory.path().join("a.vfa");
    write_files(at, &[("in/d/x", b"x"), ("in/a.tmp", b"a"), ("in/[k]", b"name"), ("in/k", b"k")]);
    run(at, &["pack", "-o", "a.vfa", "-C", "in", "."], 0);
    let original = fs::read(&path).unwrap();
    assert!(stderr(&run(at, &["remove", "a.vfa", "missing"], 1)).contains("missing"));
    run(at, &["remove", "a.vfa", "."], 2);
    run(at, &["remove", "none.vfa", "k"], 2);
    assert!(fs::read(&path).unwrap() == original && !at.join("none.vfa").exists());

    run(at, &["remove", "a.vfa", "d", "*.tmp", "[k]", "missing"], 1);
    assert_eq!(names(&Archive::open(&path).unwrap()), ["k"]);
    shell(at, "cat a.vfa | vfar extract - -C out; [ $(ls out) = k ]", 0);
}

#[test]
fn after_compact_no_block_holds_removed_or_replaced_text_and_the_rest_is_unchanged() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let options = PackOptions::default();
    let log = text(1, 600_000);
    let secret = b"the secret is 0451\n";
    let tainted = [&log[..300_000], secret, &log[300_000..]].concat();
    append(
        &path,
        &[("a", b"first"), ("small", secret), ("log", &tainted), ("z", &noise(1, 99_000))],
        &options,
    );
    // The text on both sides of the secret is stored as back-references to the file that it replaces.
    append(&path, &[("log", &log)], &options);
    let mut writer = Writer::append(&path, &options).unwrap();
    assert_eq!(writer.remove(&["small", "z"]).unwrap(), 2);
    assert_eq!(writer.remove(&["z"]).unwrap(), 0);
    assert_eq!(writer.remove(&["y"]).unwrap_err().kind(), ErrorKind::NotFound);
    writer.finish().unwrap();
    let before = describe_archive(&path);

    vfar::compact(&path, &options).unwrap();
    let archive = Archive::open(&path).unwrap();
    let all: Vec<u8> =
        (0..archive.block_count()).flat_map(|block| archive.read_block(block).unwrap()).collect();
    // The targets of those back-references stay.
    assert!(all.len() <= 5 + 2 * log.len());
    assert!(!contains(&all, secret) && !contains(&fs::read(&path).unwrap(), b"small"));
    assert_eq!(describe_archive(&path), before);
    Restore::open(&path).unwrap().verify().unwrap();
}

#[test]
fn compact_copies_the_blocks_that_have_lost_nothing() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let all = text(1, 400_000);
    append(&path, &[("drop", &all[..10_000]), ("keep", &all[10_000..])], &blocks_of(8192));
    run(directory.path(), &["remove", "a.vfa", "drop"], 0);
    let old = fs::read(&path).unwrap();
    run(directory.path(), &["compact", "a.vfa"], 0);
    let new = fs::read(&path).unwrap();
    let is_copied = |frame: &std::ops::Range<usize>| contains(&new, &old[frame.start + 30..frame.end]);
    assert_eq!(frames(&old, BLOCK).iter().filter(|frame| !is_copied(frame)).count(), 2);
}

#[test]
fn compact_keeps_all_metadata_and_the_archives_own_mode() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    odd_tree(&at.join("in"));
    shell(at, "vfar pack -o a.vfa -C in .; vfar pack -o a.vfa --append -C in .; chmod 600 a.vfa", 0);
    let before = describe_archive(&at.join("a.vfa"));
    shell(at, "ln -s a.vfa link; vfar compact link; [ -L link ]; [ $(stat -c %a a.vfa) = 600 ]", 0);
    assert_eq!(describe_archive(&at.join("a.vfa")), before);
}

#[test]
fn a_kill_or_a_full_disk_at_any_point_leaves_the_archive_unchanged() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let path = directory.path().join("a.vfa");
    append(&path, &[("drop", &noise(1, 3000)), ("keep", &noise(2, 5000))], &blocks_of(1024));
    let original = fs::read(&path).unwrap();
    let both = files_of(&path);
    // A file size limit kills the writer at exactly that byte. With the signal ignored, it acts as a full
    // disk.
    for (command, first_limit) in [("remove a.vfa drop", original.len() / 512), ("compact a.vfa", 0)] {
        for trap in ["", "trap '' XFSZ;"] {
            fs::write(&path, &original).unwrap();
            let fails = |limit: &usize| {
                let script = format!("ulimit -c 0; ulimit -f {limit}; {trap} exec \"$0\" {command}");
                let mut shell = std::process::Command::new("sh");
                shell.current_dir(at).args(["-c", &script]).arg(vfar(at).get_program());
                let has_failed = !shell.output().unwrap().status.success();
                assert!(!has_failed || files_of(&path) == both, "{script}");
                run(at, &["verify", "a.vfa"], 0);
                has_failed
            };
            assert!((first_limit..).take_while(fails).count() > 5);
            assert!(files_of(&path)["keep"] == both["keep"]);
        }
    }
}

#[test]
fn compact_fails_if_live_text_is_damaged() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    append(&path, &[("keep", &noise(1, 9000))], &blocks_of(1024));
    let mut bytes = fs::read(&path).unwrap();
    let block = frames(&bytes, BLOCK).remove(3);
    bytes[block.end - 1] ^= 1;
    fs::write(&path, &bytes).unwrap();
    run(directory.path(), &["compact", "a.vfa"], 3);
    assert!(fs::read(&path).unwrap() == bytes && fs::read_dir(directory.path()).unwrap().count() == 1);
}
