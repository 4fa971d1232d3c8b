//! Runs ripgrep's searcher with any kind of pattern: a regular expression, a list of strings, or either in
//! fields.

use std::io::{self, Read};

use grep_matcher::{LineMatchKind, LineTerminator, Match, Matcher, NoCaptures, NoError};
use grep_searcher::{Searcher, Sink};

use super::pattern::Pattern;

pub enum Haystack<'a> {
    Slice(&'a [u8]),
    Reader(&'a mut dyn Read),
}

impl Haystack<'_> {
    /// In a search in fields, `on_line` is called once for each line, in order, with whether the line is
    /// JSON.
    pub fn search(
        self,
        searcher: &mut Searcher,
        pattern: &Pattern,
        on_line: &dyn Fn(&[u8], bool),
        sink: impl Sink<Error = io::Error>,
    ) -> io::Result<()> {
        match pattern.as_regex() {
            Some(regex) => self.search_with(searcher, regex, sink),
            None => self.search_with(searcher, ByLine { pattern, on_line }, sink),
        }
    }

    fn search_with(
        self,
        searcher: &mut Searcher,
        matcher: impl Matcher,
        sink: impl Sink<Error = io::Error>,
    ) -> io::Result<()> {
        match self {
            Haystack::Slice(bytes) => searcher.search_slice(matcher, bytes, sink),
            Haystack::Reader(reader) => searcher.search_reader(matcher, reader, sink),
        }
    }
}

/// A matcher that tests one line at a time. It reports a match as an empty range at the start of the line.
struct ByLine<'a> {
    pattern: &'a Pattern,
    on_line: &'a dyn Fn(&[u8], bool),
}

impl Matcher for ByLine<'_> {
    type Captures = NoCaptures;
    type Error = NoError;

    fn find_at(&self, haystack: &[u8], mut at: usize) -> Result<Option<Match>, NoError> {
        loop {
            let end = memchr::memchr(b'\n', &haystack[at..]).map_or(haystack.len(), |len| at + len + 1);
            let line = &haystack[at..end];
            let is_match = self.pattern.is_match(self.pattern.without_terminator(line));
            (self.on_line)(line, is_match.is_some());
            if is_match == Some(true) {
                return Ok(Some(Match::zero(at)));
            }
            if end == haystack.len() {
                return Ok(None);
            }
            at = end;
        }
    }

    fn new_captures(&self) -> Result<NoCaptures, NoError> {
        Ok(NoCaptures::new())
    }

    fn line_terminator(&self) -> Option<LineTerminator> {
        Some(self.pattern.line_terminator)
    }

    fn find_candidate_line(&self, haystack: &[u8]) -> Result<Option<LineMatchKind>, NoError> {
        Ok(self.find(haystack)?.map(|found| LineMatchKind::Confirmed(found.start())))
    }
}
