//! Matches a pattern against fields of JSON Lines, for `grep --field`.
//!
//! People use this to remove test questions from training data, where a missed record is worse than an extra
//! one. So a value matches if any reasonable reading of it does: a string after decoding its escapes, with or
//! without its invalid bytes replaced; an array or object as it is written, or by any scalar inside it.

pub mod json;
mod path;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use json::OffsetMap;
pub use path::FieldPath;

/// Appends the ranges at which a pattern matches some text, in order.
type FindAll<'a> = &'a dyn Fn(&[u8], &mut Vec<Range<usize>>);

/// The fields that a search looks in, each with whether any record has had it so far.
pub struct Fields(Vec<(FieldPath, AtomicBool)>);

impl Fields {
    pub fn new(paths: &[String]) -> Fields {
        Fields(paths.iter().map(|path| (FieldPath::new(path), AtomicBool::new(false))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The fields that none of the lines given to [`Fields::is_match`] has had.
    pub fn unseen(&self) -> impl Iterator<Item = &FieldPath> {
        self.0.iter().filter(|(_, is_seen)| !is_seen.load(Relaxed)).map(|(path, _)| path)
    }

    /// Calls `found` with each value of each field in `line`. Returns `None` if the line is not JSON.
    fn each_value<'a>(&self, line: &'a [u8], mut found: impl FnMut(&'a [u8])) -> Option<()> {
        for record in json::records(line)? {
            for (path, is_seen) in &self.0 {
                path.select(record, &mut |value| {
                    // Storing every time would make the threads fight over the cache line.
                    if !is_seen.load(Relaxed) {
                        is_seen.store(true, Relaxed);
                    }
                    found(value);
                });
            }
        }
        Some(())
    }

    /// Whether `matches` holds for any of the fields in `line`. Returns `None` if the line is not JSON.
    pub fn is_match(&self, line: &[u8], matches: impl Fn(&[u8]) -> bool) -> Option<bool> {
        let value_matches = |value: &[u8]| {
            let decoded = json::decode(value);
            matches(&decoded) || replace_invalid(&decoded).is_some_and(|text| matches(text.as_bytes()))
        };
        let mut is_match = false;
        self.each_value(line, |value| {
            is_match = is_match || value_matches(value) || json::scalars_inside(value).any(value_matches);
        })?;
        Some(is_match)
    }

    /// The ranges of `line` in which the matches in its fields are written, in order and without overlaps.
    pub fn find_all(&self, line: &[u8], find_all: FindAll) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        self.each_value(line, |value| {
            let mut as_written = Vec::new();
            let mut inside = Vec::new();
            find_in_value(line, value, find_all, &mut as_written);
            for scalar in json::scalars_inside(value) {
                find_in_value(line, scalar, find_all, &mut inside);
            }
            // The two readings often find the same text, which must be reported once.
            let (preferred, other) =
                if json::is_array(value) { (inside, as_written) } else { (as_written, inside) };
            found.extend(other.into_iter().filter(|range| !touches_any(&preferred, range)));
            found.extend(preferred);
        });
        // Two paths may select the same value, or one value inside another.
        found.sort_by_key(|range| range.start);
        found.dedup_by(|next, last| next.start < last.end || next == last);
        found
    }
}

/// The text with U+FFFD for each invalid UTF-8 sequence, as jq reads it, if it has any. A pattern such as
/// `a.*b` only matches across such a sequence in this form.
fn replace_invalid(text: &[u8]) -> Option<Cow<'_, str>> {
    str::from_utf8(text).is_err().then(|| String::from_utf8_lossy(text))
}

/// Appends the matches in `value`, which is a slice of `line`, as ranges of the line.
fn find_in_value(line: &[u8], value: &[u8], find_all: FindAll, found: &mut Vec<Range<usize>>) {
    let first = found.len();
    let decoded = json::decode(value);
    find_all(&decoded, found);
    let lossy = if found.len() == first { replace_invalid(&decoded) } else { None };
    if let Some(text) = &lossy {
        find_all(text.as_bytes(), found);
    }
    let start = value.as_ptr().addr() - line.as_ptr().addr();
    let mut offsets = OffsetMap::new(value, lossy.is_some());
    for range in &mut found[first..] {
        let written = offsets.written_range(range.clone());
        *range = start + written.start..start + written.end;
    }
}

/// Whether `range` overlaps or adjoins one of the `sorted` ranges.
fn touches_any(sorted: &[Range<usize>], range: &Range<usize>) -> bool {
    let next = sorted.get(sorted.partition_point(|other| other.end < range.start));
    next.is_some_and(|other| other.start <= range.end)
}
