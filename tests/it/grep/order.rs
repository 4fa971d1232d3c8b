//! Searches of archives whose files are not stored in name order.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use vfar::{Archive, Found, GrepOptions, PackOptions};

use crate::common::{pack_bytes, run, stderr, text};

type Files = Vec<(String, Vec<u8>)>;

struct CountingReader {
    bytes: Cursor<Vec<u8>>,
    count: Arc<AtomicU64>,
}

impl Read for CountingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.read(buffer).inspect(|&len| _ = self.count.fetch_add(len as u64, Relaxed))
    }
}

impl Seek for CountingReader {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(position)
    }
}

/// Files of `file_len` bytes each, in name order.
fn documents(count: usize, file_len: usize) -> Files {
    let all = text(1, count * file_len);
    all.chunks(file_len).enumerate().map(|(number, text)| (format!("{number:06}"), text.to_vec())).collect()
}

/// Stores the files in the order given.
fn pack(files: &Files) -> Vec<u8> {
    let mut options = PackOptions::default();
    options.level = 1;
    pack_bytes(&files.iter().map(|(name, text)| (&name[..], &text[..])).collect::<Vec<_>>(), &options)
}

fn shuffled(files: &Files) -> Files {
    let mut files = files.clone();
    fastrand::Rng::with_seed(2).shuffle(&mut files);
    files
}

/// The first `limit` results of a search, and the number of bytes that it read from the archive.
fn search(archive: &[u8], pattern: &str, limit: usize) -> (Vec<String>, u64) {
    let count = Arc::new(AtomicU64::new(0));
    let reader = CountingReader { bytes: Cursor::new(archive.to_vec()), count: count.clone() };
    let mut options = GrepOptions::default();
    options.line_numbers = true;
    options.threads = 1;
    let mut results = Vec::new();
    let each = |found: Found| {
        results.push(match found {
            Found::Line { path, number, offset, text, .. } => {
                format!("{path:?} {number:?} {offset} {}", String::from_utf8_lossy(text))
            }
            other => format!("{other:?}"),
        });
        if results.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    Archive::from_reader(reader, "a.vfa").unwrap().grep(&[pattern], &options, each).unwrap();
    (results, count.load(Relaxed))
}

#[test]
fn no_storage_order_changes_the_results_or_triples_the_bytes_read() {
    // Binary and UTF-16 files take the sequential path. Every tenth file is a duplicate of its neighbour.
    let mut files = documents(3000, 500);
    for number in (0..files.len()).step_by(10) {
        files[number].1[100] = 0;
        let prose = format!("\u{feff}{}", String::from_utf8_lossy(&files[number + 1].1));
        files[number + 1].1 = prose.encode_utf16().flat_map(u16::to_le_bytes).collect();
        files[number + 3].1 = files[number + 2].1.clone();
    }
    let reversed = files.iter().rev().cloned().collect();
    let interleaved = (0..7).flat_map(|first| files[first..].iter().step_by(7)).cloned().collect();
    let best = pack(&files);
    for archive in [shuffled(&files), reversed, interleaved].iter().map(pack) {
        for pattern in ["absent!", "ab", "."] {
            let (expected, least) = search(&best, pattern, usize::MAX);
            let (found, bytes) = search(&archive, pattern, usize::MAX);
            assert!(found == expected && found.is_empty() == (pattern == "absent!"), "{pattern}");
            assert!(bytes <= 3 * least, "{pattern}: {bytes} bytes against {least}");
        }
    }
}

#[test]
fn results_stream_and_stop_early_if_only_duplicates_are_out_of_order() {
    let mut files = documents(800, 10_000);
    let in_order = pack(&files);
    for number in (3..files.len()).step_by(10) {
        files[number].1 = files[number / 2].1.clone();
    }
    for archive in [in_order, pack(&files)] {
        let (found, bytes) = search(&archive, ".", 2000);
        assert_eq!(found.len(), 2000);
        assert!(bytes < archive.len() as u64 / 3, "{bytes} of {} bytes", archive.len());
    }
}

#[test]
fn output_that_exceeds_the_buffer_comes_back_in_order() {
    let mut files = documents(120, 100_000);
    files.iter_mut().for_each(|(_, text)| text.push(b'\n'));
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("a.vfa"), pack(&files.iter().rev().cloned().collect())).unwrap();
    let output = run(directory.path(), &["grep", "-I", "", "a.vfa"], 0);
    assert!(output.stdout == files.into_iter().flat_map(|(_, text)| text).collect::<Vec<u8>>());
}

#[test]
fn errors_keep_their_place_and_quiet_stops_at_a_match_in_any_file() {
    let mut files = documents(20, 100_000);
    files[19].1.splice(..0, *b"NEEDLE\n");
    files.reverse();
    let mut archive = pack(&files);
    let len = archive.len();
    archive[len / 2] ^= 1;
    archive[len * 3 / 4] ^= 1;
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("a.vfa"), archive).unwrap();
    let output = run(directory.path(), &["grep", "-l", "NEEDLE", "a.vfa", "0*", "absent"], 3);
    assert_eq!(output.stdout, b"000019\n");
    let messages = stderr(&output);
    let lines: Vec<&str> = messages.lines().collect();
    assert!(lines.len() >= 3 && lines.is_sorted(), "{messages}");
    assert!(lines[0].contains("damaged") && lines[lines.len() - 1].contains("absent"), "{messages}");
    // The match is stored before the damage.
    run(directory.path(), &["grep", "-q", "NEEDLE", "a.vfa"], 0);
}

#[test]
fn archives_with_different_dictionaries_do_not_share_search_tables() {
    let directory = tempfile::tempdir().unwrap();
    for (seed, name) in [(1, "a.vfa"), (2, "b.vfa")] {
        let contents = [text(seed, 300_000), b"\nneedle\n".into(), text(seed, 100_000)].concat();
        std::fs::write(directory.path().join(name), pack_bytes(&[("f", &contents)], &Default::default()))
            .unwrap();
    }
    let mut command = crate::common::vfar(directory.path());
    command.env("VFAR_GREP_PATH", "codewords").args(["grep", "--archives", "needle", "a.vfa", "b.vfa"]);
    assert_eq!(command.output().unwrap().stdout, b"a.vfa/f:needle\nb.vfa/f:needle\n");
}
