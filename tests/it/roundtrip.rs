//! Seeded property tests of the library: what is packed reads back, both whole and in any range.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use vfar::PackOptions;

use crate::common::{noise, open_bytes, pack_bytes, read, text};

/// Concatenations of text, noise, runs of one byte and zeros, some of them repeated.
fn contents() -> impl Strategy<Value = Vec<u8>> {
    let piece =
        (0..7u8, 0..4u64, prop_oneof![0..40usize, 0..30_000usize]).prop_map(|(sort, seed, len)| match sort {
            0 => noise(seed, len),
            1 => vec![seed as u8 * 10; len],
            2 => b"ab\n"[..=seed as usize % 3].repeat(len),
            3 if seed == 0 => vec![0; 140_000],
            _ => text(seed, len),
        });
    prop::collection::vec(piece, 0..5).prop_map(|pieces| pieces.concat())
}

fn options() -> impl Strategy<Value = PackOptions> {
    let block_size = prop::option::of(prop_oneof![1..64u64, 64..40_000u64]);
    let paper = (prop::option::of(8..=22u32), prop::option::of(prop::sample::select(vec![0.0, 0.5, 1.0])));
    (1..=9u32, block_size, paper).prop_map(|(level, block_size, (bits, share))| {
        let mut options = PackOptions::default();
        options.level = level;
        options.block_size = block_size;
        options.threads = 1;
        options.codeword_bits = bits;
        options.shared_share = share;
        options
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), max_shrink_iters: 50, failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_range_and_any_line_equal_the_source(mut files in prop::collection::vec(contents(), 1..4), options in options(), seed: u64) {
        files.iter_mut().for_each(|file| file.truncate(options.block_size.map_or(usize::MAX, |len| len as usize * 500)));
        let named: Vec<(&str, &[u8])> = ["a", "b/c", "b/d"].into_iter().zip(files.iter().map(Vec::as_slice)).collect();
        let archive = open_bytes(pack_bytes(&named, &options));
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..100 {
            let (path, source) = named[rng.usize(..named.len())];
            let offset = rng.usize(..source.len() + 3);
            let mut buffer = vec![0; rng.usize(..5000)];
            let len = archive.read_at(&archive.stat(path).unwrap(), &mut buffer, offset as u64).unwrap();
            prop_assert!(buffer[..len] == source[offset.min(source.len())..(offset + buffer.len()).min(source.len())]);
        }
        for (path, source) in named {
            prop_assert!(read(&archive, path) == source);
            let expected: Vec<&[u8]> = source.split_inclusive(|&byte| byte == b'\n').collect();
            let lines = archive.lines(path).unwrap();
            prop_assert_eq!(lines.len(), expected.len() as u64);
            prop_assert!(lines.get(lines.len()).is_err());
            let numbers: Vec<u64> = (0..lines.len().min(30)).map(|i| if i == 0 { lines.len() - 1 } else { rng.u64(..lines.len()) }).collect();
            for (&number, line) in numbers.iter().zip(lines.batch(&numbers).unwrap()) {
                let whole = expected[number as usize];
                prop_assert!(line == whole.strip_suffix(b"\n").unwrap_or(whole));
                let range = lines.byte_range(number..number + 1).unwrap();
                prop_assert!(source[range.start as usize..range.end as usize] == *whole);
            }
        }
    }
}

#[test]
fn an_archive_with_more_blocks_than_the_writer_keeps_in_memory_reads_back() {
    let source = text(1, 300_000);
    let mut options = PackOptions::default();
    options.block_size = Some(1);
    options.shared_share = Some(0.0);
    options.threads = 1;
    let archive = open_bytes(pack_bytes(&[("a", &source)], &options));
    assert_eq!(archive.block_count(), 300_000);
    assert!(read(&archive, "a") == source);
}
