//! What a mount shows.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, getxattr, listxattr};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags};
use vfar::{Kind, Metadata, Timestamp};

use super::{Place, no_fuse};
use crate::common::{noise, run, text, write_files};
use crate::damage::{contents, tree_of};

/// Directories, links and files of many sizes, with names of any bytes.
fn grow_tree(root: &Path, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut directories, mut files, corpus) = (vec![root.to_owned()], Vec::new(), text(seed, 150_000));
    fs::create_dir(root).unwrap();
    for number in 0..120 {
        let mut name = format!("{number}\n\x1b").into_bytes();
        name.extend((0..rng.usize(..30)).map(|_| rng.u8(1..)).filter(|&byte| byte != b'/'));
        let path = directories[rng.usize(..directories.len())].join(OsString::from_vec(name));
        match rng.u8(..10) {
            0 | 1 => {
                fs::create_dir(&path).unwrap();
                directories.push(path);
            }
            2 => std::os::unix::fs::symlink(OsStr::from_bytes(b"../\xff nowhere"), path).unwrap(),
            3 if !files.is_empty() => fs::hard_link(&files[rng.usize(..files.len())], path).unwrap(),
            kind => {
                let len = rng.usize(..corpus.len()) >> rng.u8(..18);
                let contents =
                    if kind == 4 { noise(number, len) } else { corpus[corpus.len() - len..].to_vec() };
                fs::write(&path, contents).unwrap();
                fs::set_permissions(&path, fs::Permissions::from_mode(0o400 | rng.u32(..0o1000))).unwrap();
                files.push(path);
            }
        }
    }
}

/// All that must survive, by path. An inode is given as the first path that has it.
fn survey(root: &Path) -> BTreeMap<PathBuf, (String, Vec<u8>)> {
    let mut firsts = BTreeMap::new();
    let entries = walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
    let describe = |entry: walkdir::DirEntry| {
        let (meta, path) = (
            fs::symlink_metadata(entry.path()).unwrap(),
            entry.path().strip_prefix(root).unwrap().to_owned(),
        );
        let first = firsts.entry(meta.ino()).or_insert(path.clone());
        let (contents, size) = match meta.file_type() {
            kind if kind.is_dir() => (Vec::new(), None),
            kind if kind.is_file() => (fs::read(entry.path()).unwrap(), Some((meta.len(), meta.nlink()))),
            _ => (fs::read_link(entry.path()).unwrap().into_os_string().into_vec(), Some((meta.len(), 1))),
        };
        let facts = (meta.mode(), meta.uid(), meta.gid(), meta.mtime(), meta.mtime_nsec(), size, first);
        (path, (format!("{facts:?}"), contents))
    };
    entries.map(describe).collect()
}

#[test]
fn random_trees_equal_their_source() {
    need!(no_fuse());
    for (seed, block) in [(1, "300"), (2, "16k"), (3, "4M")] {
        let place = Place::empty();
        grow_tree(&place.path().join("tree"), seed);
        run(
            place.path(),
            &["pack", "-o", "a.vfa", "--level", "1", "--block-size", block, "-C", "tree", "."],
            0,
        );
        let (source, mounted) = (survey(&place.path().join("tree")), survey(place.mount("")));
        assert!(source.keys().eq(mounted.keys()), "seed {seed}");
        for ((path, expected), found) in source.iter().zip(mounted.values()) {
            assert_eq!(found.0, expected.0, "{path:?}");
            assert!(found.1 == expected.1, "{path:?}");
        }
    }
}

#[test]
fn readers_at_once_get_the_right_bytes_in_order_at_random_and_mapped() {
    need!(no_fuse());
    let contents = text(4, 1_500_000);
    // Copies share their blocks in the archive, but not their pages in the kernel.
    let names = ["0", "1", "2", "3", "4", "5"];
    let place = Place::with_files(&names.map(|name| (name, &contents[..])));
    let mount = place.mount("");
    let read = |number: usize| {
        let file = File::open(mount.join(names[number])).unwrap();
        let mut rng = fastrand::Rng::with_seed(number as u64);
        match number % 3 {
            0 => assert!(fs::read(mount.join(names[number])).unwrap() == contents),
            1 => (0..300).for_each(|_| {
                let (start, mut bytes) = (rng.usize(..contents.len()), vec![0; rng.usize(..20_000)]);
                let len = file.read_at(&mut bytes, start as u64).unwrap();
                assert!(bytes[..len] == contents[start..contents.len().min(start + bytes.len())]);
            }),
            // SAFETY: the file cannot change, and the slice is dropped before the mapping.
            _ => unsafe {
                let (anywhere, len) = (std::ptr::null_mut(), contents.len());
                let map =
                    rustix::mm::mmap(anywhere, len, ProtFlags::READ, MapFlags::SHARED, &file, 0).unwrap();
                assert!(std::slice::from_raw_parts(map.cast::<u8>(), len) == contents);
                rustix::mm::munmap(map, len).unwrap();
            },
        }
    };
    std::thread::scope(|scope| (0..names.len()).for_each(|number| drop(scope.spawn(move || read(number)))));
}

#[test]
fn a_directory_of_100_000_lists_each_once() {
    need!(no_fuse());
    let names: Vec<OsString> = (0..100_000).map(|number| format!("{number:06}").into()).collect();
    let meta = Metadata::new(Kind::File);
    let place = Place::with(|writer| names.iter().try_for_each(|name| writer.add_file(name, &meta, &[][..])));
    let mount = place.mount("");
    assert!(mount.join("076543").is_file() && !mount.join("076543x").exists());
    assert!(fs::read_dir(mount).unwrap().map(|entry| entry.unwrap().file_name()).eq(names));
}

#[test]
fn an_empty_archive_is_an_empty_directory() {
    need!(no_fuse());
    assert_eq!(fs::read_dir(Place::with_files(&[]).mount("")).unwrap().count(), 0);
}

#[test]
fn odd_times_special_files_and_attributes_are_kept() {
    need!(no_fuse());
    let times = [(-86_401, 250), (5_000_000_000, 999_999_999)];
    let place = Place::with(|writer| {
        let mut meta = Metadata::new(Kind::File);
        meta.xattrs = vec![(b"user.empty".into(), vec![]), (b"user.lang".into(), b"ja\0\xff".into())];
        for (seconds, nanos) in times {
            meta.mtime = Timestamp { seconds, nanos };
            writer.add_file(format!("at {seconds}"), &meta, &b"x"[..])?;
        }
        let mut device = Metadata::new(Kind::CharDevice);
        device.device = (300, 70_000);
        writer.add("device", &device)?;
        writer.add("pipe", &Metadata::new(Kind::Fifo))
    });
    let mount = place.mount("");
    for (seconds, nanos) in times {
        let meta = fs::metadata(mount.join(format!("at {seconds}"))).unwrap();
        assert_eq!((meta.mtime(), meta.mtime_nsec()), (seconds, nanos.into()));
    }
    let device = fs::metadata(mount.join("device")).unwrap();
    assert!(device.file_type().is_char_device() && device.rdev() == rustix::fs::makedev(300, 70_000));
    assert!(fs::metadata(mount.join("pipe")).unwrap().file_type().is_fifo());

    let (file, mut room) = (mount.join("at -86401"), [0; 64]);
    let len = listxattr(&file, &mut room).unwrap();
    assert_eq!(&room[..len], b"user.empty\0user.lang\0");
    let len = getxattr(&file, "user.lang", &mut room).unwrap();
    assert_eq!(&room[..len], b"ja\0\xff");
    let path = std::ffi::CString::new(file.as_os_str().as_bytes()).unwrap();
    // SAFETY: both names are C strings, and a call that asks for the size writes nothing.
    assert_eq!(unsafe { libc::getxattr(path.as_ptr(), c"user.lang".as_ptr(), std::ptr::null_mut(), 0) }, 4);
    assert_eq!(getxattr(&file, "user.lang", &mut room[..3]), Err(Errno::RANGE));
    assert_eq!(getxattr(&file, "user.empty", &mut room), Ok(0));
    assert_eq!(getxattr(&file, "user.other", &mut room), Err(Errno::NODATA));
}

#[test]
fn du_and_df_count_the_contents_and_holes_can_be_skipped() {
    need!(no_fuse());
    let place = Place::empty();
    write_files(place.path(), &[("t/dense", &text(5, 100_000)), ("t/sparse", &text(6, 1 << 16))]);
    fs::hard_link(place.path().join("t/dense"), place.path().join("t/link")).unwrap();
    let sparse = File::options().write(true).open(place.path().join("t/sparse")).unwrap();
    sparse.write_all_at(&[b'x'; 1024], 5 << 30).unwrap();
    run(place.path(), &["pack", "-o", "a.vfa", "-C", "t", "."], 0);
    let mount = place.mount("");

    let du = std::process::Command::new("du").args(["-s", "-B512", "."]).current_dir(mount).output().unwrap();
    assert_eq!(String::from_utf8(du.stdout).unwrap(), format!("{}\t.\n", 196 + 128 + 2));
    let df = rustix::fs::statvfs(mount).unwrap();
    assert_eq!(df.f_blocks, (100_000u64 + (5 << 30) + 1024).div_ceil(df.f_frsize));
    assert_eq!((df.f_files, df.f_bfree, df.f_bavail), (4, 0, 0));

    let (sparse, mut edge) = (File::open(mount.join("sparse")).unwrap(), [1; 4]);
    assert_eq!(rustix::fs::seek(&sparse, SeekFrom::Hole(0)), Ok(1 << 16));
    assert_eq!(rustix::fs::seek(&sparse, SeekFrom::Data(1 << 16)), Ok(5 << 30));
    sparse.read_exact_at(&mut edge, (5 << 30) - 2).unwrap();
    assert_eq!(&edge, b"\0\0xx");
}

#[test]
fn it_is_read_only_nosuid_and_nodev_and_owners_can_be_replaced() {
    need!(no_fuse());
    let place = Place::with_files(&[("f", b"text")]);
    let mount = place.mount("defaults,nofail,rw,uid=1234,gid=5678");
    let line = place.table_line().unwrap();
    let start = format!("{} {} fuse.vfar ro,nosuid,nodev,", place.archive().display(), mount.display());
    assert!(line.starts_with(&start) && line.contains("default_permissions"), "{line}");
    let meta = fs::metadata(mount.join("f")).unwrap();
    assert_eq!((meta.uid(), meta.gid()), (1234, 5678));
    for refused in
        [fs::write(mount.join("f"), ""), fs::create_dir(mount.join("d")), fs::remove_file(mount.join("f"))]
    {
        assert_eq!(refused.unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    }
}

#[test]
fn a_damaged_block_gives_eio_for_its_range_and_a_log_line() {
    need!(no_fuse());
    // Noise is stored as it is, so it can be found in the archive.
    let contents = noise(7, 1 << 20);
    let place = Place::with_files(&[("big", &contents), ("small", b"intact")]);
    let mut bytes = fs::read(place.archive()).unwrap();
    let at = memchr::memmem::find(&bytes, &contents[40 << 14..][..32]).unwrap();
    bytes[at] ^= 1;
    fs::write(place.archive(), bytes).unwrap();
    let daemon = place.mount_with(|command| command.arg("a.vfa"));

    let (file, mut page) = (File::open(place.mount.join("big")).unwrap(), [0; 4096]);
    for (number, expected) in contents.chunks(4096).enumerate() {
        match file.read_exact_at(&mut page, number as u64 * 4096) {
            Ok(()) => assert!(number / 4 != 40 && page == expected, "page {number}"),
            Err(error) => assert_eq!((number / 4, error.raw_os_error()), (40, Some(libc::EIO))),
        }
    }
    drop(file);
    assert_eq!(fs::read(place.mount.join("small")).unwrap(), b"intact");
    let log = place.log_of(daemon);
    assert!(
        log.starts_with("vfar: error: a.vfa: big: block 40: damaged") && log.lines().count() == 1,
        "{log}"
    );
}

#[test]
fn an_archive_that_is_cut_under_a_mount_gives_eio() {
    need!(no_fuse());
    let place = Place::with_files(&[("f", &noise(8, 100_000))]);
    let daemon = place.mount_with(|command| command.arg("a.vfa"));
    File::options().write(true).open(place.archive()).unwrap().set_len(1000).unwrap();
    assert_eq!(fs::read(place.mount.join("f")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(place.log_of(daemon).contains("truncated"));
}

#[test]
fn an_open_mount_keeps_its_tree_across_an_append_and_a_replacement() {
    need!(no_fuse());
    let (old, new) = (text(9, 100_000), text(10, 100_000));
    // Enough entries that some pages of the index are first read after the append.
    let names: Vec<String> = (0..1000).map(|number| format!("d/{number}")).collect();
    let files = names.iter().map(|name| (&name[..], name.as_bytes()));
    let place = Place::with_files(&files.chain([("f", &old[..])]).collect::<Vec<_>>());
    let mount = place.mount("");

    write_files(place.path(), &[("f", &new), ("added", b"new")]);
    run(place.path(), &["pack", "--append", "-o", "a.vfa", "f", "added"], 0);
    assert!(fs::read(mount.join("f")).unwrap() == old && !mount.join("added").exists());
    assert_eq!(fs::read(mount.join("d/999")).unwrap(), b"d/999");
    run(place.path(), &["pack", "--force", "-o", "a.vfa", "f"], 0);
    assert_eq!(fs::read(mount.join("d/500")).unwrap(), b"d/500");

    place.unmount();
    assert!(fs::read(place.mount("").join("f")).unwrap() == new);
}

#[test]
fn every_codecs_archive_mounts() {
    need!(super::no_fuse());
    let contents = crate::common::text(1, 150_000);
    for options in crate::codecs::variants(Some(8)) {
        let place = Place::empty();
        std::fs::write(place.archive(), crate::common::pack_bytes(&[("f", &contents)], &options)).unwrap();
        assert!(std::fs::read(place.mount("ro").join("f")).unwrap() == contents, "{options:?}");
    }
}

#[test]
fn a_grown_archive_shows_as_one_tree_in_little_memory_for_dictionaries() {
    need!(no_fuse());
    let names: Vec<String> = (0..300).map(|n| format!("d/{n:03}")).collect();
    let all = text(1, 300_000);
    let files: Vec<(&str, &[u8])> = names.iter().map(String::as_str).zip(all.chunks(1000)).collect();
    let place = Place::with_files(&files);
    write_files(place.path(), &[("d/007", b"replaced"), ("d/150a", b"added")]);
    run(place.path(), &["pack", "--append", "-o", "a.vfa", "d"], 0);
    run(place.path(), &["remove", "a.vfa", "d/000", "d/299"], 0);
    let mut wanted = tree_of(&files[1..299]);
    wanted.extend(tree_of(&[("d/007", b"replaced"), ("d/150a", b"added")]));
    assert!(contents(place.mount("dictionary_mib=1")) == wanted);
}
