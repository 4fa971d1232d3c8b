//! Tests of `--decompress` and `--files-from`.

use std::fs;

use vfar::Archive;

use crate::common::{read, run, stderr, text, write_files};
use crate::trees::{COMPRESSORS, names, piped};

#[test]
fn compressed_files_are_decompressed_on_request_and_otherwise_give_one_notice() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let contents = text(1, 9000);
    for (suffix, compress) in COMPRESSORS {
        let two_members = [compress(&contents[..100]), compress(&contents[100..])].concat();
        write_files(at, &[(&format!("in/{suffix}.jsonl.{suffix}"), &two_members)]);
    }
    let gzip = fs::read(at.join("in/gz.jsonl.gz")).unwrap();
    write_files(at, &[("in/false.gz", b"plain"), ("in/unnamed", &gzip)]);
    fs::hard_link(at.join("in/gz.jsonl.gz"), at.join("in/link.gz")).unwrap();

    let said = stderr(&run(at, &["pack", "-o", "as-is", "-C", "in", "."], 0));
    assert_eq!(said.matches("already compressed").count(), 1, "{said}");
    assert!(run(at, &["cat", "as-is", "gz.jsonl.gz"], 0).stdout == gzip);

    let said = stderr(&run(at, &["pack", "-q", "--decompress", "-o", "a", "-C", "in", "."], 0));
    assert!(said.lines().count() == 2 && said.contains("false.gz: ") && said.contains("unnamed: "), "{said}");
    let archive = Archive::open(at.join("a")).unwrap();
    assert_eq!(
        names(&archive),
        ["bz2.jsonl", "false.gz", "gz.jsonl", "link", "unnamed", "xz.jsonl", "zst.jsonl"]
    );
    for name in ["bz2.jsonl", "gz.jsonl", "link", "xz.jsonl", "zst.jsonl"] {
        assert!(read(&archive, name) == contents, "{name}");
    }
    assert!(read(&archive, "unnamed") == gzip && archive.stat("link").unwrap().links() == 2);

    piped(at, &["pack", "--decompress", "-o", "b", "--name", "s.gz", "-"], &gzip, 0);
    assert!(run(at, &["cat", "b", "s"], 0).stdout == contents);
}

#[test]
fn decompressing_never_replaces_another_input_or_keeps_half_a_file() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let [(_, gzip), (_, zstd), ..] = COMPRESSORS;
    let whole = gzip(&text(1, 9000));
    write_files(at, &[("a.gz", &gzip(b"1")), ("a", b"2"), ("b.gz", &gzip(b"3")), ("b.zst", &zstd(b"4"))]);
    write_files(at, &[("cut.gz", &whole[..whole.len() - 1])]);
    let args = ["pack", "-q", "--decompress", "-o", "out", "a.gz", "a", "b.gz", "b.zst", "cut.gz"];
    let said = stderr(&run(at, &args, 4));
    assert!(said.lines().count() == 3 && said.contains("cut.gz: the gzip data is cut short"), "{said}");
    let archive = Archive::open(at.join("out")).unwrap();
    assert_eq!(names(&archive), ["a", "a.gz", "b", "b.zst"]);
    assert_eq!([read(&archive, "a"), read(&archive, "b")], [b"2", b"3"]);
}

#[test]
fn a_zstd_window_over_the_memory_limit_is_refused_until_the_limit_is_raised() {
    let directory = tempfile::tempdir().unwrap();
    // A zstd frame with a window of 2^28 bytes, and one uncompressed block.
    write_files(directory.path(), &[("long.zst", b"\x28\xb5\x2f\xfd\x00\x90\x11\x00\x00hi")]);
    let args = ["pack", "-f", "--decompress", "-o", "a", "long.zst", "--memory", "1G"];
    assert!(stderr(&run(directory.path(), &args[..6], 4)).contains("raise --memory"));
    run(directory.path(), &args, 0);
    assert_eq!(run(directory.path(), &["cat", "a", "long"], 0).stdout, b"hi");
}

#[test]
fn the_dictionary_is_trained_on_decompressed_text() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let contents = text(1, 300_000);
    write_files(at, &[("a", &contents), ("a.gz", &COMPRESSORS[0].1(&contents))]);
    run(at, &["train", "-o", "plain", "a"], 0);
    run(at, &["train", "-o", "unzipped", "--decompress", "a.gz"], 0);
    piped(at, &["train", "-o", "stream", "-"], &contents, 0);
    let bytes = |name| fs::read(at.join(name)).unwrap();
    assert!(bytes("unzipped") == bytes("plain") && bytes("stream") == bytes("plain"));
}

#[test]
fn lists_may_have_any_line_ending_a_byte_order_mark_or_quotes() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(
        &at.join("in"),
        &[("a b", b"\xef\xbb\xbf1\r\n"), ("é ", b"2"), ("-", b"3"), ("unlisted", b"")],
    );
    let utf16: Vec<u8> = "\u{feff}a b\r\né \r\n-\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let lists =
        ["a b\né \n-", "\u{feff}a b\r\n\r\né \r\n \r\n-\r\n", "a b\ré \r-\r", " \"a b\"\t\né \n./-\n"];
    for list in lists.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        fs::write(at.join("list"), list).unwrap();
        run(at, &["pack", "-f", "-o", "a", "-C", "in", "--files-from", "list"], 0);
        let archive = Archive::open(at.join("a")).unwrap();
        assert_eq!(names(&archive), ["-", "a b", "é "]);
        assert_eq!(read(&archive, "a b"), b"\xef\xbb\xbf1\r\n");
    }
    write_files(at, &[("new\nline\r", b"")]);
    let args = ["pack", "-f", "-o", "a", "--files-from", "-", "-0"];
    assert!(stderr(&piped(at, &args[..6], b"new\nline\r\0", 2)).contains("give -0"));
    assert!(stderr(&piped(at, &args, b"new\nline\r\0\0missing\0", 4)).contains("missing"));
    assert_eq!(names(&Archive::open(at.join("a")).unwrap()), ["new\nline\r"]);
}

#[test]
fn a_list_from_find_packs_each_file_once() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("in/d/a", b"a"), ("in/b", b"b")]);
    let said = piped(at, &["pack", "-o", "listed", "-C", "in", "-T", "-"], b".\n./d\n./d/a\n./b\n.\n", 0);
    assert!(stderr(&said).contains("packed 2 files"), "{}", stderr(&said));
    run(at, &["pack", "-o", "walked", "-C", "in", "."], 0);
    assert!(fs::read(at.join("listed")).unwrap() == fs::read(at.join("walked")).unwrap());
    assert!(stderr(&run(at, &["pack", "-o", "a", "in", "in/d/missing"], 4)).contains("in/d/missing"));
}
