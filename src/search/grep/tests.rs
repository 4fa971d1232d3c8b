//! Compares every route of a search with a naive search, on archives with tiny blocks and tasks.

use std::collections::BTreeSet;
use std::io::Cursor;
use std::ops::ControlFlow;

use fastrand::Rng;

use super::api::{Each, Found};
use super::options::GrepOptions;
use super::query::{Route, Search};
use crate::read::open_block::OpenBlock;
use crate::read::select::Selection;
use crate::search::text;
use crate::{Archive, Error, Kind, Metadata, PackOptions, Writer};

const ROUTES: [Route; 3] = [Route::Codewords, Route::Decode, Route::Fastest];

type Files = Vec<(String, Vec<u8>)>;
/// Path, number, offset, text, and whether it matches.
type Line = (String, Option<u64>, u64, Vec<u8>, bool);

fn pack(files: &Files, block_size: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    let options = PackOptions { block_size: Some(block_size), ..Default::default() };
    let mut writer = Writer::new(&mut bytes, &options).unwrap();
    for (path, text) in files {
        writer.add_file(path, &Metadata::new(Kind::File), &text[..]).unwrap();
    }
    writer.finish().unwrap();
    bytes
}

fn open(bytes: Vec<u8>) -> Archive {
    Archive::from_reader(Cursor::new(bytes), "test.vfa").unwrap()
}

fn prose(rng: &mut Rng, len: usize) -> Vec<u8> {
    let words = [
        "a",
        "an",
        "Ann",
        "ban",
        "banana",
        "nab",
        "k",
        "\u{212a}",
        "ß",
        "語",
        "日本語",
        "0",
        "42",
        "_",
        "\r",
    ];
    let mut text = Vec::new();
    let line_words = [3, 12, 400][rng.usize(..3)];
    while text.len() < len {
        match rng.u32(..400) {
            0 => text.extend(b"\xff"),
            1..8 => text.extend((0..6).map(|_| rng.lowercase() as u8)),
            8..20 if text.len() > 200 => {
                let start = rng.usize(..text.len() - 100);
                text.extend_from_within(start..start + rng.usize(..100));
            }
            _ => text.extend(words[rng.usize(..words.len())].bytes()),
        }
        text.extend(if rng.u32(..line_words) == 0 { &b"\n"[..] } else { &b" "[..rng.usize(..2)] });
    }
    text
}

/// Small files, large files, duplicates, and edited files that are stored with back-references.
fn corpus(rng: &mut Rng) -> Files {
    let mut texts = vec![prose(rng, 30_000), Vec::new()];
    for _ in 0..12 {
        let mut other = texts[rng.usize(..texts.len())].clone();
        let len = [10, 300, 8000][rng.usize(..3)];
        match rng.u8(..4) {
            0 => {}
            1 => drop(other.splice(other.len() / 3..other.len() / 2, prose(rng, 40))),
            _ => other = prose(rng, len),
        }
        texts.push(other);
    }
    texts.push([&prose(rng, 100), &texts[0][5000..]].concat());
    // After a stray continuation byte at a line's start, the regex crate's word boundary depends on
    // whether it can see the newline.
    for text in &mut texts {
        text.dedup_by(|byte, before| *before == b'\n' && *byte & 0xc0 == 0x80);
    }
    let mut files: Files = texts.into_iter().map(|text| (format!("{:08x}", rng.u32(..)), text)).collect();
    if rng.bool() {
        files.sort();
    }
    files
}

fn naive_search(files: &Files, search: &Search) -> Vec<Line> {
    let options = &search.options;
    let mut found = Vec::new();
    let mut files = files.clone();
    files.sort();
    for (path, text) in files {
        let mut offset = 0;
        let lines = text.split_inclusive(|&byte| byte == b'\n').zip(1..).map(|(line, number)| {
            let without_terminator = line.strip_suffix(b"\n").unwrap_or(line);
            let is_match = (search.pattern.is_match(without_terminator) == Some(true)) != options.invert;
            offset += line.len() as u64;
            (
                path.clone(),
                options.line_numbers.then_some(number),
                offset - line.len() as u64,
                without_terminator.to_vec(),
                is_match,
            )
        });
        let lines: Vec<Line> = lines.collect();
        let matches =
            (0..lines.len()).filter(|&at| lines[at].4).take(options.max_count.unwrap_or(!0) as usize);
        let around = |at: usize| at.saturating_sub(options.before)..lines.len().min(at + options.after + 1);
        found.extend(
            matches.flat_map(around).collect::<BTreeSet<_>>().into_iter().map(|at| lines[at].clone()),
        );
    }
    found
}

fn run(archive: &Archive, search: &Search) -> (Vec<Line>, Vec<Error>) {
    let mut lines = Vec::new();
    let mut errors = Vec::new();
    let mut each = Each(|found: Found| {
        match found {
            Found::Line { path, number, offset, text, is_match } => {
                lines.push((path.display().to_string(), number, offset, text.to_vec(), is_match));
            }
            Found::Skipped(error) => errors.push(error),
            Found::Binary { .. } | Found::Warning(_) => {}
        }
        ControlFlow::Continue(())
    });
    search.run(archive, crate::search::files::chosen(archive, &Selection::everything()), &mut each).unwrap();
    (lines, errors)
}

fn search(patterns: &[Vec<u8>], options: &GrepOptions, route: Route, task_len: u64) -> Search {
    Search { task_len, large_file_len: 4 * task_len, ..Search::with_route(patterns, options, route).unwrap() }
}

#[track_caller]
fn assert_same(found: &[Line], expected: &[Line], case: impl std::fmt::Debug) {
    let at = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
    let show =
        |lines: &[Line]| lines.get(at).map(|line| (line.0.clone(), line.1, line.2, line.3.len(), line.4));
    assert!(found == expected, "{case:?}: found {:?}, expected {:?}", show(found), show(expected));
}

/// The offsets in the text at which a block or a back-reference starts or ends, and the number of
/// back-references.
fn boundaries(archive: &Archive) -> (Vec<u64>, usize) {
    let mut boundaries = Vec::new();
    let mut open = OpenBlock::default();
    let mut back_references = 0;
    for number in 0..archive.block_count() {
        open.load(archive, &archive.block(number).unwrap()).unwrap();
        let head = open.block.head;
        let outline = &open.block.outline;
        let ends =
            outline.back_references.iter().flat_map(|reference| [reference.at, reference.at + reference.len]);
        boundaries.extend(ends.map(|at| head.start + at as u64).chain([head.end()]));
        back_references += outline.back_references.len();
    }
    (boundaries, back_references)
}

#[test]
fn every_route_finds_what_a_plain_search_finds() {
    let rounds = std::env::var("VFAR_TEST_ROUNDS").map_or(6, |rounds| rounds.parse().unwrap());
    let mut back_references = 0;
    let mut lines = 0;
    for seed in 0..rounds {
        let rng = &mut Rng::with_seed(seed);
        let files = corpus(rng);
        let archive = open(pack(&files, [700, 4096, 20_000][seed as usize % 3]));
        let stream: Vec<u8> =
            (0..archive.block_count()).flat_map(|block| archive.read_block(block).unwrap()).collect();
        let (mut places, count) = boundaries(&archive);
        back_references += count;
        places.extend(archive.walk().map(|found| found.unwrap().1.node().extent.end()));
        for _ in 0..25 {
            let mut options =
                GrepOptions { fixed_strings: rng.u8(..3) > 0, threads: 2, ..Default::default() };
            // Literals are taken from across the boundaries, where a match is easily lost or wrongly found.
            let mut literal = || {
                let at = if rng.bool() {
                    places[rng.usize(..places.len())] as usize
                } else {
                    rng.usize(..stream.len())
                };
                let around =
                    &stream[at.saturating_sub(rng.usize(..20))..stream.len().min(at + rng.usize(1..20))];
                around.split(|&byte| byte == b'\n').max_by_key(|part| part.len()).unwrap().to_vec()
            };
            let expressions = [
                r"banana\s*\d+",
                r"^Ann|語$",
                r"[a-z]{6}\b",
                "(?i)k+nab",
                "^$",
                r"(nab|ban){3}",
                r"4\d_.*ßß",
            ];
            let patterns: Vec<_> = match options.fixed_strings {
                true => (0..[1, 1, 3, 40][literal().len() % 4]).map(|_| literal()).collect(),
                false => vec![expressions[rng.usize(..expressions.len())].into()],
            };
            [options.ignore_case, options.word, options.text] = [(); 3].map(|()| rng.u8(..4) == 0);
            (options.invert, options.line_numbers) = (rng.u8(..10) == 0, rng.bool());
            [options.before, options.after] = [(); 2].map(|()| [0, 0, 0, 0, 1, 3, 40, 2000][rng.usize(..8)]);
            options.max_count = (rng.u8(..4) == 0).then(|| rng.u64(..4));
            let task_len = [500, 5000, 1 << 20][rng.usize(..3)];
            let searches =
                [Route::Codewords, Route::Decode].map(|route| search(&patterns, &options, route, task_len));
            let expected = naive_search(&files, &searches[0]);
            lines += expected.len();
            for (route, search) in searches.iter().enumerate() {
                let (found, errors) = run(&archive, search);
                assert!(errors.is_empty(), "{errors:?}");
                assert_same(&found, &expected, (seed, route, task_len, &options));
            }
        }
    }
    assert!(back_references > 0 && lines > 1000, "{back_references} copies, {lines} lines");
}

#[test]
fn a_match_never_joins_two_files_and_each_duplicate_is_reported() {
    let half =
        |start: &str, end: &str| [start, &"a line of the file\n".repeat(200), end].concat().into_bytes();
    let files: Files = [half("", "nee"), half("dle\n", ""), half("needle\n", ""), half("needle\n", "")]
        .into_iter()
        .zip(["a", "b", "c", "d"])
        .map(|(text, name)| (name.into(), text))
        .collect();
    let archive = open(pack(&files, 1 << 16));
    assert_eq!(archive.block_count(), 1);
    for route in ROUTES {
        let (found, _) = run(&archive, &search(&[b"needle".into()], &GrepOptions::default(), route, 1 << 20));
        assert_eq!(found.iter().map(|line| &line.0[..]).collect::<Vec<_>>(), ["c", "d"]);
    }
}

#[test]
fn a_match_is_found_across_two_dictionaries() {
    let rng = &mut Rng::with_seed(1);
    let directory = tempfile::tempdir().unwrap();
    let shifted: Vec<u8> =
        prose(rng, 100_000).iter().map(|&byte| byte.max(b'\n') | (byte & 0x40) >> 2).collect();
    let pieces = [[&prose(rng, 100_000), &b" nee"[..]].concat(), [&b"dle "[..], &shifted].concat()];
    let parts = ["1.vfa", "2.vfa"].map(|name| directory.path().join(name));
    for (part, piece) in parts.iter().zip(&pieces) {
        std::fs::write(part, pack(&vec![("text".into(), piece.clone())], 8192)).unwrap();
    }
    let joined = directory.path().join("joined.vfa");
    crate::merge(&joined, &parts, &crate::MergeOptions { join: true, ..Default::default() }).unwrap();
    let archive = Archive::open(joined).unwrap();
    let files = vec![("text".into(), pieces.concat())];
    assert_eq!(archive.info().unwrap().dictionaries, 2);
    for route in ROUTES {
        let search = search(&[b"needle".into()], &GrepOptions::default(), route, 1 << 20);
        let expected = naive_search(&files, &search);
        assert_eq!(expected.len(), 1);
        assert_same(&run(&archive, &search).0, &expected, route);
    }
}

#[test]
fn codewords_are_scanned_and_only_the_hit_is_marked() {
    let rng = &mut Rng::with_seed(2);
    let text = [prose(rng, 50_000), b"NEEDLE".into(), prose(rng, 50_000)].concat();
    let text: Vec<u8> = text.into_iter().filter(|&byte| byte != 0xff).collect();
    let at = memchr::memmem::find(&text, b"NEEDLE").unwrap() as u64 + 5;
    let archive = open(pack(&vec![("text".into(), text)], 1 << 14));
    let many: Vec<Vec<u8>> = (0..50).map(|number| format!("NEEDLE{}", "X".repeat(number)).into()).collect();
    for patterns in [&many[..1], &many] {
        let search = search(patterns, &GrepOptions::default(), Route::Fastest, 1 << 20);
        let hits = search.hits().unwrap();
        let mut prefilter = hits.prefilter();
        let mut reader = Default::default();
        let text = &mut text::TextReader::new(&archive, &mut reader);
        let blocks = (0..archive.block_count()).map(|number| archive.block(number).unwrap());
        let marks: Vec<_> = blocks.flat_map(|block| prefilter.marks(text, &block).to_vec()).collect();
        assert!(
            matches!(&marks[..], [mark] if mark.contains(&at) && mark.end - mark.start < 100),
            "{marks:?}"
        );
    }
}

#[test]
fn damage_loses_only_the_lines_that_touch_it() {
    let rng = &mut Rng::with_seed(3);
    let mut files = corpus(rng);
    files.push(("binary".into(), [b"\0\n".into(), prose(rng, 9000)].concat()));
    let bytes = pack(&files, 2048);
    let sound = open(bytes.clone());
    for number in (0..sound.block_count()).rev().step_by(2) {
        let mut bytes = bytes.clone();
        let place = sound.block(number).unwrap().row.place;
        bytes[place.offset as usize + place.len as usize - 1] ^= 1;
        let archive = open(bytes);
        let is_readable = |line: &Line| {
            let entry = archive.stat(&line.0).unwrap();
            let start = line.2.saturating_sub(1);
            archive.read_at(&entry, &mut vec![0; (line.2 - start) as usize + line.3.len() + 1], start).is_ok()
        };
        for (route, task_len) in [(Route::Codewords, 1 << 20), (Route::Decode, 3000)] {
            let search = search(&[b"banana".into()], &GrepOptions::default(), route, task_len);
            let expected = naive_search(&files, &search);
            let (found, errors) = run(&archive, &search);
            assert_same(
                &found,
                &expected.into_iter().filter(is_readable).collect::<Vec<_>>(),
                (number, route),
            );
            let names_block = |error: &Error| error.to_string().contains(&format!("block {number}: damaged"));
            assert!(!errors.is_empty() && errors.iter().all(names_block), "{number}: {errors:?}");
        }
    }
}
