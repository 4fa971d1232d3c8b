//! The compiled patterns of a search: whether a line matches, where, and which literals a match requires.

use std::ops::Range;

use grep_matcher::{Captures, LineTerminator, Match, Matcher};
use grep_regex::RegexMatcher;

use super::case::is_lower_case;
use super::escapes;
use super::expression::{self, all_matches};
use super::fields::Fields;
use super::literals::{Literals, is_rare};
use super::options::GrepOptions;
use super::strings::{Bounds, StringList};
use crate::error::{Error, Result};
use crate::search::index::flags;
use crate::search::index::query::IndexQuery;

/// The maximum total size of the patterns, if they are all fixed strings.
pub const MAX_LIST_BYTES: usize = 1 << 30;
/// The maximum total size of regular expressions. Parsing them takes several hundred times as much memory.
const MAX_PATTERN_BYTES: usize = 2 << 20;
/// From this total size on, fixed strings are matched by a [`StringList`] instead of a regular expression.
const MIN_LIST_BYTES: usize = 128 << 10;
/// The maximum number of literals in an index query. Each has false positives, so more would rule out little.
const MAX_QUERY_LITERALS: usize = 1024;

enum Finder {
    Regex(RegexMatcher),
    List(StringList),
}

/// The patterns of a search, compiled into one.
pub struct Pattern {
    finder: Finder,
    pub(super) fields: Fields,
    pub line_terminator: LineTerminator,
    /// Every matching line contains one of these literals.
    pub(super) literals: Option<Literals>,
    /// Every matching line lies in a group of the search index that this query selects.
    pub(super) index_query: Option<IndexQuery>,
}

impl Pattern {
    pub fn new(patterns: &[impl AsRef<[u8]>], options: &GrepOptions) -> Result<Pattern> {
        let ignore_case = options.ignore_case
            || (options.ripgrep_flags.smart_case && is_lower_case(patterns, options.fixed_strings));
        let options = &GrepOptions { ignore_case, ..options.clone() };
        let line_terminator = options.line_terminator();
        let fields = Fields::new(&options.fields);
        let len = patterns.iter().map(|pattern| pattern.as_ref().len() + 1).sum::<usize>();
        let is_plain = |pattern: &[u8]| {
            let is_special =
                |byte: &u8| *byte == b'\n' || (!options.fixed_strings && br"\.+*?()|[]{}^$".contains(byte));
            !pattern.iter().any(is_special)
        };
        if (MIN_LIST_BYTES..=MAX_LIST_BYTES).contains(&len)
            && patterns.iter().all(|pattern| is_plain(pattern.as_ref()))
        {
            let finder = Finder::List(list(patterns, options));
            return Ok(Pattern { finder, fields, line_terminator, literals: None, index_query: None });
        } else if len > MAX_PATTERN_BYTES {
            return Err(too_many_patterns());
        }
        let (regex, hir) = expression::compile(patterns, options)?;
        let mut literals = Literals::required(&hir);
        let index_query = if fields.is_empty() {
            Literals::required_for_index(&hir).as_ref().map(index_query)
        } else {
            let decoded = literals.take();
            literals = decoded.as_ref().and_then(escapes::stored_forms);
            decoded.as_ref().map(escapes::index_query)
        };
        let index_query = index_query.filter(|index_query| {
            index_query.is_selective() && index_query.phrases.len() <= MAX_QUERY_LITERALS
        });
        Ok(Pattern { finder: Finder::Regex(regex), fields, line_terminator, literals, index_query })
    }

    /// Narrows the search to the lines that hold `text` in a JSON string, however that is escaped.
    pub(super) fn require_in_json(&mut self, text: &[u8]) {
        let decoded = Literals { strings: vec![text.to_vec()], fold: false };
        self.literals = escapes::stored_forms(&decoded);
        self.index_query = Some(escapes::index_query(&decoded)).filter(IndexQuery::is_selective);
    }

    /// The regular expression, if it alone decides which lines match.
    pub(super) fn as_regex(&self) -> Option<&RegexMatcher> {
        match &self.finder {
            Finder::Regex(regex) if self.fields.is_empty() => Some(regex),
            _ => None,
        }
    }

    pub fn can_span_lines(&self) -> bool {
        self.as_regex().is_some_and(|regex| {
            regex.line_terminator().is_none()
                && !regex.non_matching_bytes().is_some_and(|bytes| bytes.contains(b'\n'))
        })
    }

    /// Removes the line terminator.
    pub fn without_terminator<'l>(&self, line: &'l [u8]) -> &'l [u8] {
        let Some(line) = line.strip_suffix(b"\n") else { return line };
        line.strip_suffix(b"\r").filter(|_| self.line_terminator.is_crlf()).unwrap_or(line)
    }

    /// Whether a line, given without its terminator, matches. `None` if fields are searched and it is not
    /// JSON.
    pub(super) fn is_match(&self, line: &[u8]) -> Option<bool> {
        if self.fields.is_empty() {
            return Some(self.finder.is_match(line));
        }
        self.fields.is_match(line, |text| self.finder.is_match(text))
    }

    /// Replaces `found` with the matches in a line, given without its terminator. A match in a field is
    /// reported as the range in which it is written, with its escapes.
    pub fn find_all(&self, line: &[u8], found: &mut Vec<Range<usize>>) {
        found.clear();
        if self.fields.is_empty() {
            return self.finder.each_match(line, |range| found.push(range));
        }
        *found = self
            .fields
            .find_all(line, &|text, found| self.finder.each_match(text, |range| found.push(range)));
    }

    /// Appends `template` for one of a line's matches, with `$1` and `$name` filled in.
    pub fn expand(&self, line: &[u8], found: Range<usize>, template: &[u8], out: &mut Vec<u8>) {
        if let Some(regex) = self.as_regex()
            && let Ok(mut groups) = regex.new_captures()
            && regex.captures_at(line, found.start, &mut groups) == Ok(true)
        {
            return groups.interpolate(|name| regex.capture_index(name), line, template, out);
        }
        WholeMatch(Match::new(found.start, found.end)).interpolate(|_| None, line, template, out);
    }
}

/// A match without capture groups.
struct WholeMatch(Match);

impl Captures for WholeMatch {
    fn len(&self) -> usize {
        1
    }

    fn get(&self, group: usize) -> Option<Match> {
        (group == 0).then_some(self.0)
    }
}

impl Finder {
    fn is_match(&self, text: &[u8]) -> bool {
        let mut is_found = false;
        match self {
            Finder::Regex(regex) => is_found = regex.is_match(text) == Ok(true),
            Finder::List(list) => list.each_match(text, |_| {
                is_found = true;
                false
            }),
        }
        is_found
    }

    fn each_match(&self, text: &[u8], mut each: impl FnMut(Range<usize>)) {
        match self {
            Finder::Regex(regex) => all_matches(regex, text).for_each(each),
            Finder::List(list) => list.each_match(text, |found| {
                each(found);
                true
            }),
        }
    }
}

fn index_query(literals: &Literals) -> IndexQuery {
    let mut index_query = IndexQuery::default();
    for literal in &literals.strings {
        if is_rare(literal) {
            index_query.flags |= flags::RARE_CASE;
        } else {
            index_query.add(literal);
        }
    }
    index_query
}

fn list(strings: &[impl AsRef<[u8]>], options: &GrepOptions) -> StringList {
    let bounds = match options {
        GrepOptions { whole_line: true, .. } => Bounds::Nothing,
        GrepOptions { word: true, .. } => Bounds::NoWord,
        _ => Bounds::Anything,
    };
    StringList::new(strings, options.ignore_case, bounds)
}

pub fn too_many_patterns() -> Error {
    Error::invalid(format_args!(
        "the patterns are too large: the limit is {} MiB of expressions, or {} MiB of fixed strings",
        MAX_PATTERN_BYTES >> 20,
        MAX_LIST_BYTES >> 20
    ))
}
