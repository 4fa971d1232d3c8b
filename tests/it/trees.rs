//! Helpers for the tests of packing: a directory tree with every kind of entry, descriptions for comparing
//! trees, compressors, and ways to pipe input to the program.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use vfar::{Archive, Kind};

use crate::common::{read, stderr, text, vfar, write_files};

pub type Compressor = fn(&[u8]) -> Vec<u8>;

fn drained(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

pub const COMPRESSORS: [(&str, Compressor); 4] = [
    ("gz", |bytes| drained(flate2::read::GzEncoder::new(bytes, flate2::Compression::fast()))),
    ("zst", |bytes| zstd::encode_all(bytes, 1).unwrap()),
    ("xz", |bytes| drained(liblzma::read::XzEncoder::new(bytes, 0))),
    ("bz2", |bytes| drained(bzip2::read::BzEncoder::new(bytes, bzip2::Compression::fast()))),
];

/// Runs the program with `input` on a pipe.
pub fn through_pipe(directory: &Path, args: &[&str], input: &[u8]) -> Output {
    let mut command = vfar(directory);
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    std::thread::scope(|scope| {
        // A program that refuses its input need not read it all.
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().unwrap()
    })
}

/// Runs the program with `input` on a pipe, and checks its exit status.
#[track_caller]
pub fn piped(directory: &Path, args: &[&str], input: &[u8], status: i32) -> Output {
    let output = through_pipe(directory, args, input);
    assert_eq!(output.status.code(), Some(status), "{}", stderr(&output));
    output
}

pub fn names(archive: &Archive) -> Vec<String> {
    archive.walk().map(|found| found.unwrap().0.to_string_lossy().into_owned()).collect()
}

pub fn set_time(path: &Path, tv_sec: i64, tv_nsec: i64) {
    let time = Timespec { tv_sec, tv_nsec };
    let times = Timestamps { last_access: time, last_modification: time };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

/// Creates every kind of entry and metadata that a tar can also hold. Owners and devices are made only as
/// root.
pub fn odd_tree(root: &Path) {
    let long = format!("{}/{}/end", "d".repeat(200), "é".repeat(100));
    write_files(
        root,
        &[("text", &text(1, 30_000)), ("empty", b""), (&long, b"deep"), ("new\nline\x1b", b"odd")],
    );
    fs::write(root.join(OsStr::from_bytes(&[0xff; 120])), "not UTF-8").unwrap();
    fs::create_dir(root.join("hollow")).unwrap();
    symlink(&long, root.join("symlink")).unwrap();
    fs::hard_link(root.join(&long), root.join("hard")).unwrap();
    rustix::fs::mknodat(CWD, root.join("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    if rustix::process::geteuid().is_root() {
        let device = rustix::fs::makedev(240, 70_000);
        rustix::fs::mknodat(CWD, root.join("device"), FileType::CharacterDevice, Mode::RUSR, device).unwrap();
        lchown(root.join("text"), Some(3_000_000_000), Some(12)).unwrap();
    }
    // This has so many data ranges that their map does not fit in one GNU tar header.
    let sparse = File::create(root.join("sparse")).unwrap();
    (1..28).for_each(|i| sparse.write_all_at(b"data", i * 200_000).unwrap());
    sparse.set_len(6_000_001).unwrap();
    File::create(root.join("hole")).unwrap().set_len(1 << 17).unwrap();
    for (path, name, value) in
        [("text", "user.a=b%25", &b"x\0\n=\xff"[..]), ("hollow", "user.note", b"directory")]
    {
        match rustix::fs::setxattr(root.join(path), name, value, XattrFlags::empty()) {
            Err(rustix::io::Errno::NOTSUP) => {}
            result => result.unwrap(),
        }
    }
    for (path, mode) in [("text", 0o4751), ("hollow", 0o1770), (".", 0o750)] {
        fs::set_permissions(root.join(path), fs::Permissions::from_mode(mode)).unwrap();
    }
    set_time(&root.join("text"), -86_400, 250_000_001);
    set_time(&root.join("empty"), 9_000_000_000, 999_999_999);
    set_time(&root.join("symlink"), 12_345, 6);
}

/// The metadata, link count and content hash of each entry, the root included.
pub type Description = BTreeMap<PathBuf, String>;

pub fn describe_tree(root: &Path) -> Description {
    let describe = |path: &Path| {
        let meta = path.symlink_metadata().unwrap();
        let (kind, contents) = match FileType::from_raw_mode(meta.mode()) {
            FileType::RegularFile => (Kind::File, fs::read(path).unwrap()),
            FileType::Symlink => {
                (Kind::Symlink, path.read_link().unwrap().into_os_string().into_encoded_bytes())
            }
            FileType::Directory => (Kind::Directory, Vec::new()),
            FileType::Fifo => (Kind::Fifo, Vec::new()),
            FileType::CharacterDevice => (Kind::CharDevice, Vec::new()),
            FileType::BlockDevice => (Kind::BlockDevice, Vec::new()),
            _ => (Kind::Socket, Vec::new()),
        };
        let mut found = vfar::Metadata::new(kind);
        found.mode = meta.mode() & 0o7777;
        found.uid = meta.uid();
        found.gid = meta.gid();
        found.mtime.seconds = meta.mtime();
        found.mtime.nanos = meta.mtime_nsec() as u32;
        found.device = (rustix::fs::major(meta.rdev()), rustix::fs::minor(meta.rdev()));
        let mut names = [0; 1024];
        let mut value = [0; 1024];
        let len = rustix::fs::llistxattr(path, &mut names).unwrap_or(0);
        for name in names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let len = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
            found.xattrs.push((name.to_vec(), value[..len].to_vec()));
        }
        found.xattrs.sort();
        line(found, meta.nlink(), &contents)
    };
    let paths = walkdir::WalkDir::new(root).into_iter().map(|entry| entry.unwrap().into_path());
    paths.map(|path| (path.strip_prefix(root).unwrap().to_owned(), describe(&path))).collect()
}

pub fn describe_archive(path: &Path) -> Description {
    let archive = Archive::open(path).unwrap();
    let entries = archive.walk().map(Result::unwrap).chain([(PathBuf::new(), archive.stat("").unwrap())]);
    let describe = |(path, entry): (PathBuf, vfar::Entry)| {
        let mut meta = entry.metadata().clone();
        let contents =
            if meta.kind == Kind::File { read(&archive, &path) } else { std::mem::take(&mut meta.target) };
        (path, line(meta, entry.links(), &contents))
    };
    entries.map(describe).collect()
}

fn line(meta: vfar::Metadata, links: u64, contents: &[u8]) -> String {
    // File systems differ in how they count a directory's links.
    let links = if meta.kind == Kind::Directory { 0 } else { links };
    format!("{meta:?}, {links} links, {} bytes, {:08x}", contents.len(), crc32fast::hash(contents))
}
