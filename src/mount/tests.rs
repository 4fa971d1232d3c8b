//! Tests of the file system's logic that need no mount.

use std::io::Cursor;

use rustix::io::Errno;

use super::Options;
use super::volume::Volume;
use crate::{Archive, Kind, Metadata, PackOptions, Result, Writer};

pub fn archive(block_size: u64, fill: impl FnOnce(&mut Writer) -> Result<()>) -> Archive {
    let mut bytes = Vec::new();
    let options = PackOptions { level: 1, block_size: Some(block_size), ..PackOptions::default() };
    let mut writer = Writer::new(&mut bytes, &options).unwrap();
    fill(&mut writer).unwrap();
    writer.finish().unwrap();
    Archive::from_reader(Cursor::new(bytes), "test.vfa").unwrap()
}

fn volume(fill: impl FnOnce(&mut Writer) -> Result<()>) -> Volume {
    Volume::new(archive(4096, fill), Options::default()).unwrap()
}

fn inode(volume: &Volume, path: &str) -> u64 {
    path.split('/')
        .fold(1, |directory, name| volume.lookup(directory, name.as_bytes()).unwrap().unwrap().inode)
}

#[test]
fn a_listing_resumes_at_any_position_and_leaves_out_names_that_the_kernel_refuses() {
    let names = ["a".to_owned(), "b".repeat(1024), "c".repeat(1025), "d".to_owned()];
    let fifo = Metadata::new(Kind::Fifo);
    let volume = volume(|writer| names.iter().try_for_each(|name| writer.add(format!("x/y/{name}"), &fifo)));
    let directory = inode(&volume, "x/y");
    let mut expected = vec![(".".into(), directory), ("..".into(), inode(&volume, "x"))];
    expected.extend([0, 1, 3].map(|at| (names[at].clone(), inode(&volume, &format!("x/y/{}", names[at])))));
    for room in 1..=6 {
        let (mut listed, mut from) = (Vec::new(), 0);
        for _ in 0..expected.len() {
            let most = listed.len() + room;
            let listing = volume.list(directory, from, |name, stat, next| {
                let full = listed.len() == most;
                if !full {
                    listed.push((name.to_str().unwrap().to_owned(), stat.inode));
                    from = next;
                }
                full
            });
            listing.unwrap();
        }
        assert_eq!(listed, expected);
    }
    assert_eq!(volume.list(directory, u64::MAX, |_, _, _| panic!("listed past the end")), Ok(()));
}

#[test]
fn hard_links_share_an_inode_and_duplicates_do_not() {
    let volume = volume(|writer| {
        writer.add_file("b", &Metadata::new(Kind::File), &b"same"[..])?;
        writer.add_file("copy", &Metadata::new(Kind::File), &b"same"[..])?;
        writer.add_hard_link("a/link", "b")
    });
    let stat = |path| volume.stat(inode(&volume, path)).unwrap();
    assert_eq!((stat("a/link"), stat("b").links, stat("copy").links), (stat("b"), 2, 1));
    assert_ne!(stat("copy").inode, stat("b").inode);
    assert_eq!(volume.stat(1).unwrap().links, 3);
    assert_eq!(volume.lookup(1, b"c"), Ok(None));
    assert_eq!([0, 99].map(|inode| volume.stat(inode)), [Err(Errno::IO); 2]);
}

#[test]
fn reads_and_seeks_stop_at_the_end_of_their_own_file() {
    let sparse = [vec![b'a'; 1 << 16], vec![0; 2 << 16], vec![b'z'; 3]].concat();
    let volume = volume(|writer| {
        writer.add_file("f", &Metadata::new(Kind::File), &sparse[..])?;
        writer.add_file("next", &Metadata::new(Kind::File), &b"other"[..])
    });
    let (file, len, mut room) = (inode(&volume, "f"), sparse.len() as u64, [1; 10]);
    assert_eq!(volume.read(file, len - 4, &mut room), Ok(&b"\0zzz"[..]));
    assert_eq!(volume.read(file, u64::MAX, &mut room), Ok(&[][..]));
    assert_eq!(volume.stat(file).unwrap().sectors, 129);
    let seeks = |from| [true, false].map(|hole| volume.seek(file, from, hole));
    assert_eq!(seeks(5), [Ok(1 << 16), Ok(5)]);
    assert_eq!(seeks(100_000), [Ok(100_000), Ok(3 << 16)]);
    assert_eq!(seeks(len - 1), [Ok(len), Ok(len - 1)]);
    assert_eq!(seeks(len), [Err(Errno::NXIO); 2]);
}

#[test]
fn only_root_sees_trusted_attributes_and_an_overlong_target_is_refused() {
    let volume = volume(|writer| {
        let mut meta = Metadata::new(Kind::Symlink);
        meta.target = vec![b'x'; 4096];
        meta.xattrs = vec![(b"trusted.a".into(), vec![]), (b"user.b".into(), vec![])];
        writer.add("link", &meta)
    });
    let link = inode(&volume, "link");
    assert_eq!(volume.xattr_names(link, true).unwrap(), b"trusted.a\0user.b\0");
    assert_eq!(volume.xattr_names(link, false).unwrap(), b"user.b\0");
    assert_eq!([volume.target(link), volume.target(1)], [Err(Errno::NAMETOOLONG), Err(Errno::INVAL)]);
}
