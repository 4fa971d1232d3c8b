//! The paper's examples, and each construction against exhaustive search.

use super::code::Code;
use super::delimiter::{DelimiterCode, bisect};
use super::existence::construct;
use super::fixed::FixedCode;
use super::optimal;

fn bit_strings(code: &Code) -> Vec<String> {
    code.0.iter().map(|word| format!("{:01$b}", word.bits, word.len.into())).collect()
}

fn is_alphabetic<T: AsRef<[u8]>>(words: &[T]) -> bool {
    words.windows(2).map(|pair| (pair[0].as_ref(), pair[1].as_ref())).all(|(a, b)| a < b && !b.starts_with(a))
}

fn cost(weights: &[u64], lengths: &[u8]) -> u64 {
    weights.iter().zip(lengths).map(|(weight, &length)| weight * u64::from(length)).sum()
}

/// The leaf depths of every binary tree with this many leaves.
fn every_tree(leaves: usize) -> Vec<Vec<u8>> {
    if leaves == 1 {
        return vec![vec![0]];
    }
    let mut trees = Vec::new();
    for split in 1..leaves {
        for left in every_tree(split) {
            for right in every_tree(leaves - split) {
                trees.push(left.iter().chain(&right).map(|depth| depth + 1).collect());
            }
        }
    }
    trees
}

fn every_word(radix: u8, length: u8) -> Vec<Vec<u8>> {
    (0..length).fold(vec![Vec::new()], |words, _| {
        words.iter().flat_map(|word| (0..radix).map(move |digit| [word, &[digit][..]].concat())).collect()
    })
}

fn random_records(rng: &mut fastrand::Rng, symbols: std::ops::Range<u8>, count: usize) -> Vec<Vec<u8>> {
    let mut record = || (0..rng.usize(..7)).map(|_| rng.u8(symbols.clone())).collect();
    let mut records: Vec<Vec<u8>> = (0..count).map(|_| record()).collect();
    records.sort();
    records.dedup();
    records
}

#[test]
fn example_2_has_the_ternary_code_of_the_paper() {
    let code = construct(3, &[2, 2, 2, 1, 2, 2, 3, 3]).unwrap();
    let words: Vec<String> = code.iter().map(|word| word.iter().map(u8::to_string).collect()).collect();
    assert_eq!(words, ["00", "01", "02", "1", "20", "21", "220", "221"]);
}

#[test]
fn lengths_that_pass_kraft_s_inequality_may_have_no_alphabetic_code() {
    assert_eq!(construct(2, &[2, 1, 2]), None);
    // The Huffman lengths of the paper's example 1.
    assert_eq!(construct(3, &[3, 2, 1, 3, 2, 3, 1]), None);
}

#[test]
fn theorem_1_agrees_with_exhaustive_search() {
    fn exists(radix: u8, lengths: &[u8], previous: Option<&[u8]>) -> bool {
        let Some((&length, rest)) = lengths.split_first() else { return true };
        every_word(radix, length).iter().any(|word| {
            previous.is_none_or(|previous| is_alphabetic(&[previous, word]))
                && exists(radix, rest, Some(word))
        })
    }
    for (radix, longest, symbols) in [(2, 3, 6), (3, 3, 5), (4, 2, 6)] {
        for mut lengths in (1..=symbols).flat_map(|symbols| every_word(longest, symbols)) {
            lengths.iter_mut().for_each(|length| *length += 1);
            let code = construct(radix, &lengths);
            assert_eq!(code.is_some(), exists(radix, &lengths, None), "{radix} {lengths:?}");
            if let Some(code) = code {
                assert!(is_alphabetic(&code) && code.iter().flatten().all(|&digit| digit < radix));
                assert!(code.iter().map(|word| word.len() as u8).eq(lengths));
            }
        }
    }
}

#[test]
fn the_optimal_code_is_as_short_as_the_best_of_all_trees() {
    let mut rng = fastrand::Rng::with_seed(1);
    for symbols in 2..=9 {
        let trees = every_tree(symbols);
        for round in 0..300 {
            // Small weights make ties and zeros, where such algorithms go wrong.
            let weights: Vec<u64> = (0..symbols).map(|_| rng.u64(..[3, 10, 1000][round % 3])).collect();
            let lengths = optimal::lengths(&weights);
            let least = trees.iter().map(|tree| cost(&weights, tree)).min();
            assert_eq!(Some(cost(&weights, &lengths)), least, "{weights:?}");
            assert!(is_alphabetic(&bit_strings(&Code::from_lengths(&lengths).unwrap())), "{weights:?}");
        }
    }
}

#[test]
fn figure_2_codes_keys_as_the_paper_does() {
    let code = Code::from_lengths(&[2, 2, 2, 3, 3]).unwrap();
    assert_eq!(bit_strings(&code), ["00", "01", "10", "110", "111"]);
    let mut bad = Vec::new();
    code.encode([2, 1, 4, 0], &mut bad);
    assert_eq!(bad, [0b1001_1110, 0]);
}

#[test]
fn example_5_needs_six_bits_where_the_optimal_code_needs_seven() {
    let keys: [&[u8]; 6] = [&[0, 0, 1], &[0, 1, 0], &[0, 2, 1], &[0, 2, 1, 2], &[1, 0, 0], &[1, 0, 1]];
    let shortest = optimal::lengths(&[9, 7, 3]);
    assert_eq!(bit_strings(&Code::from_lengths(&shortest).unwrap()), ["0", "10", "11"]);
    assert_eq!(cost(&[1, 1, 2], &shortest), 7);
    let fixed = FixedCode::fit(&keys, 3).unwrap();
    assert_eq!(bit_strings(&fixed.code), ["00", "01", "1"]);
    assert_eq!(fixed.width, 6);
}

#[test]
fn fixed_fields_keep_the_order_and_are_within_a_bit_of_the_narrowest() {
    let mut rng = fastrand::Rng::with_seed(2);
    let trees = every_tree(7);
    for _ in 0..100 {
        let records = random_records(&mut rng, 1..7, 12);
        let keys: Vec<&[u8]> = records.iter().map(Vec::as_slice).collect();
        let fixed = FixedCode::fit(&keys, 7).unwrap();
        let mut fields = Vec::new();
        keys.iter().for_each(|key| fixed.encode(key, &mut fields));
        assert!(fields.chunks(fixed.width.div_ceil(8)).is_sorted_by(|a, b| a < b));
        let bits = |tree: &[u8], key: &[u8]| key.iter().map(|&s| usize::from(tree[usize::from(s)])).sum();
        let widths = trees.iter().filter_map(|tree| keys.iter().map(|key| bits(tree, key)).max());
        let least: usize = widths.min().unwrap();
        assert!((least..=least + 1).contains(&fixed.width), "{} for {least}: {keys:?}", fixed.width);
    }
}

#[test]
fn the_delimiter_code_for_figure_2_is_that_of_section_5_2() {
    // The paper mends b and c of 01, 10, 110, 111 by appending a 1 to each.
    let found = DelimiterCode::optimal(&[4, 3, 2, 1], 2, 1).unwrap();
    assert_eq!((found.zeros, found.leading), (2, 1));
    assert_eq!(found.bits(&[4, 3, 2, 1], 0), cost(&[4, 3, 2, 1], &[2, 3, 4, 3]));
}

#[test]
fn the_delimiter_code_is_the_shortest_that_obeys_its_limits() {
    fn least(weights: &[u64], words: &[Vec<u8>]) -> Option<u64> {
        let Some((weight, rest)) = weights.split_first() else { return Some(0) };
        let costs = words.iter().enumerate().filter_map(|(at, word)| {
            let next = at + words[at..].iter().take_while(|later| later.starts_with(word)).count();
            Some(weight * word.len() as u64 + least(rest, &words[next..])?)
        });
        costs.min()
    }
    let mut rng = fastrand::Rng::with_seed(3);
    for (zeros, leading) in [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2), (4, 2)] {
        let allowed = |word: &Vec<u8>| {
            let runs: Vec<u8> = word.split(|&bit| bit == 1).map(|run| run.len() as u8).collect();
            let first = runs[0];
            let last = runs[runs.len() - 1];
            runs.len() > 1
                && first <= leading
                && last < zeros - leading
                && runs.iter().all(|&run| run < zeros)
        };
        let mut words: Vec<_> = (1..=6).flat_map(|length| every_word(2, length)).filter(allowed).collect();
        words.sort();
        for _ in 0..4 {
            let weights: Vec<u64> = (0..4).map(|_| rng.u64(1..30)).collect();
            let found = DelimiterCode::optimal(&weights, zeros, leading).unwrap();
            let bit_strings = bit_strings(&found.code);
            assert!(is_alphabetic(&bit_strings));
            assert!(bit_strings.iter().all(|word| allowed(&word.bytes().map(|bit| bit - b'0').collect())));
            assert_eq!(
                Some(found.bits(&weights, 0)),
                least(&weights, &words),
                "{zeros} {leading} {weights:?}"
            );
        }
    }
}

#[test]
fn binary_search_finds_records_in_coded_bytes() {
    let mut rng = fastrand::Rng::with_seed(4);
    let weights: Vec<u64> = (0..12).map(|_| rng.u64(1..100)).collect();
    let every = (2..=8).flat_map(|zeros| (0..zeros).map(move |leading| (zeros, leading)));
    let codes = every.map(|(zeros, leading)| DelimiterCode::optimal(&weights, zeros, leading));
    for code in codes.chain([DelimiterCode::best(&weights, 100)]).map(Option::unwrap) {
        let records = random_records(&mut rng, 0..12, 200);
        let mut file = Vec::new();
        let mut starts = vec![0];
        for record in &records {
            code.encode(record.iter().map(|&symbol| symbol.into()), &mut file);
            starts.push(file.len());
        }
        assert_eq!(file.iter().filter(|&&byte| code.ends_record(byte)).count(), records.len());
        for key in random_records(&mut rng, 0..12, 50).iter().chain(&records) {
            let mut coded = Vec::new();
            code.encode(key.iter().map(|&symbol| symbol.into()), &mut coded);
            let found = bisect(&file, |byte| code.ends_record(byte), |record| record < &coded[..]);
            assert_eq!(found, starts[records.partition_point(|record| record < key)]);
        }
    }
}
