//! The sparse key index of a sorted file. Its layout is in `spec/look.md`.
//!
//! A sample consists of a line's offset and a separator, which is the shortest prefix of that line that sorts
//! after the previous line. Every earlier line sorts before the separator, and no later line does.

use std::ops::Range;

use super::code::Code;
use super::optimal;
use crate::error::{Error, Result};

/// Only this many bytes of each line are compared, since whole lines would need unbounded memory. A search
/// for a shorter key cannot depend on more.
pub(crate) const ORDERED_BYTES: usize = 64 << 10;

/// The minimum size of a sorted file that gets a key index.
pub(crate) const MIN_INDEXED: usize = 256 << 10;
/// This many lines at each end of a file may be out of order, such as a title, a header or a total. Blank
/// lines at the end do not count.
pub(crate) const MARGIN: u64 = 16;

const VERSION: u8 = 1;
/// The alphabet: one symbol for the end of a key, and then the 256 byte values.
const SYMBOLS: usize = 257;
const HEADER: usize = 1 + 8 + 4 + SYMBOLS;
/// The size of an entry, which holds a line's offset and the end of its encoded separator.
const ENTRY: usize = 8 + 4;
const MAX_SEPARATOR: usize = 255;
/// The limit on entries and separators before encoding. That adds at most an eighth, so a key index is under
/// 1 MiB.
const MAX_SAMPLE_BYTES: usize = 768 << 10;
/// The number of bytes of text for each byte of sample, until the samples have to be thinned out.
const TEXT_PER_SAMPLE_BYTE: u64 = 2048;

/// Checks whether a file is sorted, apart from [`MARGIN`] lines at each end, and samples its lines for a key
/// index.
#[derive(Debug, Default)]
pub(crate) struct KeyIndexBuilder {
    /// The last whole line and the one being read, both cut to [`ORDERED_BYTES`].
    previous: Vec<u8>,
    current: Vec<u8>,
    fed: u64,
    samples: Samples,
}

impl KeyIndexBuilder {
    pub fn new() -> KeyIndexBuilder {
        KeyIndexBuilder::default()
    }

    /// Takes the file's next bytes. Does nothing once the file is known to be unsorted.
    pub fn feed(&mut self, bytes: &[u8]) {
        if self.samples.unsorted {
            return;
        }
        let mut newlines = memchr::memchr_iter(b'\n', bytes);
        let mut start = 0;
        if let Some(first) = newlines.next() {
            extend_line(&mut self.current, &bytes[..first]);
            start = first + 1;
            self.samples.line(&self.previous, &self.current, self.fed + start as u64);
            let mut previous = &self.current[..];
            while !self.samples.unsorted
                && let Some(end) = newlines.next()
            {
                let line = &bytes[start..end.min(start + ORDERED_BYTES)];
                start = end + 1;
                self.samples.line(previous, line, self.fed + start as u64);
                previous = line;
            }
            if self.samples.unsorted {
                return;
            }
            previous.clone_into(&mut self.previous);
            self.current.clear();
        }
        extend_line(&mut self.current, &bytes[start..]);
        self.fed += bytes.len() as u64;
    }

    pub fn is_unsorted(&self) -> bool {
        self.samples.unsorted
    }

    /// Returns the range of the sorted lines and their key index, if they make up more than half of the file.
    pub fn finish(mut self) -> Option<(Range<u64>, Vec<u8>)> {
        if !self.samples.unsorted && !self.current.is_empty() {
            self.samples.line(&self.previous, &self.current, self.fed);
        }
        let sorted = self.samples.start..self.samples.end.unwrap_or(self.fed);
        let is_most = sorted.end - sorted.start > self.fed / 2 || self.fed == 0;
        (is_most && !self.samples.unsorted).then(|| (sorted.clone(), self.samples.encode(sorted)))
    }
}

fn extend_line(line: &mut Vec<u8>, more: &[u8]) {
    line.extend_from_slice(&more[..more.len().min(ORDERED_BYTES - line.len())]);
}

#[derive(Debug, Default)]
struct Samples {
    list: Vec<(u64, Box<[u8]>)>,
    bytes: usize,
    /// Bytes of text for each byte of sample, since the last thinning.
    thinned_to: u64,
    lines: u64,
    line_start: u64,
    /// No sample is taken before this offset.
    next_sample_at: u64,
    /// Where the sorted lines start and end, and how many non-blank lines have followed them.
    start: u64,
    end: Option<u64>,
    lines_after: u64,
    unsorted: bool,
}

impl Samples {
    #[inline]
    fn line(&mut self, previous: &[u8], line: &[u8], next_start: u64) {
        self.lines += 1;
        // Empty slices may dangle, which sends `memcmp` down a slow path.
        let is_out_of_order = !previous.is_empty() && line < previous;
        if is_out_of_order && self.lines <= MARGIN + 1 {
            *self = Samples { start: self.line_start, lines: self.lines, ..Samples::default() };
        } else if is_out_of_order || self.end.is_some() {
            self.end.get_or_insert(self.line_start);
            self.lines_after += u64::from(!line.trim_ascii().is_empty());
            self.unsorted = self.lines_after > MARGIN;
        } else if self.line_start >= self.next_sample_at && !line.is_empty() {
            self.sample(previous, line);
        }
        self.line_start = next_start;
    }

    fn sample(&mut self, previous: &[u8], line: &[u8]) {
        let common = previous.iter().zip(line).take(MAX_SEPARATOR).take_while(|(a, b)| a == b).count();
        if common == line.len().min(MAX_SEPARATOR) {
            return;
        }
        let size = ENTRY + common + 1;
        let gap = self.thinned_to.max(TEXT_PER_SAMPLE_BYTE).saturating_mul(size as u64);
        self.next_sample_at = self.line_start.saturating_add(gap);
        self.list.push((self.line_start, line[..=common].into()));
        self.bytes += size;
        while self.bytes > MAX_SAMPLE_BYTES {
            self.thin();
        }
    }

    fn thin(&mut self) {
        let mut keep = false;
        self.list.retain(|_| {
            keep = !keep;
            keep
        });
        self.bytes = self.list.iter().map(|(_, separator)| ENTRY + separator.len()).sum();
        self.thinned_to = self.line_start / self.bytes as u64;
    }

    fn encode(&self, sorted: Range<u64>) -> Vec<u8> {
        // A query may hold any byte, so each gets a codeword.
        let mut weights = [1; SYMBOLS];
        for symbol in self.list.iter().flat_map(|(_, separator)| symbols(separator)) {
            weights[symbol] += 16;
        }
        let lengths = optimal::lengths(&weights);
        let code = Code::from_lengths(&lengths).expect("weights below 2^24 give codewords under 40 bits");
        let mut index = vec![VERSION];
        index.extend((sorted.end - sorted.start).to_le_bytes());
        index.extend((self.list.len() as u32).to_le_bytes());
        index.extend(lengths);
        let mut coded = Vec::new();
        for (offset, separator) in &self.list {
            code.encode(symbols(separator), &mut coded);
            index.extend((offset - sorted.start).to_le_bytes());
            index.extend((coded.len() as u32).to_le_bytes());
        }
        index.extend(coded);
        index
    }
}

fn symbols(key: &[u8]) -> impl Iterator<Item = usize> {
    key.iter().map(|&byte| usize::from(byte) + 1).chain([0])
}

/// A parsed key index.
#[derive(Debug)]
pub(crate) struct KeyIndex<'a> {
    code: Code,
    entries: &'a [[u8; ENTRY]],
    coded: &'a [u8],
    file_size: u64,
}

impl<'a> KeyIndex<'a> {
    /// Parses and validates the key index of a file of `file_size` bytes, so that searching it cannot fail.
    pub fn parse(bytes: &'a [u8], file_size: u64) -> Result<KeyIndex<'a>> {
        let damaged = |cause| Error::damaged(format_args!("the key index {cause}"));
        if let Some(version) = bytes.first().filter(|&&version| version != VERSION) {
            return Err(Error::unsupported(format_args!("key index version {version}")));
        }
        let (header, rest) = bytes.split_at_checked(HEADER).ok_or_else(|| damaged("ends early"))?;
        if little_endian(&header[1..9]) != file_size {
            return Err(damaged("is for a file of another size"));
        }
        let code = Code::from_lengths(&header[13..]).ok_or_else(|| damaged("has no alphabetic code"))?;
        let directory = usize::try_from(little_endian(&header[9..13]) * ENTRY as u64).unwrap_or(usize::MAX);
        let (entries, coded) = rest.split_at_checked(directory).ok_or_else(|| damaged("ends early"))?;
        let index = KeyIndex { code, entries: entries.as_chunks().0, coded, file_size };
        let mut least_offset = 0;
        let mut start = 0;
        for sample in 0..index.entries.len() {
            let (offset, end) = (index.offset(sample), index.end(sample));
            if !(least_offset..file_size).contains(&offset) || end <= start {
                return Err(damaged("is out of order"));
            }
            (least_offset, start) = (offset + 1, end);
        }
        if start == coded.len() { Ok(index) } else { Err(damaged("has the wrong length")) }
    }

    /// A range, including its end, in which the first line that does not sort before `key` starts.
    pub fn bracket(&self, key: &[u8]) -> Range<u64> {
        let mut query = Vec::new();
        self.code.encode(symbols(key), &mut query);
        let (mut low, mut high) = (0, self.entries.len());
        while low < high {
            let middle = low + (high - low) / 2;
            let start = middle.checked_sub(1).map_or(0, |before| self.end(before));
            if self.coded[start..self.end(middle)] <= query[..] {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        let end = if low < self.entries.len() { self.offset(low) } else { self.file_size };
        low.checked_sub(1).map_or(0, |before| self.offset(before))..end
    }

    fn offset(&self, sample: usize) -> u64 {
        little_endian(&self.entries[sample][..8])
    }

    fn end(&self, sample: usize) -> usize {
        little_endian(&self.entries[sample][8..]) as usize
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(text: &[u8], piece: usize) -> Option<(Range<u64>, Vec<u8>)> {
        let mut builder = KeyIndexBuilder::new();
        text.chunks(piece).for_each(|piece| builder.feed(piece));
        builder.finish()
    }

    fn random_key(rng: &mut fastrand::Rng) -> Vec<u8> {
        (0..rng.usize(..14)).map(|_| b"\0\tab\xff"[rng.usize(..5)]).collect()
    }

    fn sorted_lines(count: usize) -> Vec<Vec<u8>> {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut lines: Vec<_> = (0..count).map(|_| random_key(&mut rng)).collect();
        lines.sort();
        lines
    }

    #[test]
    fn order_is_that_of_sort_in_the_c_locale_however_the_file_is_cut() {
        for piece in 1..9 {
            for sorted in ["", "\n", "a", "\n\na\na\na\tb\nab\nb", "B\na\né\n"] {
                assert_eq!(build(sorted.as_bytes(), piece).unwrap().0, 0..sorted.len() as u64, "{sorted:?}");
            }
            for (text, sorted) in [("b\na\nc\n", 2..6), ("a\tb\na\nbbbb\n", 4..11)] {
                assert_eq!(build(text.as_bytes(), piece).unwrap().0, sorted, "{text:?}");
            }
        }
    }

    #[test]
    fn only_a_few_lines_at_the_ends_may_be_out_of_order() {
        let body: String = (100..400).map(|number| format!("{number}\n")).collect();
        let falling = |count: u8| {
            (0..count).rev().map(|step| format!("{}\n", char::from(b'a' + step))).collect::<String>()
        };
        let text = [falling(16), body.clone(), "\r\n".repeat(99), falling(16)].concat();
        assert_eq!(build(text.as_bytes(), 7).unwrap().0, 32..32 + 1200);
        for unsorted in [[falling(17), body.clone()], [body.clone(), "0\n".repeat(17)], [body.clone(), body]]
        {
            assert_eq!(build(unsorted.concat().as_bytes(), 7), None);
        }
    }

    #[test]
    fn the_bracket_is_narrow_and_holds_the_first_line_not_below_the_key() {
        let lines = sorted_lines(100_000);
        let text = lines.join(&b'\n');
        let bytes = build(&text, 1 << 20).unwrap().1;
        assert_eq!(build(&text, 7).unwrap().1, bytes);
        assert!(bytes.len() < text.len() / 500, "{} bytes", bytes.len());
        let index = KeyIndex::parse(&bytes, text.len() as u64).unwrap();
        let mut starts = vec![0];
        starts.extend(memchr::memchr_iter(b'\n', &text).chain([text.len() - 1]).map(|at| at as u64 + 1));
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..20_000 {
            let key = random_key(&mut rng);
            let bracket = index.bracket(&key);
            let start = starts[lines.partition_point(|line| *line < key)];
            assert!(bracket.start <= start && start <= bracket.end, "{key:?}");
            assert!(bracket.end - bracket.start < 64 << 10);
        }
    }

    #[test]
    fn long_lines_take_bounded_memory() {
        let mut builder = KeyIndexBuilder::new();
        for letter in [b'a', b'b', b'b'] {
            (0..64).for_each(|_| builder.feed(&[letter; 50_000]));
            builder.feed(b"\n");
        }
        assert!(builder.previous.capacity() + builder.current.capacity() <= 4 * ORDERED_BYTES);
        assert!(builder.finish().is_some());
    }

    #[test]
    fn the_index_of_a_petabyte_is_thinned_evenly_to_a_mebibyte() {
        const STEP: u64 = 1 << 32;
        let mut samples = Samples::default();
        let key = |line: u64| line.to_be_bytes();
        (1..=1 << 18).for_each(|line| samples.line(&key(line - 1), &key(line), line * STEP));
        let bytes = samples.encode(0..STEP << 18);
        assert!((128 << 10..1 << 20).contains(&bytes.len()), "{} bytes", bytes.len());
        let index = KeyIndex::parse(&bytes, STEP << 18).unwrap();
        for line in (1..1 << 18).step_by(997) {
            let bracket = index.bracket(&key(line));
            assert!(bracket.contains(&((line - 1) * STEP)) && bracket.end - bracket.start <= 64 * STEP);
        }
    }

    #[test]
    fn a_changed_or_cut_index_is_refused_or_stays_inside_the_file() {
        let text = sorted_lines(20_000).join(&b'\n');
        let bytes = build(&text, 4096).unwrap().1;
        let size = text.len() as u64;
        assert!(KeyIndex::parse(&bytes, size + 1).is_err());
        for at in 0..bytes.len() {
            assert!(KeyIndex::parse(&bytes[..at], size).is_err());
            for flip in [1, 0x20, 0xff] {
                let mut changed = bytes.clone();
                changed[at] ^= flip;
                let Ok(index) = KeyIndex::parse(&changed, size) else { continue };
                for key in [&b""[..], b"ab", b"\xff\xff\xff"] {
                    let bracket = index.bracket(key);
                    assert!(bracket.start <= bracket.end && bracket.end <= size);
                }
            }
        }
    }
}
