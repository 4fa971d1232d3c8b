//! Layers and steps: rules that follow the text, and numbers that count.

use std::io::Cursor;

use vfar::{Archive, PackOptions, Restore};

use crate::common::{open_bytes, pack_bytes, read, run, text};

/// Words that change every 1.5 MB.
fn drifting() -> Vec<u8> {
    (0..5).flat_map(|seed| text(seed, 1_500_000)).collect()
}

fn check_ranges(archive: &Archive, contents: &[u8]) {
    let (entry, mut rng) = (archive.stat("f").unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..300 {
        let (offset, mut range) = (rng.usize(..contents.len()), vec![0; rng.usize(1..9000)]);
        let len = archive.read_at(&entry, &mut range, offset as u64).unwrap();
        assert!(range[..len] == contents[offset..contents.len().min(offset + range.len())], "{offset}");
    }
}

#[test]
fn text_that_drifts_gets_layers_and_reads_back_in_any_memory() {
    let (contents, folder) = (drifting(), tempfile::tempdir().unwrap());
    let base = folder.path().join("base.vfa");
    std::fs::write(&base, pack_bytes(&[("f", &text(9, 200_000))], &PackOptions::default())).unwrap();
    for level in [1, 5, 7] {
        // This much memory makes regions of under 3 MB, and a base that stays leaves the drift to them.
        let mut options = PackOptions::default();
        (options.level, options.memory, options.dictionary) = (level, Some(64 << 20), Some(base.clone()));
        let bytes = pack_bytes(&[("f", &contents)], &options);
        let open = || Archive::from_reader(Cursor::new(bytes.clone()), "a.vfa").unwrap();
        assert!(open().info().unwrap().layers > 1, "level {level}");
        check_ranges(&open(), &contents);
        check_ranges(&open().with_dictionary_memory(0), &contents);
        assert!(read(&open(), "f") == contents);
        Restore::from_stream(&bytes[..], "a.vfa").verify().unwrap();
    }
}

#[test]
fn layers_do_not_depend_on_the_number_of_threads() {
    let (contents, mut options) =
        ([drifting(), drifting().to_ascii_uppercase()].concat(), PackOptions::default());
    let archives = [1, 3].map(|threads| {
        (options.level, options.threads) = (1, threads);
        pack_bytes(&[("f", &contents)], &options)
    });
    assert!(archives[0] == archives[1]);
    assert!(open_bytes(archives[0].clone()).info().unwrap().layers > 1);
}

#[test]
fn counters_and_times_cost_little_and_read_back() {
    let line = |n: u64| {
        format!("{{\"id\":{n},\"time\":{},\"seq\":{:07},\"ok\":true}}\n", 1_700_000_000 + n / 7, n * 3)
    };
    let contents: Vec<u8> = (0..30_000).flat_map(|n| line(n).into_bytes()).collect();
    let bytes = pack_bytes(&[("f", &contents)], &PackOptions::default());
    let peer = zstd::bulk::compress(&contents, 9).unwrap();
    assert!(bytes.len() < peer.len(), "{} against {}", bytes.len(), peer.len());
    let archive = open_bytes(bytes);
    check_ranges(&archive, &contents);
    assert_eq!(archive.lines("f").unwrap().get(12_345).unwrap(), line(12_345).trim_end().as_bytes());
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.vfa"), pack_bytes(&[("f", &contents)], &PackOptions::default()))
        .unwrap();
    let found = run(folder.path(), &["grep", "-F", "\"id\":23456,", "a.vfa"], 0).stdout;
    assert_eq!(String::from_utf8(found).unwrap(), format!("f:{}", line(23_456)));
}
