//! Repeats the experiment of Nakatsu's paper on alphabetic codes: the size of a sorted word list, and
//! the time of a binary search in it, when plain, Huffman-coded and alphabetically coded.
//!
//! `cargo run --release --example alphabetic -- WORDS`

// The codes are not part of the library's API, so their source files are included here.
#[path = "../src/search/look/alphabetic/code.rs"]
mod code;
#[path = "../src/search/look/alphabetic/delimiter.rs"]
mod delimiter;
#[path = "../src/search/look/alphabetic/existence.rs"]
mod existence;
#[path = "../src/search/look/alphabetic/fixed.rs"]
mod fixed;
#[path = "../src/search/look/alphabetic/optimal.rs"]
mod optimal;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::process::ExitCode;
use std::time::Instant;

use code::Codeword;
use delimiter::{DelimiterCode, bisect};
use fixed::FixedCode;

const QUERIES: usize = 50_000;
const ROUNDS: usize = 7;
/// The number of bits that the table-driven Huffman decoder consumes at once.
const TABLE_BITS: u8 = 11;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [path] = &arguments[..] else {
        eprintln!("usage: alphabetic WORDS    (a file with one word a line)");
        return ExitCode::from(2);
    };
    match std::fs::read(path).map_err(|error| error.to_string()).and_then(|text| experiment(&text)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("alphabetic: {}: {cause}", path.display());
            ExitCode::from(2)
        }
    }
}

/// The words, with the bytes that they use numbered in order.
struct Words<'a> {
    list: Vec<&'a [u8]>,
    alphabet: Vec<u8>,
    symbol_of: [u8; 256],
    weights: Vec<u64>,
}

impl<'a> Words<'a> {
    fn new(text: &'a [u8]) -> Words<'a> {
        let mut list: Vec<&[u8]> =
            text.split(|&byte| byte == b'\n').filter(|word| !word.is_empty()).collect();
        list.sort_unstable();
        list.dedup();
        let mut counts = [0; 256];
        list.iter().copied().flatten().for_each(|&byte| counts[usize::from(byte)] += 1);
        let alphabet: Vec<u8> = (0..=255).filter(|&byte| counts[usize::from(byte)] > 0).collect();
        let symbol_of =
            std::array::from_fn(|byte| alphabet.partition_point(|&b| usize::from(b) < byte) as u8);
        let weights = counts.into_iter().filter(|&count| count > 0).collect();
        Words { list, alphabet, symbol_of, weights }
    }

    fn symbols(&self, word: &[u8]) -> impl Iterator<Item = usize> {
        word.iter().map(|&byte| self.symbol_of[usize::from(byte)].into())
    }

    /// Encodes all the words, and returns the bytes and the offset of each record.
    fn file(&self, encode: impl Fn(&[u8], &mut Vec<u8>)) -> (Vec<u8>, Vec<usize>) {
        let mut file = Vec::new();
        let mut starts = Vec::new();
        for word in &self.list {
            starts.push(file.len());
            encode(word, &mut file);
        }
        (file, starts)
    }

    /// The time of one search in nanoseconds, from the fastest round. Every answer is checked.
    fn time(&self, starts: &[usize], mut search: impl FnMut(&[u8]) -> usize) -> Result<f64, String> {
        let mut rng = fastrand::Rng::with_seed(1993);
        let picks = (0..QUERIES).map(|_| rng.usize(..self.list.len()));
        let queries: Vec<_> = picks.map(|pick| (self.list[pick].to_vec(), starts[pick])).collect();
        let mut fastest = f64::INFINITY;
        for _ in 0..ROUNDS {
            let clock = Instant::now();
            if let Some((word, _)) = queries.iter().find(|(word, start)| search(word) != *start) {
                return Err(format!("a search missed {}", word.escape_ascii()));
            }
            fastest = fastest.min(clock.elapsed().as_nanos() as f64 / QUERIES as f64);
        }
        Ok(fastest)
    }
}

fn experiment(text: &[u8]) -> Result<(), String> {
    let words = Words::new(text);
    let records = words.list.len() as u64;
    if records == 0 {
        return Err("no words".into());
    }
    let too_skewed = "the letters' frequencies give too long a codeword";
    let alphabetic = DelimiterCode::best(&words.weights, records).ok_or(too_skewed)?;
    let huffman = unordered(&alphabetic, &words.weights, records);

    let (plain, starts) = words.file(|word, out| out.extend(word.iter().chain(b"\n")));
    let plain_time = words.time(&starts, |key| {
        let below = |record: &[u8]| record.iter().take_while(|&&byte| byte != b'\n').lt(key);
        bisect(&plain, |byte| byte == b'\n', below)
    })?;
    println!("{records} words, {} letters\n", words.alphabet.len());
    println!("| Records with a delimiter | Bytes | % of plain | Search, ns | Time over plain |");
    println!("|---|---|---|---|---|");
    let percent = |bytes: usize| 100.0 * bytes as f64 / plain.len() as f64;
    let row = |name: &str, bytes: usize, time: f64| {
        println!("| {name} | {bytes} | {:.1} | {time:.0} | {:.2} |", percent(bytes), time / plain_time);
    };
    row("plain", plain.len(), plain_time);

    let (file, starts) = words.file(|word, out| huffman.encode(words.symbols(word), out));
    let decoder = Decoder::new(&huffman, &words.alphabet);
    let ends = |byte| huffman.ends_record(byte);
    let mut word = Vec::new();
    let time = words.time(&starts, |key| {
        bisect(&file, ends, |record| {
            word.clear();
            word.extend(decoder.letters::<false>(record));
            word.iter().lt(key)
        })
    })?;
    row("Huffman, each word decoded bit by bit", file.len(), time);
    let time = words.time(&starts, |key| {
        bisect(&file, ends, |record| decoder.letters::<true>(record).lt(key.iter().copied()))
    })?;
    row("Huffman, decoded by table up to the first difference", file.len(), time);

    let (file, starts) = words.file(|word, out| alphabetic.encode(words.symbols(word), out));
    let time = words.time(&starts, |key| {
        word.clear();
        alphabetic.encode(words.symbols(key), &mut word);
        bisect(&file, |byte| alphabetic.ends_record(byte), |record| record.iter().lt(&word))
    })?;
    row(&format!("alphabetic ({}, {})", alphabetic.zeros, alphabetic.leading), file.len(), time);

    let weights = [&[records], &words.weights[..]].concat();
    let optimal_bits =
        optimal::lengths(&weights).into_iter().zip(&weights).map(|(l, w)| u64::from(l) * w).sum();
    println!("\n| One string of bits, not searchable | Bytes | % of plain |\n|---|---|---|");
    for (name, bits) in [("Huffman", huffman_bits(&weights)), ("optimal alphabetic", optimal_bits)] {
        let bytes = bits.div_ceil(8) as usize;
        println!("| {name} | {bytes} | {:.1} |", percent(bytes));
    }
    fixed_fields(&words).ok_or("the fixed-width code does not keep the order".into())
}

fn fixed_fields(words: &Words) -> Option<()> {
    // Symbol 0 is left to the padding.
    let shifted = |word: &&[u8]| words.symbols(word).map(|symbol| symbol as u8 + 1).collect();
    let keys: Vec<Vec<u8>> = words.list.iter().map(shifted).collect();
    let keys: Vec<&[u8]> = keys.iter().map(Vec::as_slice).collect();
    let fixed = FixedCode::fit(&keys, words.alphabet.len() + 1)?;
    let longest = keys.iter().map(|key| key.len()).max()?;
    let field = fixed.width.div_ceil(8);
    let mut fields = Vec::new();
    keys.iter().for_each(|key| fixed.encode(key, &mut fields));
    fields.chunks(field).is_sorted_by(|a, b| a < b).then_some(())?;
    println!("\n| Fixed-width field | Bits | Bytes | % of plain |\n|---|---|---|---|");
    println!("| plain | {} | {longest} | 100.0 |", 8 * longest);
    println!("| alphabetic | {} | {field} | {:.1} |", fixed.width, 100.0 * field as f64 / longest as f64);
    Some(())
}

fn huffman_bits(weights: &[u64]) -> u64 {
    let mut heap: BinaryHeap<_> = weights.iter().copied().map(Reverse).collect();
    let mut bits = 0;
    while let (Some(Reverse(a)), Some(Reverse(b))) = (heap.pop(), heap.pop()) {
        bits += a + b;
        heap.push(Reverse(a + b));
    }
    bits
}

/// The Huffman code's counterpart with a delimiter, which the paper uses but does not describe.
///
/// For every `(d, l)`, it alternates between giving the shortest codewords to the most common letters and
/// finding the best tree for the letters in that order, until the code stops improving.
fn unordered(alphabetic: &DelimiterCode, weights: &[u64], records: u64) -> DelimiterCode {
    let mut commonest: Vec<usize> = (0..weights.len()).collect();
    commonest.sort_by_key(|&symbol| Reverse(weights[symbol]));
    let rarest = commonest.iter().rev().copied().collect();
    let mut best = alphabetic.clone();
    for first_order in [(0..weights.len()).collect(), rarest, commonest.clone()] {
        for (zeros, leading) in (2..=8).flat_map(|zeros| (0..zeros).map(move |leading| (zeros, leading))) {
            let mut order = first_order.clone();
            let mut bits = u64::MAX;
            loop {
                let ordered: Vec<u64> = order.iter().map(|&symbol| weights[symbol]).collect();
                let Some(tree) = DelimiterCode::optimal(&ordered, zeros, leading) else { break };
                let mut leaves: Vec<usize> = (0..weights.len()).collect();
                leaves.sort_by_key(|&leaf| tree.code.0[leaf].len);
                let mut code = tree.clone();
                for (&leaf, &symbol) in leaves.iter().zip(&commonest) {
                    (order[leaf], code.code.0[symbol]) = (symbol, tree.code.0[leaf]);
                }
                if code.bits(weights, records) >= bits {
                    break;
                }
                bits = code.bits(weights, records);
                if bits < best.bits(weights, records) {
                    best = code;
                }
            }
        }
    }
    best
}

#[derive(Clone, Copy)]
enum Node {
    /// The delimiter, or bits that are no codeword.
    End,
    Letter(u8),
    /// The children are at this index and the next.
    Fork(u16),
}

struct Decoder {
    tree: Vec<Node>,
    /// The node that the next [`TABLE_BITS`] bits lead to, and how many of them that takes.
    table: Vec<(Node, u8)>,
}

impl Decoder {
    fn new(code: &DelimiterCode, alphabet: &[u8]) -> Decoder {
        let mut tree = vec![Node::End];
        for (&Codeword { bits, len }, &letter) in code.code.0.iter().zip(alphabet) {
            let mut at = 0;
            for shift in (0..len).rev() {
                let children = if let Node::Fork(children) = tree[at] { children.into() } else { tree.len() };
                tree[at] = Node::Fork(children as u16);
                tree.resize(tree.len().max(children + 2), Node::End);
                at = children + (bits >> shift & 1) as usize;
            }
            tree[at] = Node::Letter(letter);
        }
        let walk = |bits: usize| {
            let mut node = tree[0];
            let mut used = 0;
            while let (Node::Fork(children), true) = (node, used < TABLE_BITS) {
                used += 1;
                node = tree[usize::from(children) + (bits >> (TABLE_BITS - used) & 1)];
            }
            (node, used)
        };
        Decoder { table: (0..1 << TABLE_BITS).map(walk).collect(), tree }
    }

    /// The letters of the record at the start of `coded`.
    fn letters<const TABLE: bool>(&self, coded: &[u8]) -> impl Iterator<Item = u8> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let rest = &coded[at / 8..];
            let padded = || std::array::from_fn(|byte| rest.get(byte).copied().unwrap_or(0));
            let mut bits = u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded)) << (at % 8);
            let (mut node, used) =
                if TABLE { self.table[(bits >> (64 - TABLE_BITS)) as usize] } else { (self.tree[0], 0) };
            (bits, at) = (bits << used, at + usize::from(used));
            while let Node::Fork(children) = node {
                node = self.tree[usize::from(children) + (bits >> 63) as usize];
                (bits, at) = (bits << 1, at + 1);
            }
            if let Node::Letter(letter) = node { Some(letter) } else { None }
        })
    }
}
