//! Look-up in sorted files, against a scan of their lines.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use vfar::{Archive, PackOptions};

use crate::common::{open_bytes, pack_bytes, run, stderr};

fn key(rng: &mut fastrand::Rng) -> Vec<u8> {
    (0..rng.usize(..12)).map(|_| b"\t aabbc\xff"[rng.usize(..8)]).collect()
}

fn small_blocks() -> PackOptions {
    let mut options = PackOptions::default();
    (options.level, options.block_size) = (1, Some(8192));
    options
}

fn numbered(count: usize) -> Vec<u8> {
    (0..count).flat_map(|number| format!("key{number:07}\t{}\n", number * 7919 % 1000).into_bytes()).collect()
}

#[test]
fn prefixes_and_ranges_give_the_lines_that_a_scan_gives() {
    let rng = &mut fastrand::Rng::with_seed(1);
    // With an index and without, and with lines that start alike for longer than a separator.
    for (count, common) in [(0, 0), (1, 0), (300, 0), (50_000, 0), (1000, 300)] {
        let long_key = |rng: &mut fastrand::Rng| [vec![b'a'; common], key(rng)].concat();
        let mut lines: Vec<_> = (0..count).map(|_| long_key(rng)).collect();
        lines.sort();
        let mut text: Vec<u8> = lines.iter().flat_map(|line| [line, &b"\n"[..]].concat()).collect();
        text.truncate(text.len() - usize::from(count == 300));
        let archive =
            open_bytes(pack_bytes(&[("before", b"zzz"), ("sorted", &text), ("then", b"!")], &small_blocks()));
        for _ in 0..100 {
            let (from, to) = (long_key(rng), rng.bool().then(|| long_key(rng)));
            let is_wanted = |line: &&[u8]| match &to {
                None => line.starts_with(&from),
                Some(to) => {
                    let has_field =
                        line.strip_prefix(&to[..]).is_some_and(|rest| rest.first() <= Some(&b' '));
                    *line >= &from[..] && (*line <= &to[..] || has_field)
                }
            };
            let range = archive.look("sorted", &from, to.as_deref()).unwrap();
            let found = text[range.start as usize..range.end as usize].split_inclusive(|&byte| byte == b'\n');
            let found = found.map(|line| line.strip_suffix(b"\n").unwrap_or(line));
            assert!(found.eq(lines.iter().map(Vec::as_slice).filter(is_wanted)), "{count}: {from:?} {to:?}");
        }
    }
}

#[test]
fn a_look_up_reads_a_few_blocks_of_hundreds() {
    struct Counted(Cursor<Vec<u8>>, Arc<AtomicUsize>);
    impl Read for Counted {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.1.fetch_add(1, Ordering::Relaxed);
            self.0.read(buffer)
        }
    }
    impl Seek for Counted {
        fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
            self.0.seek(to)
        }
    }
    let (text, reads) = (numbered(150_000), Arc::new(AtomicUsize::new(0)));
    let bytes = pack_bytes(&[("table", &text)], &small_blocks());
    let archive = Archive::from_reader(Counted(Cursor::new(bytes), reads.clone()), "a.vfa").unwrap();
    let range = archive.look("table", b"key0123456", None).unwrap();
    assert_eq!(&text[range.start as usize..range.end as usize], b"key0123456\t64\n");
    assert!(archive.block_count() > 250 && reads.load(Ordering::Relaxed) < 20, "{reads:?}");
}

#[test]
fn the_command_prints_whole_lines_or_says_why_not() {
    let folder = tempfile::tempdir().unwrap();
    let late = [numbered(30_000), b"a\n".into()].concat();
    let files = [("words", &b"ant\r\nbee\r\nbeetle\r\nfly"[..]), ("mixed", b"a\nB\n"), ("late", &late)];
    std::fs::write(folder.path().join("a.vfa"), pack_bytes(&files, &small_blocks())).unwrap();
    let look = |args: &[&str], status| run(folder.path(), &[&["look", "a.vfa"], args].concat(), status);
    assert_eq!(look(&["words", "bee"], 0).stdout, b"bee\r\nbeetle\r\n");
    assert_eq!(look(&["words", "a", "--to", "bee"], 0).stdout, b"ant\r\nbee\r\n");
    assert_eq!(look(&["words", "f"], 0).stdout, b"fly\n");
    assert_eq!(look(&["words", "cat"], 1).stdout, b"");
    assert_eq!(look(&["words", "z", "--to", "a"], 1).stdout, b"");
    for (name, line) in [("mixed", 2), ("late", 30_001)] {
        let message = stderr(&look(&[name, "a"], 2));
        assert!(
            message.starts_with(&format!("vfar: a.vfa: {name}: not sorted bytewise: line {line} ")),
            "{message}"
        );
        assert!(message.contains("LC_ALL=C sort") && message.lines().count() == 1, "{message}");
    }
    assert!(stderr(&look(&["absent", "a"], 2)).contains("absent: no such file"));
    assert!(stderr(&look(&["words", &"k".repeat(70_000)], 2)).contains("shorter than"));
}

#[test]
fn damage_inside_a_range_loses_only_whole_lines() {
    let (folder, text) = (tempfile::tempdir().unwrap(), numbered(50_000));
    let mut bytes = pack_bytes(&[("table", &text)], &small_blocks());
    let at = bytes.len() * 3 / 4;
    bytes[at] ^= 1;
    std::fs::write(folder.path().join("a.vfa"), bytes).unwrap();
    let output = run(folder.path(), &["look", "a.vfa", "table", "key"], 3);
    assert!(stderr(&output).contains("table: block "), "{}", stderr(&output));
    let mut lines = text.split_inclusive(|&byte| byte == b'\n');
    assert!(output.stdout.split_inclusive(|&byte| byte == b'\n').all(|line| lines.any(|next| next == line)));
    assert!((8192..8300).contains(&(text.len() - output.stdout.len())));
}
