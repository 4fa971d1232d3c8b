//! An append stores only the text that the archive does not hold yet, and never refers to damaged text.

use std::fs;
use std::path::Path;

use tempfile::tempdir;
use vfar::{Archive, PackOptions, Restore};

use super::append;
use crate::common::{noise, read, shell, text, write_files};
use crate::damage::{BLOCK, SHARD, blocks_of, frames};
use crate::guarantees::files_of;

/// More than the journal, the index and the padding that a small append writes.
const OVERHEAD: u64 = 16 << 10;

#[track_caller]
fn assert_holds(path: &Path, name: &str, contents: &[u8]) {
    assert!(read(&Archive::open(path).unwrap(), name) == contents, "{name}");
}

#[test]
fn a_file_is_found_however_many_others_share_its_start() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let path = at.join("a.vfa");
    // Under this bound, a file of more than 2 MiB is too long to be hashed before it is stored.
    let mut options = blocks_of(1 << 16);
    options.memory = Some(64 << 20);
    let header = noise(99, 300_000);
    let file = |n: u64| [&header[..], &noise(n, 1_900_000 + n as usize % 2)].concat();
    let files: Vec<_> = (0..24).map(|n| (format!("old/{n:02}"), file(n))).collect();
    let mut listed: Vec<_> = files.iter().map(|(name, bytes)| (&name[..], &bytes[..])).collect();
    // The hash of this file has the same key as the start of all the others.
    listed.push(("old/header", &header[..4096]));
    append(&path, &listed, &options);

    for n in [0, 11, 22, 23] {
        let growth = append(&path, &[("streamed", &file(n))], &options);
        assert!(growth < OVERHEAD, "file {n} took {growth} bytes");
        assert_holds(&path, "streamed", &file(n));
        let grown = [file(n), noise(100 + n, 30_000)].concat();
        let growth = append(&path, &[(&format!("grown/{n}"), &grown)], &options);
        assert!(growth < 30_000 + OVERHEAD, "file {n} took {growth} bytes when it had grown");
        assert_holds(&path, &format!("grown/{n}"), &grown);
    }
    let blocks = Archive::open(&path).unwrap().block_count();
    write_files(at, &[("on-disk", &file(20)), ("header", &header[..4096])]);
    shell(at, "vfar pack -o a.vfa --append --memory 64M on-disk header; vfar verify a.vfa", 0);
    assert_eq!(Archive::open(&path).unwrap().block_count(), blocks);
    assert_holds(&path, "on-disk", &file(20));
}

#[test]
fn a_log_that_loses_its_first_lines_costs_only_what_is_new_after_any_number_of_appends() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let options = blocks_of(1 << 16);
    let history = noise(1, 3_000_000);
    let mut window = 0..600_000;
    append(&path, &[("log", &history[window.clone()])], &options);
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        let added = [0, 70, 3000, 90_000][round % 4];
        window = window.start + rng.usize(1..45_000)..window.end + added;
        let growth = append(&path, &[("log", &history[window.clone()])], &options);
        assert!(growth < added as u64 + OVERHEAD, "round {round} added {added} bytes and took {growth}");
        assert_holds(&path, "log", &history[window.clone()]);
        if round == 40 {
            vfar::compact(&path, &options).unwrap();
        }
    }
    assert!(window.start > 600_000, "none of the first version is left");
    vfar::compact(&path, &options).unwrap();
    assert!(path.metadata().unwrap().len() < window.len() as u64 + 2 * OVERHEAD);
    assert_holds(&path, "log", &history[window]);
    Restore::open(&path).unwrap().verify().unwrap();
}

#[test]
fn a_long_log_is_found_again_after_a_kept_header_a_hole_or_the_loss_of_most_lines() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let path = at.join("a.vfa");
    let log = [text(1, 5_000_000), vec![0; 300_000], text(2, 5_000_000)].concat();
    let versions = [
        [&log[..100], &log[70_001..], b"one more\n"].concat(),
        [b"truncated\n", &log[1_000_003..]].concat(),
        log[log.len() - 200_000..].to_vec(),
    ];
    for command in
        ["vfar pack -l 1 -o a.vfa --append log", "cat log | vfar pack -o a.vfa --append --name log -"]
    {
        write_files(at, &[("log", &log)]);
        shell(at, "vfar pack -f -l 1 -o a.vfa log", 0);
        for version in &versions {
            let before = path.metadata().unwrap().len();
            write_files(at, &[("log", version)]);
            shell(at, command, 0);
            let growth = path.metadata().unwrap().len() - before;
            assert!(growth < 2 * OVERHEAD, "{command}: {} bytes took {growth}", version.len());
            assert_holds(&path, "log", version);
        }
    }
}

/// Returns an archive of the files `1` and `2`, each with a base and a layer of its own, and their contents.
fn archive_with_four_dictionaries(at: &Path) -> (Vec<u8>, [Vec<u8>; 2]) {
    let files = [text(1, 300_000), text(2, 300_000)];
    write_files(at, &[("1", &files[0]), ("2", &files[1])]);
    write_files(at, &[("1.sample", &text(3, 70_000)), ("2.sample", &text(4, 70_000))]);
    let script = "for n in 1 2; do
            vfar pack -l 2 -o $n.dict $n.sample; vfar pack -l 2 --block-size 8k --index --dict $n.dict -o $n.vfa $n
        done; vfar merge -o a.vfa 1.vfa 2.vfa";
    shell(at, script, 0);
    let info = Archive::open(at.join("a.vfa")).unwrap().info().unwrap();
    assert_eq!((info.dictionaries, info.layers), (2, 2));
    (fs::read(at.join("a.vfa")).unwrap(), files)
}

#[test]
fn no_damaged_dictionary_stops_an_append_or_a_removal_or_spoils_new_text() {
    let directory = tempdir().unwrap();
    let at = directory.path();
    let path = at.join("a.vfa");
    let (sound, files) = archive_with_four_dictionaries(at);
    for number in 1..=4u32 {
        let mut damaged = sound.clone();
        for shard in frames(&sound, SHARD) {
            if sound[shard.start + 17..].starts_with(&number.to_le_bytes()) {
                damaged[shard].fill(0);
            }
        }
        let (lost, intact) = if number <= 2 { (0, 1) } else { (1, 0) };
        let name = ["1", "2"][lost];
        fs::write(&path, &damaged).unwrap();
        shell(at, &format!("vfar cat a.vfa {name} >/dev/null"), 3);
        shell(at, &format!("vfar remove a.vfa {name}; vfar compact a.vfa; vfar verify a.vfa"), 0);
        assert!(files_of(&path).into_values().eq([files[intact].clone()]));

        let file = &files[lost];
        let grown = [file, &b"one more\n"[..]].concat();
        let cases =
            [(name, &file[..]), ("copy", file), (name, &grown), ("rotated", &grown), (name, &file[999..])];
        for (new_name, contents) in cases {
            for option in [String::new(), format!("--dict {name}.dict")] {
                fs::write(&path, &damaged).unwrap();
                write_files(at, &[("new", contents)]);
                shell(at, &format!("vfar pack -l 2 -o a.vfa --append {option} --name {new_name} - <new"), 0);
                assert_holds(&path, new_name, contents);
            }
        }
    }
}

#[test]
fn only_the_damaged_part_of_a_log_is_stored_again() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let options = PackOptions::default();
    let log = noise(1, 1_000_000);
    append(&path, &[("log", &log[..990_000])], &options);
    // The second version consists of back-references to the block that is about to be damaged.
    append(&path, &[("log", &log[..995_000])], &options);
    let mut bytes = fs::read(&path).unwrap();
    let block = frames(&bytes, BLOCK).remove(3);
    bytes[block.end - 1] ^= 1;
    fs::write(&path, &bytes).unwrap();
    let growth = append(&path, &[("log", &log)], &options);
    assert!((65_536..100_000).contains(&growth), "{growth}");
    assert_holds(&path, "log", &log);
    vfar::compact(&path, &options).unwrap();
    Restore::open(&path).unwrap().verify().unwrap();
}
