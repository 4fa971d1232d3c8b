//! The papers' other codecs and the outer coder, through the library and the command line.

use vfar::{Archive, Codec, ErrorKind, Kind, Metadata, Outer, PackOptions, Writer};

use crate::common::{noise, open_bytes, pack_bytes, read, run, stderr, text, write_files};

const TREES: [Codec; 5] = [Codec::Tunstall, Codec::Stvf, Codec::StvfAi, Codec::Aivf, Codec::AivfMulti];

fn options(codec: Codec, bits: Option<u32>, outer: Option<Outer>) -> PackOptions {
    let mut options = PackOptions::default();
    options.codec = codec;
    options.codeword_bits = bits;
    options.outer = outer;
    options
}

/// Every tree codec at this width, with and without the outer coder, and Re-Pair with it.
pub fn variants(bits: Option<u32>) -> impl Iterator<Item = PackOptions> {
    let trees =
        TREES.into_iter().flat_map(move |codec| [None, Some(Outer::Range)].map(|o| options(codec, bits, o)));
    trees.chain([options(Codec::Repair, None, Some(Outer::Range))])
}

fn size(contents: &[u8], options: &PackOptions) -> usize {
    pack_bytes(&[("f", contents)], options).len()
}

fn bytes_under(archive: &Archive, coding: &str) -> usize {
    archive.info().unwrap().bytes_by_coding.get(coding).map_or(0, |&bytes| bytes as usize)
}

#[test]
fn every_codec_round_trips_odd_inputs() {
    // Mostly letters, so that it counts as text and does not go to zstd.
    let all_bytes = [text(1, 9000), (0..=255).collect()].concat();
    let inputs: [&[u8]; 7] = [
        b"",
        b"a",
        &[b'a'; 1000],
        &b"abcabcabd".repeat(300)[..2696],
        &all_bytes,
        &noise(2, 3000),
        b"\0\0\xff",
    ];
    for options in variants(None).chain(variants(Some(8))) {
        for input in inputs {
            let archive = open_bytes(pack_bytes(&[("f", input)], &options));
            assert!(read(&archive, "f") == input, "{} bytes with {options:?}", input.len());
        }
    }
}

#[test]
fn every_codec_is_used_when_requested_and_reads_any_range() {
    let contents = text(3, 150_000);
    let mut random = fastrand::Rng::with_seed(3);
    for mut options in variants(Some(9)) {
        // An odd size, so that blocks end inside phrases.
        options.block_size = Some(20_011);
        let archive = open_bytes(pack_bytes(&[("f", &contents)], &options));
        assert_eq!(bytes_under(&archive, options.codec.name()), contents.len(), "{options:?}");
        let file = archive.open_file("f").unwrap();
        for _ in 0..100 {
            let from = random.usize(..contents.len());
            let mut got = vec![0; random.usize(..=(contents.len() - from).min(6000))];
            assert_eq!(archive.read_at(file.entry(), &mut got, from as u64).unwrap(), got.len());
            assert!(got == contents[from..from + got.len()], "at {from} with {options:?}");
        }
    }
}

#[test]
fn every_codecs_archive_verifies_extracts_and_is_searched_like_any_other() {
    let directory = tempfile::tempdir().unwrap();
    let words = text(12, 80_000);
    let last = b"needle one\nhay\nthe last needle";
    let files = [("a", &[&words[..40_000], b"\na needle\n", &words[40_000..]].concat()[..]), ("b", last)];
    for (number, mut options) in variants(Some(10)).enumerate() {
        // A block ends inside the first needle.
        options.block_size = Some(40_005);
        std::fs::write(directory.path().join("a.vfa"), pack_bytes(&files, &options)).unwrap();
        run(directory.path(), &["verify", "a.vfa"], 0);
        run(directory.path(), &["extract", "a.vfa", "-C", &number.to_string()], 0);
        for (name, contents) in files {
            assert!(std::fs::read(directory.path().join(number.to_string()).join(name)).unwrap() == contents);
        }
        let found = run(directory.path(), &["grep", "-F", "needle", "a.vfa"], 0).stdout;
        assert_eq!(
            String::from_utf8_lossy(&found),
            "a:a needle\nb:needle one\nb:the last needle\n",
            "{options:?}"
        );
    }
}

#[test]
fn a_codeword_has_exactly_the_bits_asked_for() {
    // With 16 equally likely letters and under 5 bits, every phrase is one letter.
    let mut random = fastrand::Rng::with_seed(4);
    let letters: Vec<u8> = (0..400_000).map(|_| random.u8(b'a'..=b'p')).collect();
    for codec in TREES {
        let options = options(codec, Some(4), None);
        let growth = size(&letters, &options) - size(&letters[..200_000], &options);
        assert!((100_000..101_000).contains(&growth), "{codec:?} grew by {growth}");
    }
}

#[test]
fn each_improvement_of_the_papers_makes_the_archive_smaller() {
    // Letters of unequal frequency, as in real text: with equal ones, Tunstall's tree wastes little.
    let skew =
        |byte: u8| if byte < b'a' { byte } else { b"eeeeettttaaaoooiinnshrdlcu"[usize::from(byte - b'a')] };
    let contents: Vec<u8> = text(5, 300_000).into_iter().map(skew).collect();
    let plain = |codec, bits| size(&contents, &options(codec, Some(bits), None));
    assert!(plain(Codec::Aivf, 8) < plain(Codec::Tunstall, 8));
    assert!(plain(Codec::AivfMulti, 8) < plain(Codec::Aivf, 8));
    assert!(plain(Codec::Stvf, 12) < plain(Codec::Tunstall, 12));
    assert!(plain(Codec::StvfAi, 12) < plain(Codec::Stvf, 12));
    let mut refined = options(Codec::StvfAi, Some(12), None);
    refined.refine = Some(3);
    assert!(size(&contents, &refined) < plain(Codec::StvfAi, 12));
    assert!(
        size(&contents, &options(Codec::Tunstall, Some(8), Some(Outer::Range))) < plain(Codec::Tunstall, 8)
    );
}

#[test]
fn the_outer_coder_shrinks_re_pair_and_does_not_depend_on_threads() {
    let contents = text(6, 1_500_000);
    let mut options = options(Codec::Repair, None, None);
    let plain = size(&contents, &options);
    options.outer = Some(Outer::Range);
    options.threads = 1;
    let ranged = pack_bytes(&[("f", &contents)], &options);
    assert!(ranged.len() < plain, "{} against {plain}", ranged.len());
    options.threads = 3;
    assert!(pack_bytes(&[("f", &contents)], &options) == ranged);
}

#[test]
fn bytes_that_training_never_saw_round_trip() {
    let directory = tempfile::tempdir().unwrap();
    let known = text(7, 70_000);
    let dictionary = directory.path().join("d.vfa");
    let foreign = [&known[..9000], "Grüße, 東京! ".repeat(300).as_bytes(), &known[..9000]].concat();
    for mut options in variants(Some(6)) {
        options.block_size = Some(8192);
        std::fs::write(&dictionary, pack_bytes(&[("f", &known)], &options)).unwrap();
        options.dictionary = Some(dictionary.clone());
        let archive = open_bytes(pack_bytes(&[("f", &foreign)], &options));
        assert!(read(&archive, "f") == foreign, "{options:?}");
        assert!(bytes_under(&archive, options.codec.name()) >= 8192, "{options:?}");
    }
}

#[test]
fn a_stream_whose_alphabet_outgrows_the_width_after_training_is_still_packed() {
    let wide: Vec<u8> =
        text(9, 2_500_000).iter().zip((0..8).cycle()).map(|(byte, step)| byte + step * 9).collect();
    let contents = [text(8, 1_000_000), wide].concat();
    let mut options = options(Codec::Tunstall, Some(5), None);
    options.memory = Some(64 << 20);
    options.level = 1;
    let archive = open_bytes(pack_bytes(&[("f", &contents)], &options));
    assert!(read(&archive, "f") == contents);
    assert!(bytes_under(&archive, "tunstall") >= 700_000);
}

#[test]
fn an_append_trains_a_new_dictionary_if_the_old_one_does_not_match_the_options() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let contents = text(10, 200_000);
    let steps = [(8, None, 1), (8, None, 1), (9, None, 2), (9, Some(Outer::Range), 3)];
    for (number, ((bits, outer, dictionaries), part)) in
        steps.into_iter().zip(contents.chunks(50_000)).enumerate()
    {
        let mut writer = Writer::append(&path, &options(Codec::Aivf, Some(bits), outer)).unwrap();
        writer.add_file(number.to_string(), &Metadata::new(Kind::File), part).unwrap();
        writer.finish().unwrap();
        let archive = Archive::open(&path).unwrap();
        assert_eq!(archive.info().unwrap().dictionaries, dictionaries);
        assert!(read(&archive, number.to_string()) == part);
    }
    let mut options = options(Codec::Aivf, Some(12), None);
    options.dictionary = Some(path);
    let error = Writer::new(Vec::new(), &options).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert!(error.to_string().ends_with("a.vfa: its dictionary has codewords of 9 bits"), "{error}");
}

#[test]
fn an_unusable_width_is_refused_and_the_error_names_a_usable_one() {
    let directory = tempfile::tempdir().unwrap();
    let all: Vec<u8> = (0..=255).cycle().take(5000).collect();
    write_files(directory.path(), &[("words", &text(11, 5000)), ("all", &all)]);
    let pack = |args: &str, status| {
        let args = format!("pack -o a.vfa --codec {args}");
        let message = stderr(&run(directory.path(), &args.split(' ').collect::<Vec<_>>(), status));
        assert_eq!(std::fs::remove_file(directory.path().join("a.vfa")).is_ok(), status == 0);
        message
    };
    for codec in TREES.map(Codec::name) {
        assert!(
            pack(&format!("{codec} --codeword-bits 4 words"), 2).contains("28 different bytes; use 5 bits")
        );
        pack(&format!("{codec} --codeword-bits 5 words"), 0);
    }
    assert!(pack("stvf --codeword-bits 7 all", 2).contains("use 8 bits"));
    assert!(pack("stvf --codeword-bits 22 words", 2).contains("use 20 bits or fewer, or allow 1184M"));
    pack("stvf --codeword-bits 22 --memory 1184M words", 0);
    assert!(pack("tunstall --codeword-bits 16 --memory 64M words", 2).contains("use 14 bits"));
    pack("tunstall --codeword-bits 14 --memory 64M words", 0);
    assert!(pack("aivf-multi --codeword-bits 17 words", 2).contains("from 1 to 16 bits"));
    assert!(pack("aivf-multi --refine 1 words", 2).contains("cannot be refined"));
    assert!(pack("aivf --shared-share 0.5 words", 2).contains("only repair"));
    pack("stvf-ai --refine 2 --outer range words", 0);
}
