//! Matches a long list of fixed strings, in little more memory than the list itself. An automaton would need
//! about fifty times as much.
//!
//! At each position of the text, a hash of the next few bytes is tested against a bit filter. If that passes,
//! the hash selects a bucket of sorted strings, which is searched by bisection.

use std::ops::Range;

use hashbrown::{HashMap, HashSet};
use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

const NONE: u32 = u32::MAX;
/// The filter has `1 << FILTER_SHIFT` bits for each bucket.
const FILTER_SHIFT: u32 = 4;

/// What is allowed directly before and after a match.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bounds {
    Anything,
    NoWord,
    Nothing,
}

#[derive(Clone, Copy)]
struct Entry {
    /// Its offset in `text`, which also gives its order in the original list.
    start: u32,
    len: u32,
    /// The index of the longest other entry that is a prefix of this one, or [`NONE`].
    longest_prefix: u32,
}

pub struct StringList {
    text: Vec<u8>,
    /// The entries, grouped into buckets by the hash of their first bytes, and sorted within each bucket.
    entries: Vec<Entry>,
    bucket_starts: Vec<u32>,
    /// A bit for each hash value that some string has. It rejects most positions of a text.
    filter: Vec<u64>,
    filter_bits: u32,
    /// Selects the bytes that are hashed: as many as the shortest string has, but at most eight.
    mask: u64,
    bounds: Bounds,
    /// If case is ignored, this maps each case variant of the strings' letters to one canonical letter.
    cases: Option<HashMap<char, char>>,
}

impl StringList {
    /// Builds the list. The strings must be shorter than 1 GiB in total.
    pub fn new(strings: &[impl AsRef<[u8]>], ignore_case: bool, bounds: Bounds) -> StringList {
        let cases = ignore_case.then(|| cases_of(strings));
        let mut text = Vec::with_capacity(strings.iter().map(|string| string.as_ref().len()).sum());
        let mut entries = Vec::with_capacity(strings.len());
        for string in strings {
            let start = text.len();
            match &cases {
                Some(cases) => fold(string.as_ref(), cases, &mut text, &mut Vec::new()),
                None => text.extend_from_slice(string.as_ref()),
            }
            entries.push(Entry {
                start: start as u32,
                len: (text.len() - start) as u32,
                longest_prefix: NONE,
            });
        }
        let hashed = entries.iter().fold(8, |least, entry| entry.len.min(least));
        let filter_bits = entries.len().next_power_of_two().ilog2().clamp(8, 24) + FILTER_SHIFT;
        let mut list = StringList {
            text,
            entries: Vec::new(),
            bucket_starts: vec![0; (1 << (filter_bits - FILTER_SHIFT)) + 1],
            filter: vec![0; 1 << (filter_bits - 6)],
            filter_bits,
            mask: ((1u128 << (8 * hashed)) - 1) as u64,
            bounds,
            cases,
        };
        let key =
            |entry: &Entry| (list.hash(list.string(entry)) >> FILTER_SHIFT, list.string(entry), entry.start);
        entries.sort_unstable_by(|a, b| key(a).cmp(&key(b)));
        entries.dedup_by(|a, b| list.string(a) == list.string(b));
        list.entries = entries;
        list.link();
        list
    }

    /// Fills in the filter, the bucket starts, and each entry's link to its longest prefix.
    fn link(&mut self) {
        for index in 0..self.entries.len() {
            let string = self.string(&self.entries[index]);
            let hash = self.hash(string);
            let before = (index as u32).wrapping_sub(1);
            let longest_prefix = self.prefixes(before, string).next().unwrap_or(NONE);
            self.entries[index].longest_prefix = longest_prefix;
            self.filter[hash / 64] |= 1 << (hash % 64);
            self.bucket_starts[(hash >> FILTER_SHIFT) + 1] += 1;
        }
        for bucket in 1..self.bucket_starts.len() {
            self.bucket_starts[bucket] += self.bucket_starts[bucket - 1];
        }
    }

    fn string(&self, entry: &Entry) -> &[u8] {
        &self.text[entry.start as usize..][..entry.len as usize]
    }

    #[inline(always)]
    fn hash(&self, text: &[u8]) -> usize {
        let short = || text.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let word = text.first_chunk().map_or_else(short, |&bytes| u64::from_le_bytes(bytes));
        ((word & self.mask).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - self.filter_bits)) as usize
    }

    /// The entries that are prefixes of `text`. `last` is the last entry that does not sort after `text`.
    fn prefixes(&self, last: u32, text: &[u8]) -> impl Iterator<Item = u32> {
        let entry = |index: u32| self.entries.get(index as usize);
        let chain = std::iter::successors(Some(last), move |&index| Some(entry(index)?.longest_prefix));
        chain.filter(move |&index| entry(index).is_some_and(|entry| text.starts_with(self.string(entry))))
    }

    /// Calls `each` with the matches until it returns false. Of several that start at one position, the
    /// string that comes first in the list wins.
    pub fn each_match(&self, text: &[u8], mut each: impl FnMut(Range<usize>) -> bool) {
        let Some(cases) = &self.cases else { return self.each_exact(text, each) };
        let mut folded = Vec::with_capacity(text.len());
        let mut shifts = Vec::new();
        fold(text, cases, &mut folded, &mut shifts);
        let unfolded = |at: usize| match shifts[..shifts.partition_point(|shift| shift.0 <= at)].last() {
            Some((folded, original)) => original + (at - folded),
            None => at,
        };
        self.each_exact(&folded, |found| each(unfolded(found.start)..unfolded(found.end)));
    }

    fn each_exact(&self, text: &[u8], mut each: impl FnMut(Range<usize>) -> bool) {
        let mut at = 0;
        let last = if self.bounds == Bounds::Nothing { 0 } else { text.len() };
        while at <= last {
            let hash = self.hash(&text[at..]);
            let may_match = self.filter[hash / 64] >> (hash % 64) & 1 == 1;
            let len = if may_match { self.match_at(text, at, hash >> FILTER_SHIFT) } else { None };
            if len.is_some_and(|len| !each(at..at + len)) {
                return;
            }
            at += len.unwrap_or(1).max(1);
        }
    }

    fn match_at(&self, text: &[u8], at: usize, bucket: usize) -> Option<usize> {
        let (before, rest) = text.split_at(at);
        if self.bounds == Bounds::NoWord && ends_with_word(before) {
            return None;
        }
        let first = self.bucket_starts[bucket];
        let end = self.bucket_starts[bucket + 1];
        let lower =
            self.entries[first as usize..end as usize].partition_point(|entry| self.string(entry) <= rest);
        let ends_well = |entry: &Entry| match self.bounds {
            Bounds::Anything => true,
            Bounds::NoWord => !starts_with_word(&rest[entry.len as usize..]),
            Bounds::Nothing => entry.len as usize == rest.len(),
        };
        let found = self
            .prefixes(first + lower.checked_sub(1)? as u32, rest)
            .map(|index| self.entries[index as usize]);
        found.filter(ends_well).min_by_key(|entry| (entry.start, entry.len)).map(|entry| entry.len as usize)
    }
}

fn starts_with_word(text: &[u8]) -> bool {
    let first = text[..text.len().min(4)].utf8_chunks().next();
    first.and_then(|chunk| chunk.valid().chars().next()).is_some_and(regex_syntax::is_word_character)
}

fn ends_with_word(text: &[u8]) -> bool {
    let last =
        text[text.len().saturating_sub(4)..].utf8_chunks().last().filter(|chunk| chunk.invalid().is_empty());
    last.and_then(|chunk| chunk.valid().chars().next_back()).is_some_and(regex_syntax::is_word_character)
}

fn cases_of(strings: &[impl AsRef<[u8]>]) -> HashMap<char, char> {
    let mut letters: HashSet<char> = ('a'..='z').collect();
    for string in strings.iter().map(AsRef::as_ref).filter(|string| !string.is_ascii()) {
        letters.extend(String::from_utf8_lossy(string).chars());
    }
    let mut cases = HashMap::new();
    for letter in letters {
        let mut class = ClassUnicode::new([ClassUnicodeRange::new(letter, letter)]);
        class.case_fold_simple();
        let least = class.ranges()[0].start().to_ascii_lowercase();
        cases.extend(class.iter().flat_map(|range| range.start()..=range.end()).map(|case| (case, least)));
    }
    cases
}

/// Appends `text` with its case folded. After each character whose length changes, the offsets in the folded
/// and the original text are added to `shifts`.
fn fold(text: &[u8], cases: &HashMap<char, char>, folded: &mut Vec<u8>, shifts: &mut Vec<(usize, usize)>) {
    if text.is_ascii() {
        return folded.extend(text.iter().map(u8::to_ascii_lowercase));
    }
    let mut at = 0;
    for chunk in text.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let case = cases.get(&letter).copied().unwrap_or(letter);
            folded.extend_from_slice(case.encode_utf8(&mut [0; 4]).as_bytes());
            at += letter.len_utf8();
            if case.len_utf8() != letter.len_utf8() {
                shifts.push((folded.len(), at));
            }
        }
        folded.extend_from_slice(chunk.invalid());
        at += chunk.invalid().len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::grep::expression::all_matches;

    #[test]
    fn a_list_matches_as_the_alternation_of_its_strings_does() {
        let mut rng = fastrand::Rng::with_seed(5);
        for round in 0..600 {
            let letters = [&['a', 'b'][..], &['a', 'K', 'k', '\u{212a}', 'é', 'É', ' ', '-']][round % 2];
            let least = [1, 2, 9][round % 3];
            let ignore_case = rng.bool();
            let bounds = [Bounds::Anything, Bounds::NoWord, Bounds::Nothing][rng.usize(..3)];
            let mut word =
                |lens| (0..rng.usize(lens)).map(|_| letters[rng.usize(..letters.len())]).collect::<String>();
            let strings: Vec<String> = (0..20).map(|_| word(least..least + 4)).collect();
            let regex = grep_regex::RegexMatcherBuilder::new()
                .fixed_strings(true)
                .case_insensitive(ignore_case)
                .word(bounds == Bounds::NoWord)
                .whole_line(bounds == Bounds::Nothing)
                .build_many(&strings)
                .unwrap();
            let list = StringList::new(&strings, ignore_case, bounds);
            for text in
                [word(0..60), word(0..4), strings[7].to_uppercase(), format!("{} {}", strings[3], strings[9])]
            {
                let mut found = Vec::new();
                list.each_match(text.as_bytes(), |range| {
                    found.push(range);
                    true
                });
                assert_eq!(
                    found,
                    all_matches(&regex, text.as_bytes()).collect::<Vec<_>>(),
                    "{strings:?} in {text:?}"
                );
            }
        }
    }
}
