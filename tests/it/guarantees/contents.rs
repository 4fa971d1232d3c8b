//! Tests of inputs whose contents would be stored only in part, or not at all.

use std::fs;
use std::io::Write;

use vfar::{Archive, Kind};

use super::{assert_says, directory_after, packed};
use crate::common::{shell, write_files};
use crate::trees::COMPRESSORS;

#[test]
fn links_to_files_outside_the_inputs_are_reported_or_followed() {
    let directory = directory_after(
        "mkdir -p blobs/sub links mixed inside && echo 1 >blobs/f && echo 2 >blobs/sub/g
         ln -s ../blobs/f links/f && ln -s ../blobs/sub links/sub && ln -s blobs top
         echo 3 >mixed/own && ln -s ../blobs/f mixed/f && echo 4 >inside/own && ln -s own inside/f",
    );
    let at = directory.path();
    for (call, status) in [("pack -C links .", 4), ("pack top", 4), ("pack links/f", 4), ("pack mixed", 0)] {
        assert_says(&shell(at, &format!("vfar {call} -qf -o a.vfa"), status), "--dereference");
    }
    assert_eq!(shell(at, "vfar pack -qf -o a.vfa inside && vfar pack -qf -o a.vfa links blobs", 0), "");
    assert_eq!(shell(at, "vfar pack -qf -o a.vfa --dereference links top", 0), "");
    assert_eq!(packed(at), "links/f=1 links/sub/g=2 top/f=1 top/sub/g=2");
    shell(at, "vfar train -o dictionary --dereference links", 0);
}

#[test]
fn a_link_that_dangles_or_loops_is_stored_as_a_link_with_a_warning() {
    let directory = directory_after(
        "mkdir d && echo 1 >d/a && ln -s nowhere d/gone && ln -s . d/up && ln -s self d/self",
    );
    let said = shell(directory.path(), "vfar pack -q -o a.vfa --dereference d", 4);
    let archive = Archive::open(directory.path().join("a.vfa")).unwrap();
    for link in ["d/gone", "d/up", "d/self"] {
        assert_says(&said, &format!("{link}: stored as a link"));
        assert_eq!(archive.stat(link).unwrap().kind(), Kind::Symlink);
    }
    assert_eq!((said.lines().count(), packed(directory.path())), (3, "d/a=1".into()));
}

#[test]
fn a_pipe_named_by_path_is_a_warning_and_one_found_in_a_tree_is_not() {
    let directory = directory_after("mkdir d && mkfifo d/fifo");
    for call in ["{} <(echo 1)", "{} --dereference <(echo 1)", "{} d/fifo", "echo 1 | {} /dev/stdin"] {
        let said = shell(directory.path(), &call.replace("{}", "vfar pack -f -o a.vfa"), 4);
        assert_says(&said, "it is a pipe, and what it gives is not stored");
    }
    assert_eq!(shell(directory.path(), "vfar pack -qf -o a.vfa d", 0), "");
}

#[test]
fn every_tar_is_unpacked_or_gets_a_warning() {
    let directory = directory_after("echo 1 >a && echo 2 >b && tar cf 1.tar a && tar czf 2.tgz b");
    let at = directory.path();
    assert_says(&shell(at, "vfar pack -o a.vfa --tar 1.tar 2.tgz", 4), "2.tgz: this tar is stored whole");
    assert_says(&shell(at, "cat 1.tar 1.tar | vfar pack -f -o a.vfa --tar -", 4), "--ignore-zeros");
    for call in [
        "vfar pack -f -o a.vfa --tar 1.tar --tar 2.tgz",
        "vfar pack -f -o a.vfa --tar 1.tar --tar <(cat 2.tgz)",
        "{ cat 1.tar; zcat 2.tgz; } | vfar pack -f -o a.vfa --ignore-zeros --tar -",
        "{ gzip <1.tar; cat 2.tgz; } >both.tgz && vfar pack -f -o a.vfa --ignore-zeros --tar both.tgz",
    ] {
        shell(at, call, 0);
        assert_eq!(packed(at), "a=1 b=2", "{call}");
    }
}

#[test]
fn a_tar_with_a_zeroed_header_or_no_end_mark_is_reported() {
    let directory = directory_after("echo 1 >a && echo 2 >b && echo 3 >c && tar cf t.tar a b c");
    let at = directory.path();
    let tar = fs::read(directory.path().join("t.tar")).unwrap();
    let zeroed = |blocks: std::ops::Range<usize>| {
        let mut tar = tar.clone();
        tar[blocks.start * 512..blocks.end * 512].fill(0);
        tar
    };
    for (bytes, status, cause) in [
        (zeroed(2..3), 2, "at byte 1024"),
        (zeroed(0..1), 2, "t.tar"),
        (zeroed(2..4), 4, "t.tar"),
        (tar[..2048].to_vec(), 4, "no end mark"),
    ] {
        fs::write(at.join("t.tar"), bytes).unwrap();
        assert_says(&shell(at, "vfar pack -qf -o a.vfa --tar t.tar", status), cause);
    }
}

#[test]
fn stray_bytes_after_compressed_data_are_a_warning_and_the_text_is_kept() {
    let directory = directory_after("echo text >a && tar cf t.tar a");
    let at = directory.path();
    let tar = fs::read(directory.path().join("t.tar")).unwrap();
    for (suffix, compress) in COMPRESSORS {
        for stray in [&b"\n"[..], b"<!-- served in 3 ms -->\n"] {
            let name = format!("a.{suffix}");
            write_files(at, &[(&name, &[&compress(b"text"), stray].concat())]);
            write_files(at, &[("t", &[&compress(&tar), stray].concat())]);
            for inputs in [&name[..], &format!("--name {name} - <{name}"), "--tar t"] {
                let said = shell(at, &format!("vfar pack -qf -o a.vfa --decompress {inputs}"), 4);
                assert_eq!((said.lines().count(), packed(at)), (1, "a=text".into()), "{said}");
            }
        }
    }
}

#[test]
fn a_compressed_file_that_has_lost_its_start_is_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    let whole = COMPRESSORS[0].1(b"text");
    for bytes in [&[][..], &whole[..1], &whole[1..], &[0; 4096]] {
        write_files(directory.path(), &[("a.gz", bytes)]);
        for inputs in ["a.gz", "--name a.gz - <a.gz", "--tar <(tar c a.gz)"] {
            let said = shell(directory.path(), &format!("vfar pack -f -o a.vfa --decompress {inputs}"), 4);
            assert_says(&said, "a.gz: stored as it is");
            assert_eq!(super::files_of(&directory.path().join("a.vfa"))["a.gz"], bytes);
        }
        assert_eq!(shell(directory.path(), "vfar pack -qf -o a.vfa a.gz", 0), "");
    }
}

#[test]
fn a_bgzip_file_without_its_end_mark_is_reported_as_truncated() {
    let member = |text: &[u8]| {
        let header = flate2::GzBuilder::new().extra(*b"BC\x02\0\0\0");
        let mut encoder = header.write(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text).unwrap();
        let mut bytes = encoder.finish().unwrap();
        let last = bytes.len() as u16 - 1;
        bytes[16..18].copy_from_slice(&last.to_le_bytes());
        bytes
    };
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let cut = [member(b"te"), member(b"xt")].concat();
    write_files(at, &[("cut.gz", &cut), ("whole.gz", &[cut.clone(), member(b"")].concat())]);
    let said = shell(at, "vfar pack -q -o a.vfa --decompress cut.gz whole.gz", 4);
    assert!(said.lines().count() == 1 && said.contains("cut.gz: ") && said.contains("cut short"), "{said}");
    assert_eq!(packed(at), "whole=text");
}
