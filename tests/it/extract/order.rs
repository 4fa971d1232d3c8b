//! Extraction reads the archive in storage order, whatever the order of the names and duplicates.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use tempfile::tempdir;
use vfar::{Archive, ErrorKind, Kind, Metadata, PackOptions, Writer};

use crate::common::{noise, pack_bytes, stderr, text, vfar};
use crate::damage::{BLOCK, Tree, frames};

const DOCUMENT_LEN: usize = 8000;
/// The documents total 64 MB, which is more than the tar writer reorders in memory.
const DOCUMENTS: usize = 8000;

static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| text(1, DOCUMENTS * DOCUMENT_LEN));

fn document(number: usize) -> &'static [u8] {
    &TEXT[number * DOCUMENT_LEN..][..DOCUMENT_LEN]
}

/// A permutation of `0..DOCUMENTS` that scatters neighbours, as naming files by a hash does.
fn scattered(number: usize) -> usize {
    number * 4943 % DOCUMENTS
}

/// Packs these files in the order given, and returns the archive and the files in name order.
fn pack(files: impl Iterator<Item = (String, &'static [u8])>) -> (Vec<u8>, Tree) {
    let files: Vec<_> = files.collect();
    let mut options = PackOptions::default();
    options.level = 1;
    let archive =
        pack_bytes(&files.iter().map(|(name, bytes)| (&name[..], *bytes)).collect::<Vec<_>>(), &options);
    (archive, files.into_iter().map(|(name, bytes)| (name, bytes.to_vec())).collect())
}

fn pack_named(name: impl Fn(usize) -> usize) -> (Vec<u8>, Tree) {
    pack((0..DOCUMENTS).map(|number| (format!("{:06}", name(number)), document(number))))
}

/// An archive in memory that counts the bytes read from it.
struct Counted {
    bytes: Cursor<Vec<u8>>,
    count: Arc<AtomicUsize>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.bytes.read(buffer)?;
        self.count.fetch_add(len, Relaxed);
        Ok(len)
    }
}

impl Seek for Counted {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(position)
    }
}

/// Returns the archive as a tar, and how many times over the archive was read for it.
fn write_tar(archive: &[u8]) -> (Vec<u8>, f64) {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = Counted { bytes: Cursor::new(archive.to_vec()), count: Arc::clone(&count) };
    let mut tar = Vec::new();
    Archive::from_reader(counted, "counted.vfa").unwrap().write_tar(&mut tar).unwrap();
    (tar, count.load(Relaxed) as f64 / archive.len() as f64)
}

/// Checks that `tar` holds exactly `files`, in name order.
#[track_caller]
fn assert_holds(tar: &[u8], files: &Tree) {
    let mut expected = files.iter();
    for member in tar::Archive::new(tar).entries().unwrap() {
        let mut member = member.unwrap();
        let mut contents = Vec::new();
        member.read_to_end(&mut contents).unwrap();
        let (name, bytes) = expected.next().unwrap();
        assert!(*member.path_bytes() == *name.as_bytes() && contents == *bytes, "{name}");
    }
    assert!(expected.next().is_none());
}

/// Runs `extract --tar` with a `$TMPDIR` that does not exist. Returns the tar, and whether it wanted a
/// temporary file.
fn write_tar_without_temporary_space(archive: &[u8]) -> (Vec<u8>, bool) {
    let directory = tempdir().unwrap();
    std::fs::write(directory.path().join("a.vfa"), archive).unwrap();
    let mut command = vfar(directory.path());
    let output = command.args(["extract", "a.vfa", "--tar", "-"]).env("TMPDIR", "missing").output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    let has_warned = stderr(&output).contains("cannot write a temporary file in missing");
    (output.stdout, has_warned)
}

#[test]
fn names_in_nearly_sequential_order_need_one_pass_and_no_temporary_space() {
    let orders: [fn(usize) -> usize; 3] = [
        |number| number,
        |number| DOCUMENTS - number,
        // The last file comes first, as after an append, and the others are shuffled locally.
        |number| if number == DOCUMENTS - 1 { 0 } else { 1 + (number ^ 21) },
    ];
    for order in orders {
        let (archive, files) = pack_named(order);
        let (tar, passes) = write_tar(&archive);
        assert_holds(&tar, &files);
        assert!(passes < 1.5, "{passes}");
        assert!(write_tar_without_temporary_space(&archive) == (tar, false));
    }
}

#[test]
fn scattered_names_need_one_pass_and_give_the_same_tar_without_temporary_space() {
    let (archive, files) = pack_named(scattered);
    let (tar, passes) = write_tar(&archive);
    assert_holds(&tar, &files);
    assert!(passes < 1.5, "{passes}");
    assert!(write_tar_without_temporary_space(&archive) == (tar, true));
}

#[test]
fn repeated_duplicates_are_decoded_only_once_more() {
    let snapshots = (0..4).flat_map(|snapshot| {
        let numbers = (0..DOCUMENTS).filter(|&number| scattered(number) < DOCUMENTS / 2);
        numbers.map(move |number| {
            let name = if snapshot == 3 { scattered(number) } else { number };
            (format!("{snapshot}-{name:06}"), document(number))
        })
    });
    let (archive, files) = pack(snapshots);
    let (tar, passes) = write_tar(&archive);
    assert_holds(&tar, &files);
    assert!(passes < 2.5, "{passes}");
}

#[test]
fn only_the_damaged_file_is_left_out_when_names_are_out_of_order() {
    let contents: Vec<_> = (0..3).map(|seed| noise(seed, 8192)).collect();
    let files = [("c", &contents[0][..]), ("b", &contents[1]), ("a", &contents[2]), ("d", &contents[0])];
    let mut archive = pack_bytes(&files, &crate::damage::blocks_of(4096));
    let in_second_file = frames(&archive, BLOCK)[3].end - 1;
    archive[in_second_file] ^= 1;
    let mut tar = Vec::new();
    let error = crate::common::open_bytes(archive).write_tar(&mut tar).unwrap_err();
    assert!(error.kind() == ErrorKind::Damaged && error.to_string().contains(": b: "), "{error}");
    assert_holds(&tar, &crate::damage::tree_of(&[files[0], files[2], files[3]]));
}

#[test]
fn holes_links_and_large_files_give_the_same_tar_in_any_storage_order() {
    let sparse = [noise(1, 4096), vec![0; 1 << 20], noise(2, 4096)].concat();
    let large = noise(3, 5 << 20);
    let files = [("a", &sparse[..]), ("b", &large), ("c", &noise(4, 8192)), ("d", &sparse), ("e", &[])];
    let tars = [[0, 1, 2, 3, 4], [4, 2, 1, 3, 0], [1, 0, 3, 4, 2]].map(|order| {
        let mut archive = Vec::new();
        let mut writer = Writer::new(&mut archive, &crate::damage::blocks_of(4096)).unwrap();
        for (name, contents) in order.map(|number| files[number]) {
            writer.add_file(name, &Metadata::new(Kind::File), contents).unwrap();
        }
        writer.add_hard_link("link", "c").unwrap();
        writer.finish().unwrap();
        write_tar(&archive).0
    });
    assert!(tars[0].len() < large.len() + sparse.len(), "the tar must omit the holes");
    assert!(tars[1] == tars[0] && tars[2] == tars[0]);
}

/// The bytes that a shell script's commands read, from the count that Linux adds to the parent of each
/// process.
fn bytes_read_by(directory: &std::path::Path, script: &str) -> usize {
    let counts = crate::common::shell(directory, &format!("{script}; cat /proc/$$/io >&2; true"), 0);
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

#[test]
fn scattered_names_do_not_make_extract_or_recover_reread_the_index() {
    need!((!std::path::Path::new("/proc/self/io").exists()).then_some("the kernel does not count reads"));
    // The decoded index of this many files is larger than its cache.
    const FILES: usize = 60_000;
    let numbers = 0..FILES;
    let (archive, _) =
        pack(numbers.map(|number| (format!("{:06}", number * 37_087 % FILES), &TEXT[number * 40..][..40])));
    let directory = tempdir().unwrap();
    std::fs::write(directory.path().join("a.vfa"), &archive).unwrap();
    for script in
        ["vfar extract -q a.vfa -C out '*0'", "vfar recover -q a.vfa -o b.vfa", "vfar verify -q a.vfa"]
    {
        let bytes = bytes_read_by(directory.path(), script);
        assert!(bytes < 8 * archive.len(), "{script}: {bytes} of {}", archive.len());
    }
}
