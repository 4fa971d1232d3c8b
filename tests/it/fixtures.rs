//! The committed archives of tests/fixtures, which every release must read.

use std::collections::HashMap;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use vfar::{Archive, Entry, Kind};

use crate::common::{read, run, stderr};
use crate::trees::{piped, through_pipe};

pub fn directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// The paths of the valid fixtures, each of which has a `.list` file with its expected contents.
pub fn good() -> Vec<PathBuf> {
    let lists = fs::read_dir(directory()).unwrap().map(|entry| entry.unwrap().path());
    let archives: Vec<_> = lists
        .filter(|path| path.extension() == Some("list".as_ref()))
        .map(|list| list.with_extension("vfa"))
        .collect();
    assert!(!archives.is_empty());
    archives
}

fn files(archive: &Archive) -> impl Iterator<Item = (PathBuf, Entry)> {
    archive.walk().map(Result::unwrap).filter(|(_, entry)| entry.kind() == Kind::File)
}

fn quote(bytes: &[u8]) -> String {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.-~/".contains(byte);
    bytes
        .iter()
        .map(|byte| if plain(byte) { char::from(*byte).into() } else { format!("%{byte:02X}") })
        .collect()
}

/// Lists an archive in the format of the `.list` files, which spec/testing.md describes.
fn listing(archive: &Archive) -> Result<String, std::fmt::Error> {
    let mut entries: Vec<_> = archive.walk().map(Result::unwrap).collect();
    entries.sort_by(|a, b| a.0.as_os_str().cmp(b.0.as_os_str()));
    entries.insert(0, (".".into(), archive.stat("").unwrap()));
    let mut out = String::new();
    let mut first_links = HashMap::new();
    for (path, entry) in entries {
        let name = quote(path.as_os_str().as_bytes());
        let meta = entry.metadata();
        let device = || format!(" device={},{}", meta.device.0, meta.device.1);
        let (kind, detail) = match entry.kind() {
            Kind::File => {
                ("file", format!(" size={} blake3={}", entry.size(), blake3::hash(&read(archive, path))))
            }
            Kind::Directory => ("folder", String::new()),
            Kind::Symlink => ("symlink", format!(" target={}", quote(&meta.target))),
            Kind::Fifo => ("fifo", String::new()),
            Kind::CharDevice => ("char", device()),
            Kind::BlockDevice => ("block", device()),
            Kind::Socket => ("socket", String::new()),
            kind => panic!("no fixture holds a {kind:?}"),
        };
        write!(out, "{name} {kind} {:04o} {}:{}", meta.mode, meta.uid, meta.gid)?;
        write!(out, " {}+{}ns{detail}", meta.mtime.seconds, meta.mtime.nanos)?;
        match first_links.entry(entry.inode()).or_insert(name.clone()) {
            first if *first == name => {}
            first => write!(out, " link={first}")?,
        }
        for (name, value) in &meta.xattrs {
            write!(out, " xattr:{}={}", quote(name), quote(value))?;
        }
        out.push('\n');
    }
    Ok(out)
}

#[test]
fn every_good_fixture_gives_its_listing_and_hashes() {
    for path in good() {
        let wanted = fs::read_to_string(path.with_extension("list")).unwrap();
        assert_eq!(listing(&Archive::open(&path).unwrap()).unwrap(), wanted, "{path:?}");
    }
}

#[test]
fn ranges_and_lines_of_every_good_fixture_agree_with_its_whole_files() {
    let mut rng = fastrand::Rng::with_seed(1);
    for path in good() {
        let archive = Archive::open(&path).unwrap();
        for (name, _) in files(&archive).filter(|(_, entry)| entry.size() > 0) {
            let whole = read(&archive, &name);
            let lines: Vec<_> =
                whole.strip_suffix(b"\n").unwrap_or(&whole).split(|&byte| byte == b'\n').collect();
            for _ in 0..4 {
                // Reopen the archive, so that no read finds its block already decoded.
                let fresh = Archive::open(&path).unwrap();
                let at = rng.usize(..whole.len());
                let mut piece = [0; 100];
                let len = fresh.read_at(&fresh.stat(&name).unwrap(), &mut piece, at as u64).unwrap();
                assert_eq!(piece[..len], whole[at..whole.len().min(at + 100)], "{path:?} {name:?} at {at}");
                let numbered = fresh.lines(&name).unwrap();
                let number = rng.usize(..lines.len());
                assert_eq!(numbered.len(), lines.len() as u64, "{path:?} {name:?}");
                assert!(
                    numbered.get(number as u64).unwrap() == lines[number],
                    "{path:?} {name:?} line {number}"
                );
            }
        }
    }
}

#[test]
fn every_good_fixture_verifies_and_extracts_from_a_pipe() {
    for path in good() {
        let out = tempfile::tempdir().unwrap();
        run(out.path(), &["verify".as_ref(), path.as_os_str()], 0);
        let bytes = fs::read(&path).unwrap();
        piped(out.path(), &["verify", "-"], &bytes, 0);
        let output = through_pipe(out.path(), &["extract", "-"], &bytes);
        // Creating devices needs privileges, and extended attributes need a file system that supports them.
        let needs_support = ["good-kinds.vfa", "good-xattrs.vfa"].iter().any(|name| path.ends_with(name));
        assert!(output.status.success() || needs_support, "{path:?}: {}", stderr(&output));
        let archive = Archive::open(&path).unwrap();
        for (name, _) in files(&archive) {
            assert!(fs::read(out.path().join(&name)).unwrap() == read(&archive, &name), "{path:?} {name:?}");
        }
    }
}

#[test]
fn look_finds_a_line_through_the_committed_key_index() {
    // Damage the first block. Without the key index, the search would read the whole file and fail there.
    let mut bytes = fs::read(directory().join("good-keys.vfa")).unwrap();
    let at = tempfile::tempdir().unwrap();
    let first_block = memchr::memmem::find(&bytes, b"\xf5VF\xfa\x01").unwrap();
    bytes[first_block + 30] ^= 1;
    fs::write(at.path().join("a.vfa"), bytes).unwrap();
    let found = String::from_utf8(run(at.path(), &["look", "a.vfa", "sorted", "03500"], 0).stdout).unwrap();
    assert!(found.starts_with("03500 ") && found.lines().count() == 1, "{found}");
    run(at.path(), &["look", "a.vfa", "sorted", "00001"], 3);
}

#[test]
fn grep_finds_a_line_through_the_committed_search_index() {
    let output = run(&directory(), &["-v", "grep", "-F", "the needle", "good-v2-index.vfa", "c"], 0);
    assert_eq!(output.stdout, b"c:the needle\n");
    assert!(stderr(&output).contains("1 of 1 units of text may match"), "{}", stderr(&output));
    let output = run(&directory(), &["-v", "grep", "-F", "no such words as these", "good-v2-index.vfa"], 1);
    assert!(stderr(&output).contains("0 of 1 units of text may match"), "{}", stderr(&output));
    for (string, status, message) in
        [("and here is the needle", 0, "2 of 2"), ("no such words as these", 1, "0 of 2")]
    {
        let output =
            run(&directory(), &["-v", "grep", "-F", string, "good-v2-index-long-group.vfa", "b"], status);
        assert!(stderr(&output).contains(message), "{}", stderr(&output));
    }
}
