//! Tests of `SendWriter` and its `EntryWriter` handle.

use std::fs;
use std::io::{self, Read, Write};

use vfar::{Archive, ErrorKind, Kind, Metadata, PackOptions, SendWriter, Writer};

use crate::common::{noise, open_bytes, pack_bytes, read, text};
use crate::tar::{file, tar_of};
use crate::trees::names;

fn regular() -> Metadata {
    Metadata::new(Kind::File)
}

fn low_memory() -> PackOptions {
    let mut options = PackOptions::default();
    options.memory = Some(64 << 20);
    options
}

#[test]
fn writing_on_several_threads_gives_the_same_archive_as_a_plain_writer() {
    let long = text(1, 600_000);
    let files =
        [("long", &long[..]), ("empty", b""), ("one-chunk", &long[..256 << 10]), ("duplicate", &long)];
    let expected = pack_bytes(&files, &Default::default());
    for write_len in [7, 1 << 20] {
        let mut writer = SendWriter::new(Vec::new(), &Default::default()).unwrap();
        for (path, contents) in files {
            let mut entry = writer.start_file(path, &regular()).unwrap();
            let write = move || {
                contents.chunks(write_len).for_each(|bytes| entry.write_all(bytes).unwrap());
                entry.finish().unwrap();
            };
            std::thread::scope(|scope| scope.spawn(write).join().unwrap());
        }
        let (bytes, summary) = std::thread::spawn(|| writer.into_inner()).join().unwrap().unwrap();
        assert!(bytes == expected && summary.files == 4);
    }
}

#[test]
fn a_dropped_or_leaked_handle_fails_the_writer_and_keeps_the_old_archive() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let original = pack_bytes(&[("a", b"old")], &Default::default());
    for is_leaked in [false, true] {
        fs::write(&path, &original).unwrap();
        let mut writer = SendWriter::append(&path, &low_memory()).unwrap();
        let mut entry = writer.start_file("a", &regular()).unwrap();
        entry.write_all(&noise(1, 3 << 20)).unwrap();
        if is_leaked {
            Box::leak(Box::new(entry));
        }
        assert!(writer.add("b", &regular()).is_err());
        assert!(writer.finish().unwrap_err().to_string().starts_with("a: its `EntryWriter` was dropped"));
        let archive = Archive::open(&path).unwrap();
        assert_eq!((names(&archive).len(), read(&archive, "a")), (1, b"old".to_vec()));
        assert!(Writer::append(&path, &Default::default()).is_ok(), "the lock was not released");
    }
}

struct FailingInput;

impl Read for FailingInput {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("the download broke off"))
    }
}

#[test]
fn a_discarded_refused_or_unreadable_file_is_left_out_and_the_writer_continues() {
    let long = noise(1, 12 << 20);
    let mut writer = SendWriter::new(Vec::new(), &low_memory()).unwrap();
    writer.add_file("d/kept", &regular(), &b"old"[..]).unwrap();

    let mut discarded = writer.start_file("d/kept", &regular()).unwrap();
    discarded.write_all(&long).unwrap();
    discarded.discard();
    let refused = writer.start_file("d", &regular()).unwrap().write_all(&long).unwrap_err();
    assert!(refused.to_string().contains("a directory with contents"), "{refused}");
    assert!(writer.start_file("d", &regular()).unwrap().finish().is_err());
    let unreadable = writer.add_file("half", &regular(), long.chain(FailingInput)).unwrap_err();
    assert_eq!(unreadable.to_string(), "half: the download broke off");

    let archive = open_bytes(writer.into_inner().unwrap().0);
    assert_eq!(names(&archive), ["d", "d/kept"]);
    assert_eq!(read(&archive, "d/kept"), b"old");
}

#[test]
fn trees_tars_links_removals_and_warnings_work_as_in_a_plain_writer() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    fs::write(directory.path().join("loose"), "1").unwrap();
    let mut writer = SendWriter::create(&path, &Default::default()).unwrap();
    let (sender, warnings) = std::sync::mpsc::channel();
    writer.on_warning(move |warning| sender.send(warning.to_string()).unwrap());
    writer.add_tree(directory.path(), &["loose", "missing"]).unwrap();
    writer.add_tar(&tar_of(&[file("member", b"2")])[..], "t.tar").unwrap();
    writer.add_hard_link("link", "member").unwrap();
    assert_eq!(writer.finish().unwrap().warnings, 1);
    assert!(warnings.recv().unwrap().contains("missing"));

    let exists = SendWriter::create(&path, &Default::default()).unwrap_err();
    assert_eq!(exists.io_kind(), Some(io::ErrorKind::AlreadyExists));
    let mut writer = SendWriter::append(&path, &Default::default()).unwrap();
    assert_eq!(writer.remove(&["member"]).unwrap(), 1);
    writer.finish().unwrap();
    assert_eq!(names(&Archive::open(&path).unwrap()), ["link", "loose"]);
}

#[test]
fn a_failing_sink_is_an_error() {
    let full = io::Cursor::new([0; 1000]);
    let mut writer = SendWriter::new(full, &Default::default()).unwrap();
    let result = writer.add_file("a", &regular(), &noise(1, 100_000)[..]).and_then(|()| writer.finish());
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Io);
}
