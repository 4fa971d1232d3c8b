//! Regions: bases and layers that follow the text, and delta coding of numbers.

use std::io::Cursor;

use vfar::{Archive, PackOptions, Restore};

use crate::common::{noise, open_bytes, pack_bytes, read, run, stderr, text, write_files};

/// 7.5 MB of text whose vocabulary changes every 1.5 MB.
fn drifting() -> Vec<u8> {
    (0..5).flat_map(|seed| text(seed, 1_500_000)).collect()
}

fn check_ranges(archive: &Archive, contents: &[u8]) {
    let entry = archive.stat("f").unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let offset = rng.usize(..contents.len());
        let mut range = vec![0; rng.usize(1..9000)];
        let len = archive.read_at(&entry, &mut range, offset as u64).unwrap();
        assert!(range[..len] == contents[offset..contents.len().min(offset + range.len())], "{offset}");
    }
}

#[test]
fn text_that_drifts_gets_layers_and_reads_back_with_any_dictionary_memory() {
    let contents = drifting();
    let directory = tempfile::tempdir().unwrap();
    let base = directory.path().join("base.vfa");
    std::fs::write(&base, pack_bytes(&[("f", &text(9, 200_000))], &PackOptions::default())).unwrap();
    for level in [2, 5, 7] {
        // This memory bound gives regions of about 3 MB. The base is fixed, so the layers must absorb the
        // drift.
        let mut options = PackOptions::default();
        options.level = level;
        options.memory = Some(64 << 20);
        options.dictionary = Some(base.clone());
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
fn bases_and_layers_do_not_depend_on_the_number_of_threads() {
    let half = [drifting(), text(5, 1_500_000)].concat();
    let contents = [half.to_ascii_uppercase(), half].concat();
    let mut options = PackOptions::default();
    for level in [1, 2] {
        let archives = [1, 3].map(|threads| {
            options.level = level;
            options.threads = threads;
            pack_bytes(&[("f", &contents)], &options)
        });
        assert!(archives[0] == archives[1]);
        let info = open_bytes(archives[0].clone()).info().unwrap();
        assert_eq!((info.dictionaries, info.layers > 0), (2, level > 1));
    }
}

#[test]
fn text_is_coded_with_the_last_of_several_bases_that_were_trained_before_it() {
    let directory = tempfile::tempdir().unwrap();
    let contents = text(4, 200_000);
    std::fs::write(directory.path().join("other"), contents.to_ascii_uppercase()).unwrap();
    std::fs::write(directory.path().join("f"), &contents).unwrap();
    let mut bytes = Vec::new();
    let mut writer = vfar::Writer::new(&mut bytes, &PackOptions::default()).unwrap();
    writer.train(directory.path(), &["other"]).unwrap();
    writer.train(directory.path(), &["f"]).unwrap();
    writer.add_tree(directory.path(), &["f"]).unwrap();
    writer.finish().unwrap();
    assert!(read(&open_bytes(bytes), "f") == contents);
}

#[test]
fn level_1_is_smaller_than_zstd_3_on_prose_and_level_5_is_smaller_still() {
    let contents = text(3, 3_000_000);
    let mut options = PackOptions::default();
    let mut last = zstd::bulk::compress(&contents, 3).unwrap().len();
    for level in [1, 5] {
        options.level = level;
        let bytes = pack_bytes(&[("f", &contents)], &options);
        assert!(bytes.len() < last, "level {level}: {} against {last}", bytes.len());
        last = bytes.len();
        assert!(read(&open_bytes(bytes), "f") == contents);
    }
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
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("a.vfa"), pack_bytes(&[("f", &contents)], &PackOptions::default()))
        .unwrap();
    let found = run(directory.path(), &["grep", "-F", "\"id\":23456,", "a.vfa"], 0).stdout;
    assert_eq!(String::from_utf8(found).unwrap(), format!("f:{}", line(23_456)));
    // Delta coding changes only digits, so a literal without digits is still found among the codewords.
    for (literal, count) in [(",\"seq\":", "f:30000\n"), ("\"id\":2345", "f:11\n")] {
        let mut grep = crate::common::vfar(directory.path());
        let found = grep.env("VFAR_GREP_PATH", "codewords").args(["grep", "-cF", literal, "a.vfa"]).output();
        assert_eq!(found.unwrap().stdout, count.as_bytes());
    }
}

#[test]
fn a_region_that_is_split_for_its_short_phrases_reads_back_and_does_not_depend_on_threads() {
    let letters = noise(1, 2_500_000).into_iter().map(|byte| b'0' + byte % 64);
    let contents: Vec<u8> = text(1, 500_000).into_iter().chain(letters).collect();
    let mut options = PackOptions::default();
    options.memory = Some(64 << 20);
    let archives = [1, 2].map(|threads| {
        options.threads = threads;
        pack_bytes(&[("f", &contents)], &options)
    });
    assert!(archives[0] == archives[1]);
    assert!(read(&open_bytes(archives[0].clone()), "f") == contents);
}

#[test]
fn an_append_trains_a_base_only_for_text_that_has_drifted() {
    let directory = tempfile::tempdir().unwrap();
    let words = text(1, 2_000_000);
    let (first, similar) = words.split_at(1_000_000);
    let different = text(2, 1_000_000).to_ascii_uppercase();
    let files = [("first", first), ("similar", similar), ("different", &different)];
    write_files(directory.path(), &files);
    for ((name, contents), bases) in files.into_iter().zip([1, 1, 2]) {
        run(directory.path(), &["pack", "--append", "-o", "a.vfa", name], 0);
        let archive = Archive::open(directory.path().join("a.vfa")).unwrap();
        assert_eq!(archive.info().unwrap().dictionaries, bases, "after {name}");
        assert!(read(&archive, name) == contents);
    }
}

#[test]
fn an_append_does_not_use_a_destroyed_base_even_if_the_options_name_the_same_dictionary() {
    let directory = tempfile::tempdir().unwrap();
    let words = text(1, 1_200_000);
    let (old, new) = words.split_at(1_000_000);
    write_files(directory.path(), &[("old", old), ("new", new)]);
    run(directory.path(), &["pack", "-o", "intact.vfa", "old"], 0);
    let mut damaged = std::fs::read(directory.path().join("intact.vfa")).unwrap();
    // The base is the first thing in the archive, and this is more than its parity can restore.
    damaged[200..20_000].fill(0);
    for options in [&[][..], &["--dict", "intact.vfa"]] {
        write_files(directory.path(), &[("a.vfa", &damaged)]);
        let output =
            run(directory.path(), &[&["pack", "--append", "-o", "a.vfa", "new"], options].concat(), 0);
        assert!(stderr(&output).contains("new text will not use this dictionary"), "{}", stderr(&output));
        assert!(read(&Archive::open(directory.path().join("a.vfa")).unwrap(), "new") == new);
    }
}
