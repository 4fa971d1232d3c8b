//! The search index never changes the output of a search, and every change to an archive updates it.

use std::os::unix::fs::FileExt;
use std::path::Path;

use tempfile::TempDir;
use vfar::Archive;

use crate::common::{noise, run, shell, stderr, text, vfar, write_files};
use crate::damage::{BLOCK, frames};

const UNIT: usize = 128 << 10;

fn in_cyrillic(text: &[u8]) -> Vec<u8> {
    let letter =
        |&byte: &u8| char::from_u32(u32::from(byte) + if byte >= b'a' { 0x430 - 97 } else { 0 }).unwrap();
    text.iter().map(letter).collect::<String>().into_bytes()
}

/// Returns prose in two scripts, repeated passages, duplicates, long lines, and files that are binary or not
/// UTF-8.
fn files() -> Vec<(String, Vec<u8>)> {
    let utf16 = String::from_utf8(text(5, 200_000)).unwrap();
    let one_line = text(6, 300_000).into_iter().map(|byte| if byte == b'\n' { b' ' } else { byte }).collect();
    let texts = [
        text(1, 900_000),
        in_cyrillic(&text(2, 250_000)),
        [text(3, 1000), text(1, 900_000)[300_000..700_000].to_vec(), text(4, 150_000)].concat(),
        "\u{feff}".encode_utf16().chain(utf16.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
        [text(7, 200_000), b"\0".to_vec(), text(8, 400_000), vec![0; 200_000], text(9, 9000)].concat(),
        one_line,
        [&text(10, 150_000), "\n5 \u{212a}elvin de\u{17f}erve\n".as_bytes()].concat(),
        text(1, 900_000),
        noise(1, 150_000),
    ];
    let small = (0..200).map(|seed| text(100 + seed / 10, 3000 + seed as usize));
    texts
        .into_iter()
        .chain(small)
        .enumerate()
        .map(|(number, text)| (format!("{}/{number:03}", number % 3), text))
        .collect()
}

fn tree() -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let files = files();
    write_files(
        &directory.path().join("tree"),
        &files.iter().map(|(name, text)| (&name[..], &text[..])).collect::<Vec<_>>(),
    );
    directory
}

/// Returns how many units of the text have a filter, and how many of those a search with `options` reads.
fn units(directory: &Path, archive: &str, options: &[&str]) -> (usize, usize) {
    let log = stderr(&vfar(directory).args(["-v", "grep"]).args(options).arg(archive).output().unwrap());
    let counts = log.lines().filter_map(|line| {
        line.strip_prefix("vfar: info: ")?.strip_suffix(" units of text may match")?.split_once(" of ")
    });
    counts.fold((0, 0), |sums, (read, all)| {
        (sums.0 + all.parse::<usize>().unwrap(), sums.1 + read.parse::<usize>().unwrap())
    })
}

fn assert_finds_the_same(directory: &Path, indexed: &str, seed: u64, rounds: usize) {
    let cases = vec![
        vec!["-i".to_owned(), "5 kelvin deserve".to_owned()],
        vec![
            "-c".to_owned(),
            String::from_utf8(text(5, 200_000)).unwrap().lines().nth(2000).unwrap().to_owned(),
        ],
    ];
    assert_random_searches_agree(directory, indexed, seed, rounds, cases);
}

/// Checks that searches give the same output in `indexed` as in `plain.vfa`, which has no search index. The
/// given `cases` must match, and random ones are added until there are `rounds`.
fn assert_random_searches_agree(
    directory: &Path,
    indexed: &str,
    seed: u64,
    rounds: usize,
    mut cases: Vec<Vec<String>>,
) {
    let given = cases.len();
    let archive = Archive::open(directory.join(indexed)).unwrap();
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut stream = Vec::new();
    let mut boundaries = vec![0];
    for block in 0..archive.block_count() {
        stream.extend(archive.read_block(block).unwrap());
        boundaries.push(stream.len());
    }
    boundaries.extend((UNIT..stream.len()).step_by(UNIT));
    while cases.len() < rounds {
        let mut literal = || loop {
            let at = if rng.bool() {
                boundaries[rng.usize(..boundaries.len())]
            } else {
                rng.usize(..stream.len())
            };
            let reach = [6, 30, 700][rng.usize(..3)];
            let around = String::from_utf8_lossy(
                &stream[at.saturating_sub(rng.usize(..reach))..stream.len().min(at + rng.usize(..reach))],
            );
            let longest = around
                .split(|letter: char| !letter.is_alphabetic() && letter != ' ')
                .max_by_key(|part| part.len());
            if let Some(longest) = longest.filter(|part| part.len() > 5 && !part.starts_with(' ')) {
                break longest.to_owned();
            }
        };
        let first = literal();
        let second = literal();
        let pattern = match cases.len() % 5 {
            0 => vec!["-i".to_owned(), first.to_uppercase().chars().take(40).collect()],
            1 => vec!["-e".to_owned(), first, "-e".to_owned(), second],
            2 => vec![format!(r"\w.*({first}|{second})\w*")],
            _ => vec!["-F".to_owned(), first],
        };
        let flags =
            ["-nb", "-c", "-nC2", "-l", "-aonb", "-m1", "--files-without-match", "-nU"][rng.usize(..8)];
        cases.push([vec![flags.to_owned()], pattern].concat());
    }
    for (number, case) in cases.iter().enumerate() {
        let found = |archive: &str, route: &str| {
            let output = vfar(directory)
                .env("VFAR_GREP_PATH", route)
                .arg("grep")
                .args(case)
                .arg(archive)
                .output()
                .unwrap();
            (output.status.code(), stderr(&output), output.stdout)
        };
        let expected = found("plain.vfa", "decode");
        assert!(number >= given || expected.0 == Some(0), "{case:?}");
        assert!(found(indexed, ["", "codewords"][number / 5 % 2]) == expected, "{indexed}: {case:?}");
    }
}

const ABSENT: &[&str] = &["-F", "Sphinx of black quartz, judge my vow! And then some more of it."];

#[test]
fn the_search_index_never_changes_the_output_whichever_command_built_it() {
    let directory = tree();
    let script = "pack() { vfar pack -q -l 2 --block-size 16k -C tree \"$@\"; }
        pack -o plain.vfa .; pack -o packed.vfa --index .
        cp plain.vfa later.vfa; vfar index later.vfa
        pack -o appended.vfa --index 0
        for more in 1/001 1/004 1/010 1/013 2 1; do pack -o appended.vfa --append $more; done
        pack -o 0.vfa --index 0; pack -o 1.vfa 1; pack -o 2.vfa --index 2
        vfar merge -o merged.vfa 0.vfa 1.vfa 2.vfa
        seq 100000 | vfar pack -o compacted.vfa --index --name gone -; pack -o compacted.vfa --append .
        vfar remove compacted.vfa gone; vfar compact compacted.vfa
        vfar recover packed.vfa -o recovered.vfa";
    shell(directory.path(), script, 0);
    let rounds = std::env::var("VFAR_TEST_ROUNDS").map_or(25, |rounds| rounds.parse().unwrap());
    for (name, seed) in
        ["packed", "later", "appended", "merged", "compacted", "recovered"].into_iter().zip(0..)
    {
        let name = format!("{name}.vfa");
        run(directory.path(), &["verify", &name], 0);
        let (all, read) = units(directory.path(), &name, ABSENT);
        assert!(all >= 25 && read <= 3, "{name}: {read} of {all}");
        assert_finds_the_same(directory.path(), &name, seed, rounds);
    }
}

#[test]
fn the_search_index_is_small_and_narrows_every_pattern_that_has_a_literal() {
    let directory = tree();
    shell(
        directory.path(),
        "vfar pack -l 1 -o a.vfa --index -C tree .
        vfar pack -j 1 -l 1 -o b.vfa --index -C tree .; cmp a.vfa b.vfa",
        0,
    );
    let info = Archive::open(directory.path().join("a.vfa")).unwrap().info().unwrap();
    assert!(info.index_bytes.unwrap() * 1000 <= info.input_bytes * 15);
    for options in [
        &["-i", "SPHINX of black quartz, judge my vow! And then some more of it"][..],
        &["-i", "Съешь же ещё этих мягких французских булок, да выпей чаю"],
        &["-e", ABSENT[1], "-e", "The five boxing wizards jump quickly over the lazy dogs"],
        &[r"^\w+ of black quartz, judge my (vow|cow)! And then some more of it\s*$"],
        &["--field", "text", "Sphinx of black café, judge my \"vow\"! And then some more of it"],
    ] {
        let (all, read) = units(directory.path(), "a.vfa", options);
        assert!(all >= 25 && read <= all / 4, "{options:?}: {read} of {all}");
    }
    assert_eq!(units(directory.path(), "a.vfa", &["-v", ABSENT[1], "-c"]), (0, 0));
}

#[test]
fn small_appends_eventually_get_filters_and_a_long_hole_gets_none() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("piece"), text(1, 50_000)).unwrap();
    let script = "vfar pack -o a.vfa --index --name empty - </dev/null
        for n in 1 2 3 4 5 6 7 8; do (echo $n; cat piece) | vfar pack -o a.vfa --append --name $n -; done
        truncate -s 1T piece; echo needle >>piece; vfar pack -o b.vfa --index piece
        cp b.vfa c.vfa; vfar index c.vfa; cmp b.vfa c.vfa";
    shell(directory.path(), script, 0);
    assert_eq!(units(directory.path(), "a.vfa", ABSENT).0, 3);
    assert!(run(directory.path(), &["grep", "-c", "needle", "b.vfa"], 0).stdout == b"piece:1\n");
}

#[test]
fn groups_of_several_units_lose_no_match() {
    let directory = tree();
    let script = "truncate -s 40M tree/0/0; vfar pack -q -l 2 -o plain.vfa -C tree .
        cp plain.vfa a.vfa; vfar index a.vfa";
    shell(directory.path(), script, 0);
    assert_finds_the_same(directory.path(), "a.vfa", 9, 25);
}

#[test]
fn a_damaged_search_index_is_reported_changes_no_result_and_can_be_repaired() {
    let directory = tempfile::tempdir().unwrap();
    write_files(
        directory.path(),
        &[("a", &[text(1, 500_000), b"\nthe needle\n".into(), text(2, 500_000)].concat())],
    );
    run(directory.path(), &["pack", "-l", "1", "--index", "-o", "a.vfa", "a"], 0);
    let path = directory.path().join("a.vfa");
    let first = memchr::memmem::find(&std::fs::read(&path).unwrap(), b"\xf5VF\xfa\x81").unwrap();
    std::fs::File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .write_all_at(&[7; 4096], first as u64 + 20)
        .unwrap();
    let output = run(directory.path(), &["grep", "the needle", "a.vfa"], 0);
    assert_eq!(output.stdout, b"a:the needle\n");
    assert!(stderr(&output).contains("a.vfa: search index: damaged") && stderr(&output).lines().count() == 1);
    assert!(!stderr(&run(directory.path(), &["verify", "a.vfa"], 3)).contains("a.vfa: a:"));
    shell(directory.path(), "cp a.vfa b.vfa; vfar compact b.vfa; vfar verify b.vfa; vfar index a.vfa", 0);
    for archive in ["a.vfa", "b.vfa"] {
        let output = run(directory.path(), &["grep", "the needle", archive], 0);
        assert_eq!((&output.stdout[..], stderr(&output)), (&b"a:the needle\n"[..], String::new()));
        assert_eq!(units(directory.path(), archive, ABSENT).0, 7);
    }
    shell(directory.path(), "vfar compact a.vfa; vfar verify a.vfa", 0);
}

#[test]
fn index_upgrades_an_archive_of_version_1_and_does_not_create_a_missing_archive() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::copy(crate::fixtures::directory().join("good-keys.vfa"), directory.path().join("a.vfa"))
        .unwrap();
    assert!(
        shell(directory.path(), "vfar index a.vfa; vfar verify a.vfa", 0)
            .contains("raised from format version 1")
    );
    assert_eq!(units(directory.path(), "a.vfa", ABSENT), (2, 0));
    run(directory.path(), &["index", "absent.vfa"], 2);
    assert!(!directory.path().join("absent.vfa").exists());
}

fn index_bytes(archive: &Path) -> u64 {
    Archive::open(archive).unwrap().info().unwrap().index_bytes.unwrap()
}

#[test]
fn index_and_compact_make_no_filters_for_repeated_or_removed_text() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write_files(at, &[("log", &text(1, 3_000_000)), ("gone", &text(2, 3_000_000))]);
    let script = "vfar pack -l 1 -o fresh.vfa --index log; vfar pack -l 1 -o plain.vfa gone log
        vfar remove plain.vfa gone
        for n in 1 2 3; do echo line $n >>log; vfar pack -o plain.vfa --append log; done
        cp log log.1; echo rotated >>log.1; vfar pack -o plain.vfa --append log.1
        cp plain.vfa indexed.vfa; vfar index indexed.vfa
        cp indexed.vfa again.vfa; vfar index again.vfa; cmp indexed.vfa again.vfa
        cp plain.vfa appended.vfa; vfar pack -o appended.vfa --append --index log
        cp indexed.vfa compacted.vfa; vfar compact compacted.vfa
        vfar merge -o merged.vfa compacted.vfa";
    shell(at, script, 0);
    let fresh = index_bytes(&at.join("fresh.vfa"));
    for (name, seed) in ["indexed.vfa", "appended.vfa", "compacted.vfa", "merged.vfa"].into_iter().zip(0..) {
        let size = index_bytes(&at.join(name));
        assert!((fresh..fresh + fresh / 8).contains(&size), "{name}: {size} bytes against {fresh}");
        run(at, &["verify", name], 0);
        assert_random_searches_agree(at, name, seed, 12, Vec::new());
    }
}

#[test]
fn an_append_makes_filters_only_for_new_text() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let path = at.join("a.vfa");
    let history = text(1, 5_000_000);
    write_files(at, &[("log", &history[..3_000_000])]);
    run(at, &["pack", "-l", "1", "--index", "-o", "a.vfa", "log"], 0);
    // A filter for one unit takes just under 2,000 bytes.
    for (window, most_filters) in [
        (0..3_000_010, 1),
        (0..3_000_020, 0),
        (500_000..3_000_030, 0),
        (600_000..4_000_000, 8),
        (700_000..4_000_010, 1),
    ] {
        let before = index_bytes(&path);
        write_files(at, &[("log", &history[window.clone()])]);
        run(at, &["pack", "-o", "a.vfa", "--append", "log"], 0);
        let growth = index_bytes(&path) - before;
        assert!(growth <= most_filters * 2000, "{window:?}: {growth} bytes");
    }
    // The search would fail if it read this block, so it must be using the filters of the first version.
    let mut bytes = std::fs::read(&path).unwrap();
    let block = frames(&bytes, BLOCK).remove(15);
    bytes[block.end - 1] ^= 1;
    std::fs::write(&path, bytes).unwrap();
    run(at, &["cat", "a.vfa", "log"], 3);
    run(at, &["grep", ABSENT[0], ABSENT[1], "a.vfa"], 1);
}

#[test]
fn a_search_misses_no_match_in_or_between_the_appended_parts_of_a_log() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let utf16 = |text: &[u8]| -> Vec<u8> {
        b"\xff\xfe".iter().copied().chain(text.iter().flat_map(|&byte| [byte, 0])).collect()
    };
    let history = text(1, 2_400_000);
    let wide = text(2, 700_000);
    let binary = [text(3, 300_000), vec![0], text(4, 900_000)].concat();
    let ends = [600_000, 600_007, 900_000, 903_000, 1_500_000, 1_520_000, 2_400_000];
    for (round, end) in ends.into_iter().enumerate() {
        let log = &history[round * 50_001..end];
        let files =
            [("log", log), ("wide", &utf16(&wide[..(round + 1) * 100_000])), ("binary", &binary[..end / 2])];
        write_files(&at.join("in"), &files);
        run(at, &["pack", "-l", "1", "--index", "--append", "-o", "grown.vfa", "-C", "in", "."], 0);
    }
    shell(
        at,
        "vfar pack -l 1 -o plain.vfa -C in .; cp grown.vfa compacted.vfa; vfar compact compacted.vfa",
        0,
    );
    let line_around = |text: &[u8], offset: usize| {
        let start = memchr::memrchr(b'\n', &text[..offset - 1]).unwrap() + 1;
        let end = offset + 1 + memchr::memchr(b'\n', &text[offset + 1..]).unwrap();
        let lines = String::from_utf8(text[start..end].to_vec()).unwrap();
        let longest = lines.lines().max_by_key(|line| line.len()).unwrap();
        vec!["-nbF".to_owned(), longest.to_owned()]
    };
    let mut cases: Vec<_> = ends[..6].iter().map(|&end| line_around(&history, end)).collect();
    cases.extend([300_200, 1_300_000].map(|offset| line_around(&history, offset)));
    cases.extend([1000, 350_000, 690_000].map(|offset| line_around(&wide, offset)));
    cases.extend([1000, 500_000, 1_190_000].map(|offset| line_around(&binary, offset)));
    for (name, seed) in [("grown.vfa", 1), ("compacted.vfa", 2)] {
        run(at, &["verify", name], 0);
        assert_random_searches_agree(at, name, seed, 40, cases.clone());
    }
}
