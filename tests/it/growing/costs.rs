//! An append writes and reads in proportion to what it adds.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::tempdir;
use vfar::{Archive, PackOptions, Restore};

use super::{append, append_many};
use crate::common::{noise, read, run, shell, stderr, text, write_files};
use crate::damage::blocks_of;
use crate::fixtures;
use crate::guarantees::files_of;
use crate::trees::describe_archive;

/// Returns how many bytes this thread has read from files so far.
fn bytes_read() -> u64 {
    let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
}

#[test]
fn appending_a_line_costs_little_after_many_files_and_appends() {
    let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempdir()).unwrap();
    let path = directory.path().join("a.vfa");
    let options = blocks_of(1 << 16);
    let names = append_many(&path, 20_000, &options);
    for n in 0..200 {
        let growth = append(&path, &[(&format!("{}/new{n}", n % 40), b"a line\n")], &options);
        assert!(growth < 16 << 10, "append {n} took {growth} bytes");
    }
    let before = bytes_read();
    let archive = Archive::open(&path).unwrap();
    assert_eq!(read(&archive, "3/new43"), b"a line\n");
    assert!(bytes_read() - before < 64 << 10);
    assert_eq!(archive.info().unwrap().files, 20_200);
    assert!(names.iter().step_by(97).all(|name| read(&archive, name) == name.as_bytes()));
    Restore::open(&path).unwrap().verify().unwrap();
}

#[test]
fn a_log_that_has_grown_or_been_rotated_costs_its_new_part() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let log = text(1, 2_040_000);
    let options = PackOptions::default();
    let whole = append(&path, &[("log", &log[..2_000_000])], &options);
    let grown = append(&path, &[("log", &log[..2_020_000])], &options);
    let rotated = append(&path, &[("log", b"fresh\n"), ("log.1", &log)], &options);
    assert!(grown.max(rotated) < whole / 20, "{grown} and {rotated} of {whole}");

    let mut edited = log.clone();
    edited[1_000_000] ^= 1;
    append(&path, &[("edited", &edited), ("cut", &log[..700_001])], &options);
    let files = files_of(&path);
    assert!(files["log.1"] == log && files["edited"] == edited && files["cut"] == log[..700_001]);
    Restore::open(&path).unwrap().verify().unwrap();
}

#[test]
fn files_from_a_tar_or_a_pipe_are_deduplicated_against_the_archive() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("long", &noise(1, 9 << 20)), ("short", &noise(2, 50_000))]);
    shell(at, "tar cf t.tar long short; vfar pack -o a.vfa --tar - <t.tar", 0);
    let before = at.join("a.vfa").metadata().unwrap().len();
    let script = "vfar pack -o a.vfa --append --tar t.tar; cat t.tar | vfar pack -o a.vfa --append --tar -
        cat long | vfar pack -o a.vfa --append --name other -; vfar cat a.vfa other | cmp - long";
    shell(at, script, 0);
    assert!(at.join("a.vfa").metadata().unwrap().len() - before < 40_000);
}

#[test]
fn appending_a_file_does_not_read_old_files_of_the_same_size() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let options = blocks_of(1 << 16);
    let shards: Vec<_> = (0..20).map(|n| (n.to_string(), noise(n, 100_000))).collect();
    append(&path, &shards.iter().map(|(name, bytes)| (&name[..], &bytes[..])).collect::<Vec<_>>(), &options);
    let before = bytes_read();
    append(&path, &[("new", &noise(99, 100_000))], &options);
    assert!(bytes_read() - before < 50_000);
}

#[test]
fn ls_shows_content_hashes_and_the_identity_changes_with_every_append() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let contents = text(1, 200_000);
    let json = |args: &[&str]| serde_json::from_slice::<serde_json::Value>(&run(at, args, 0).stdout).unwrap();
    write_files(at, &[("a", &contents), ("b", b"")]);
    let identities = ["pack -o a.vfa a", "pack -o a.vfa --append b", "remove a.vfa b"].map(|command| {
        shell(at, &format!("vfar {command}"), 0);
        json(&["info", "--json", "a.vfa"])["identity"].as_str().unwrap().to_owned()
    });
    assert!(identities[0] != identities[1] && identities[1] != identities[2] && identities[0].len() == 64);
    assert_eq!(json(&["ls", "--json", "a.vfa"])[0]["hash"], blake3::hash(&contents).to_hex()[..32]);
}

#[test]
fn appending_to_version_1_works_and_reports_the_new_format_version() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let path = directory.path().join("a.vfa");
    write_files(at, &[("added", b"added\n")]);
    let is_old = |path: &PathBuf| Archive::open(path).unwrap().info().unwrap().format_version == 1;
    let old: Vec<_> = fixtures::good().into_iter().filter(is_old).collect();
    assert!(old.len() > 10);
    for original in old {
        fs::write(&path, fs::read(&original).unwrap()).unwrap();
        let mut wanted = describe_archive(&path);
        let message = stderr(&run(at, &["pack", "-o", "a.vfa", "--append", "added"], 0));
        assert!(message.contains("a.vfa: raised from format version 1 to 2"), "{message}");
        wanted.insert("added".into(), describe_archive(&path)[Path::new("added")].clone());
        for command in ["verify a.vfa", "compact a.vfa", "verify - <a.vfa"] {
            assert!(!shell(at, &format!("vfar {command}"), 0).contains("raised"));
            assert_eq!(describe_archive(&path), wanted, "{original:?} after {command}");
        }
    }
}

#[test]
fn a_file_list_larger_than_the_memory_bound_can_be_packed() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let mut options = blocks_of(1 << 16);
    options.memory = Some(64 << 20);
    let names = append_many(&path, 120_000, &options);
    let archive = Archive::open(&path).unwrap();
    assert_eq!(archive.info().unwrap().files, 120_000);
    assert!(names.iter().step_by(61).all(|name| read(&archive, name) == name.as_bytes()));
    Restore::open(&path).unwrap().verify().unwrap();
}

#[test]
fn more_text_than_one_run_can_index_is_refused_before_any_is_packed() {
    let directory = tempdir().unwrap();
    let message =
        shell(directory.path(), "yes | head -c 1100M >f || true; vfar pack -o a.vfa --block-size 1 f", 2);
    assert!(message.contains("more text than one run can index"), "{message}");
    assert!(!directory.path().join("a.vfa").exists());
}

#[test]
fn compact_reads_no_more_when_the_order_of_names_is_not_that_of_the_text() {
    let directory = tempdir().unwrap();
    let options = blocks_of(1 << 16);
    // This many entries do not fit in the cache of index pages.
    let [in_order, scattered] = [1u32, 2_654_435_761].map(|factor| {
        let path = directory.path().join(format!("{factor}.vfa"));
        let names: Vec<String> = (0..250_000u32).map(|n| format!("{:08x}", n.wrapping_mul(factor))).collect();
        append(&path, &names.iter().map(|name| (&name[..], name.as_bytes())).collect::<Vec<_>>(), &options);
        let before = bytes_read();
        vfar::compact(&path, &options).unwrap();
        let total = bytes_read() - before;
        let archive = Archive::open(&path).unwrap();
        assert!(names.iter().step_by(997).all(|name| read(&archive, name) == name.as_bytes()));
        total
    });
    assert!(scattered < 2 * in_order, "{scattered} bytes against {in_order}");
}
