//! With `--decompress`, every input that is not stored as plain text is named.

use vfar::{PackOptions, Writer};

use super::{assert_says, files_of, packed};
use crate::common::{noise, shell, write_files};
use crate::trees::COMPRESSORS;

/// Packs one file from a tree, from a tar and from standard input, and checks the only message of each.
#[track_caller]
fn assert_named(name: &str, bytes: &[u8], status: i32, cause: &str) {
    let directory = tempfile::tempdir().unwrap();
    write_files(directory.path(), &[(name, bytes)]);
    for inputs in ["-j 1 {}", "-j 2 {}", "--tar <(tar c {})", "--name {} - <{}"] {
        let call = format!("vfar pack -qf -o a.vfa --decompress {}", inputs.replace("{}", name));
        let said = shell(directory.path(), &call, status);
        assert!(said.starts_with(&format!("vfar: {name}: ")) && said.lines().count() == 1, "{call}: {said}");
        assert_says(&said, cause);
        assert_eq!(files_of(&directory.path().join("a.vfa")).len(), 1);
    }
}

#[test]
fn a_file_that_stays_compressed_or_packed_is_named_with_status_0() {
    let [(_, gzip), (_, zstd), ..] = COMPRESSORS;
    let starting = |magic: &[u8]| [magic, &noise(1, 2000)].concat();
    assert_named("docs.zip", &starting(b"PK\x03\x04"), 0, "a zip archive");
    assert_named("part-0", &starting(b"PAR1"), 0, "a Parquet file");
    assert_named("a.jsonl.lz4", &starting(b"\x04\x22\x4d\x18"), 0, "lz4 data");
    assert_named("a.7z", &starting(b"7z\xbc\xaf\x27\x1c"), 0, "a 7z archive");
    assert_named("a.txt.br", &starting(b""), 0, "Brotli data");
    assert_named("really-zip.gz", &starting(b"PK\x03\x04"), 0, "a zip archive");
    assert_named("a.jsonl.gz", b"{\"id\": 1}\n", 0, "plain text, despite its suffix");
    assert_named("twice.gz", &gzip(&gzip(b"text")), 0, "the result is gzip data");
    assert_named("twice.zst.gz", &gzip(&zstd(b"text")), 0, "the result is zstd data");
    let mut header = tar::Header::new_ustar();
    header.set_path("member").unwrap();
    assert_named("a.tgz", &gzip(header.as_bytes()), 0, "the result is a tar archive");
}

#[test]
fn a_failed_download_is_a_warning() {
    let pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n";
    assert_named("a.jsonl.zst", pointer, 4, "Git LFS pointer");
    assert_named("a.parquet", pointer, 4, "Git LFS pointer");
    assert_named("a.gz", b"\n<!DOCTYPE html><title>502</title>", 4, "error page");
    assert_named("a.zip", b"<?xml version=\"1.0\"?><Error/>", 4, "error page");
    assert_named("a.xz", b"{\"error\": \"expired\"}", 4, "error message");
    assert_named("a.bz2", b"Entry not found", 4, "error message");
}

#[test]
fn text_that_starts_like_a_magic_number_is_not_named() {
    let directory = tempfile::tempdir().unwrap();
    let files =
        [("d/orcs", &b"ORCS ARE HERE"[..]), ("d/a.html", b"<html>"), ("d/README.br", b"Demat"), ("d/0", b"")];
    write_files(directory.path(), &files);
    assert_eq!(shell(directory.path(), "vfar pack -q -o a.vfa --decompress d", 0), "");
}

#[test]
fn the_library_reports_each_packed_file_without_counting_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    write_files(directory.path(), &[("1.zip", b"PK\x03\x04"), ("2.zip", b"PK\x03\x04")]);
    let mut options = PackOptions::default();
    options.decompress = true;
    let mut messages = Vec::new();
    let mut writer = Writer::new(std::io::sink(), &options).unwrap();
    writer.on_warning(|message| messages.push(message.to_string()));
    writer.add_tree(directory.path(), &["."]).unwrap();
    assert_eq!(writer.finish().unwrap().warnings, 0);
    assert!(messages.len() == 2 && messages[1].contains("2.zip: "), "{messages:?}");
}

#[test]
fn the_usual_suffixes_are_decompressed_in_either_case() {
    let [(_, gzip), (_, zstd), (_, xz), (_, bzip2)] = COMPRESSORS;
    for (suffixes, compress) in
        [("gzip bgz bgzf GZ", gzip), ("zstd ZST", zstd), ("XZ", xz), ("bz bzip2 Bz2", bzip2)]
    {
        for suffix in suffixes.split(' ') {
            let directory = tempfile::tempdir().unwrap();
            write_files(directory.path(), &[(&format!("d/a.{suffix}"), &compress(b"text"))]);
            assert_eq!(shell(directory.path(), "vfar pack -q -o a.vfa --decompress -C d .", 0), "");
            assert_eq!(packed(directory.path()), "a=text", "{suffix}");
        }
    }
}
