//! Tests of look-up in sorted files, compared with a scan of their lines.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use vfar::{Archive, LookOptions, PackOptions};

use crate::common::{open_bytes, pack_bytes, run, shell, stderr, write_files};
use crate::damage::{BLOCK, blocks_of, frames};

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
    // With and without a key index, and with lines whose common prefix is longer than a separator can be.
    for (count, common) in [(0, 0), (1, 0), (300, 0), (50_000, 0), (1000, 300)] {
        let long_key = |rng: &mut fastrand::Rng| [vec![b'a'; common], key(rng)].concat();
        let mut lines: Vec<_> = (0..count).map(|_| long_key(rng)).collect();
        lines.sort();
        let mut text: Vec<u8> = lines.iter().flat_map(|line| [line, &b"\n"[..]].concat()).collect();
        text.truncate(text.len() - usize::from(count == 300));
        let archive =
            open_bytes(pack_bytes(&[("before", b"zzz"), ("sorted", &text), ("then", b"!")], &small_blocks()));
        for _ in 0..100 {
            let from = long_key(rng);
            let to = rng.bool().then(|| long_key(rng));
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
    let text =
        [&b"\xef\xbb\xbfword list\r\n\r\nword\tcount\r\n"[..], &numbered(150_000), b"150000 in all\n\n\n"]
            .concat();
    let reads = Arc::new(AtomicUsize::new(0));
    let bytes = pack_bytes(&[("table", &text)], &small_blocks());
    let archive = Archive::from_reader(Counted(Cursor::new(bytes), reads.clone()), "a.vfa").unwrap();
    let range = archive.look("table", b"key0123456", None).unwrap();
    assert_eq!(&text[range.start as usize..range.end as usize], b"key0123456\t64\n");
    assert!(archive.block_count() > 250 && reads.load(Ordering::Relaxed) < 20, "{reads:?}");
}

#[test]
fn the_command_prints_whole_lines_or_says_why_not() {
    let directory = tempfile::tempdir().unwrap();
    let late = [numbered(30_000), b"a\n".into()].concat();
    let files = [
        ("words", &b"ant\r\nbee\r\nbeetle\r\nfly"[..]),
        ("mixed", b"a\nB\n"),
        ("late", &late),
        ("utf-16", b"\xff\xfea\0\n\0"),
    ];
    std::fs::write(directory.path().join("a.vfa"), pack_bytes(&files, &small_blocks())).unwrap();
    let look = |args: &[&str], status| run(directory.path(), &[&["look", "a.vfa"], args].concat(), status);
    assert_eq!(look(&["words", "bee"], 0).stdout, b"bee\r\nbeetle\r\n");
    assert_eq!(look(&["words", "a", "--to", "bee"], 0).stdout, b"ant\r\nbee\r\n");
    assert_eq!(look(&["words", "f"], 0).stdout, b"fly\n");
    assert_eq!(look(&["words", "cat"], 1).stdout, b"");
    assert_eq!(look(&["words", "z", "--to", "a"], 1).stdout, b"");
    for (name, expected) in [("mixed", "a\n"), ("late", "a\n")] {
        let output = look(&[name, "a"], 0);
        assert_eq!((&output.stdout[..], &output.stderr[..]), (expected.as_bytes(), &[][..]));
    }
    assert!(stderr(&look(&["utf-16", "a"], 2)).contains("utf-16: it is UTF-16"));
    assert!(
        stderr(&run(directory.path(), &["cat", "a.vfa", "utf-16", "--lines", "1"], 2))
            .contains("utf-16: it is UTF-16")
    );
    assert!(stderr(&look(&["absent", "a"], 2)).contains("absent: no such file"));
    assert!(stderr(&look(&["words", &"k".repeat(70_000)], 2)).contains("shorter than"));
}

#[test]
fn lines_that_end_in_cr_and_quoted_keys_are_named_as_the_cause() {
    let directory = tempfile::tempdir().unwrap();
    let bytes = pack_bytes(&[("cr", b"a\rb\r"), ("quoted", b"\"a\",1\n\"b\",2\n")], &small_blocks());
    std::fs::write(directory.path().join("a.vfa"), bytes).unwrap();
    for (args, status, cause) in [
        (&["look", "a.vfa", "cr", "b"][..], 1, "cr: its lines end in CR alone"),
        (&["cat", "a.vfa", "cr", "--lines", "2"], 2, "its lines end in CR alone"),
        (&["look", "a.vfa", "quoted", "b"], 1, "quoted: it starts with a quote"),
    ] {
        assert!(stderr(&run(directory.path(), args, status)).contains(cause), "{args:?}");
    }
}

#[test]
fn damage_inside_a_range_loses_only_whole_lines() {
    let directory = tempfile::tempdir().unwrap();
    let text = numbered(50_000);
    let mut bytes = pack_bytes(&[("table", &text)], &small_blocks());
    let at = bytes.len() * 3 / 4;
    bytes[at] ^= 1;
    std::fs::write(directory.path().join("a.vfa"), bytes).unwrap();
    let output = run(directory.path(), &["look", "a.vfa", "table", "key"], 3);
    assert!(stderr(&output).contains("table: block "), "{}", stderr(&output));
    let mut lines = text.split_inclusive(|&byte| byte == b'\n');
    assert!(output.stdout.split_inclusive(|&byte| byte == b'\n').all(|line| lines.any(|next| next == line)));
    assert!((8192..8300).contains(&(text.len() - output.stdout.len())));
}

#[test]
fn keys_that_end_at_a_separator_are_compared_whole_with_or_without_margins() {
    let rng = &mut fastrand::Rng::with_seed(2);
    let key = |rng: &mut fastrand::Rng| -> Vec<u8> {
        (0..rng.usize(..8)).map(|_| b" !ab~"[rng.usize(..5)]).collect()
    };
    for (count, separator, end) in
        [(300, b',', "\n"), (60_000, b',', "\r\n"), (60_000, b'\t', "\n"), (60_000, b'|', "\n")]
    {
        let mut rows: Vec<_> = (0..count)
            .map(|n| [key(rng), [separator, b'0'][..n % 3].to_vec(), end.into()].concat())
            .collect();
        rows.sort_by(|a, b| a[..a.len() - 1].cmp(&b[..b.len() - 1]));
        let margin = |text: &str| [text.as_bytes(), &[separator], end.as_bytes()].concat();
        let rows = [vec![margin("bb"), margin("ab")], rows, vec![margin("a")]].concat();
        let text = [b"\xef\xbb\xbf".to_vec(), rows.concat()].concat();
        let archive = open_bytes(pack_bytes(&[("table", &text)], &small_blocks()));
        for _ in 0..40 {
            let from = key(rng);
            let mut options = LookOptions::default();
            (options.to, options.separator) = (rng.bool().then(|| key(rng)), Some(separator));
            let is_wanted = |row: &&Vec<u8>| {
                let own = row.split(|byte| [separator, b'\r', b'\n'].contains(byte)).next().unwrap();
                (&from[..]..=options.to.as_ref().unwrap_or(&from)).contains(&own)
            };
            let found = archive.look_all("table", &from, &options).unwrap();
            let found = found.into_iter().flat_map(|range| &text[range.start as usize..range.end as usize]);
            assert!(found.eq(rows.iter().filter(is_wanted).flatten()), "{count}: {from:?} {options:?}");
        }
    }
}

#[test]
fn files_in_other_orders_are_scanned_with_one_message_and_ranges_follow_their_order() {
    let directory = tempfile::tempdir().unwrap();
    let words: String =
        (0..40_000).map(|n| format!("{}{}{n:05}\n", ["k", "K"][n % 2], ["", "", "-"][n % 3])).collect();
    write_files(directory.path(), &[("words", words.as_bytes())]);
    let script = "export LC_ALL=C; sort -df words >dictionary; sort -f words >folded; sort words >bytes; (echo z; cat bytes) >headed
        echo 1 >gone; vfar pack -l 1 -o a.vfa gone headed dictionary folded; vfar remove a.vfa gone; vfar compact a.vfa";
    shell(directory.path(), script, 0);
    for (name, args, expected, notes) in [
        ("dictionary", &["k00000", "--to", "k00003"][..], "k00000\nK00001\nk-00002\nK00003\n", 1),
        ("folded", &["k00000", "--to", "k00003"], "k00000\nK00001\nK00003\n", 1),
        ("folded", &["K0000"], "K00001\nK00003\nK00007\nK00009\n", 1),
        ("headed", &["K0000"], "K00001\nK00003\nK00007\nK00009\n", 0),
    ] {
        let output = run(directory.path(), &[&["look", "a.vfa", name], args].concat(), 0);
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
        assert_eq!(
            stderr(&output).lines().filter(|line| line.contains("out of bytewise order")).count(),
            notes
        );
        assert_eq!(stderr(&output).lines().count(), notes);
    }
    let archive = Archive::open(directory.path().join("a.vfa")).unwrap();
    assert!(archive.look("folded", b"K0000", None).unwrap_err().to_string().contains("not sorted"));
}

#[test]
fn utf16_is_refused_also_where_damage_follows_its_mark() {
    let directory = tempfile::tempdir().unwrap();
    let text = [b"\xff\xfe".to_vec(), b"a\0\n\0".repeat(1000)].concat();
    let mut bytes = pack_bytes(&[("utf-16", &text)], &blocks_of(1024));
    let second = frames(&bytes, BLOCK)[1].end - 1;
    bytes[second] ^= 1;
    write_files(directory.path(), &[("a.vfa", &bytes)]);
    for args in [&["cat", "a.vfa", "utf-16", "--lines", "1"][..], &["look", "a.vfa", "utf-16", "a"]] {
        assert!(stderr(&run(directory.path(), args, 2)).contains("utf-16: it is UTF-16"));
    }
}
