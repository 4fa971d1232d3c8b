//! The library's ways to open an archive and to read its files, and `vfar cat`.

use std::io::{self, BufRead, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use vfar::{Archive, ErrorKind, OpenOptions, PackOptions, ReadAt};

use crate::common::{open_bytes, pack_bytes, read, run, stderr, text};

fn pack(files: &[(&str, &[u8])]) -> Vec<u8> {
    pack_bytes(files, &PackOptions::default())
}

struct Counted {
    bytes: Vec<u8>,
    bytes_read: Arc<AtomicU64>,
}

impl ReadAt for Counted {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.bytes_read.fetch_add(buffer.len() as u64, Relaxed);
        self.bytes.get(offset as usize..).unwrap_or_default().read_exact(buffer)
    }
}

#[test]
fn a_custom_source_is_read_only_where_it_is_needed() {
    let contents = text(1, 3_000_000);
    let bytes = pack(&[("f", &contents)]);
    let len = bytes.len() as u64;
    let bytes_read = Arc::new(AtomicU64::new(0));
    let source = Counted { bytes, bytes_read: Arc::clone(&bytes_read) };
    let archive = OpenOptions::new().cache_size(8 << 20).open_source(source, "custom").unwrap();
    let mut page = [0; 100];
    archive.read_at(&archive.stat("f").unwrap(), &mut page, 1_000_000).unwrap();
    assert_eq!(page, contents[1_000_000..][..100]);
    assert!(bytes_read.load(Relaxed) < len / 3);
    assert!(read(&archive, "f") == contents);
}

#[test]
fn bytes_that_are_cut_short_or_no_archive_give_an_error_with_their_name() {
    let bytes = pack(&[("f", b"text")]);
    assert_eq!(read(&Archive::from_bytes(bytes.clone(), "whole").unwrap(), "f"), b"text");
    for len in 0..bytes.len() {
        let error = Archive::from_bytes(bytes[..len].to_vec(), "cut").unwrap_err();
        assert!(error.to_string().starts_with("cut: ") && error.kind() != ErrorKind::Io, "{error}");
    }
}

#[test]
fn an_entry_stays_valid_when_the_cache_is_resized_but_not_in_another_archive() {
    let bytes = pack(&[("d/f", b"text")]);
    let archive = open_bytes(bytes.clone());
    let resized = archive.with_dictionary_memory(1 << 20);
    let mut buffer = [0; 4];
    for (finder, reader) in [(&archive, &resized), (&resized, &archive)] {
        assert_eq!(reader.read_at(&finder.stat("d/f").unwrap(), &mut buffer, 0).unwrap(), 4);
        assert_eq!(reader.read_dir(&finder.stat("d").unwrap()).unwrap().count(), 1);
    }
    let error = open_bytes(bytes).read_at(&archive.stat("d/f").unwrap(), &mut buffer, 0).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[test]
fn the_line_iterator_agrees_with_indexing_and_with_bufread() {
    let long = [&text(2, 300_000)[..], &[b'x'; 200_000], b"\n\r\n\nlast"].concat();
    let files: [(&str, &[u8]); 4] = [("empty", b""), ("long", &long), ("newline", b"\n"), ("one", b"a\n")];
    let archive = open_bytes(pack(&files));
    for (name, _) in files {
        let lines = archive.lines(name).unwrap();
        let expected: Vec<_> = (0..lines.len()).map(|number| lines.get(number).unwrap()).collect();
        assert!(lines.iter().map(Result::unwrap).eq(expected.iter().cloned()), "{name}");
        assert!(
            lines.iter().skip(3).step_by(7).map(Result::unwrap).eq(expected
                .iter()
                .skip(3)
                .step_by(7)
                .cloned())
        );
        assert!(archive.open_file(name).unwrap().split(b'\n').map(Result::unwrap).eq(expected), "{name}");
    }
}

#[test]
fn a_file_delivers_everything_before_damage_and_then_fails() {
    let contents = text(3, 2_000_000);
    let mut bytes = pack(&[("f", &contents)]);
    let middle = bytes.len() * 2 / 3;
    bytes[middle] ^= 1;
    let archive = open_bytes(bytes);
    let mut intact = Vec::new();
    let error = archive.open_file("f").unwrap().read_to_end(&mut intact).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    assert!(intact.len() > 500_000 && contents.starts_with(&intact));
    assert!(archive.read_at(&archive.stat("f").unwrap(), &mut [0], intact.len() as u64).is_err());
}

#[test]
fn cat_takes_a_glob_unless_a_file_has_that_name() {
    let directory = tempfile::tempdir().unwrap();
    let files: [(&str, &[u8]); 4] =
        [("d/b.jsonl", b"2\n"), ("a.jsonl", b"1\n"), ("a[1].txt", b"name\n"), ("a1.txt", b"glob\n")];
    std::fs::write(directory.path().join("a.vfa"), pack(&files)).unwrap();
    let cat = |pattern, status| run(directory.path(), &["cat", "a.vfa", pattern], status);
    assert_eq!(cat("*.jsonl", 0).stdout, b"1\n2\n");
    assert_eq!(cat("a[1].txt", 0).stdout, b"name\n");
    assert!(stderr(&cat("*.csv", 2)).contains("*.csv: no file has this name or matches it as a glob"));
}

#[test]
fn cat_opens_each_block_only_a_few_times_whatever_the_order_of_its_files() {
    let directory = tempfile::tempdir().unwrap();
    let contents = text(4, 3_000_000);
    let mut names: Vec<String> = (0..1000).map(|number| format!("{number:04}")).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut names);
    let mut files: Vec<_> = names.iter().map(String::as_str).zip(contents.chunks(3000)).collect();
    let bytes = pack(&files);
    std::fs::write(directory.path().join("a.vfa"), &bytes).unwrap();
    let blocks = open_bytes(bytes).block_count();
    files.sort_unstable();
    let expected: Vec<u8> = files.iter().flat_map(|file| file.1).copied().collect();
    for arguments in [vec!["*"], files.iter().map(|file| file.0).collect()] {
        let output = run(directory.path(), &[&["-vv", "cat", "a.vfa"], &arguments[..]].concat(), 0);
        assert!(output.stdout == expected);
        let log = stderr(&output);
        let count = log.split_once("blocks opened: ").and_then(|(_, rest)| rest.split_once(';'));
        assert!(count.expect(&log).0.parse::<u64>().unwrap() <= 2 * blocks, "{blocks} blocks: {log}");
    }
}

#[test]
fn an_error_gives_the_path_of_its_entry_or_else_of_the_archive() {
    let mut bytes = pack(&[("d/f", &text(5, 500_000))]);
    let error = Archive::from_bytes(bytes[..100].to_vec(), "cut.vfa").unwrap_err();
    assert_eq!(error.path(), Some("cut.vfa".as_ref()));
    let middle = bytes.len() * 2 / 3;
    bytes[middle] ^= 1;
    let archive = open_bytes(bytes);
    assert_eq!(archive.stat("d/missing").unwrap_err().path(), Some("d/missing".as_ref()));
    let error = archive.read_at(&archive.stat("d/f").unwrap(), &mut vec![0; 500_000], 0).unwrap_err();
    assert_eq!((error.kind(), error.path()), (ErrorKind::Damaged, Some("d/f".as_ref())));
    assert!(std::error::Error::source(&error).is_none());
}

/// Released programs may rely on these, so losing one must fail to compile.
const _: () = {
    const fn is_shareable<T: Send + Sync + Clone + Unpin>() {}
    const fn survives_a_panic<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    is_shareable::<(Archive, vfar::Entry, vfar::File, vfar::Lines, vfar::Error)>();
    survives_a_panic::<vfar::Error>();
};
