//! What a caller may choose about a search.

use std::ffi::OsString;

use grep_matcher::LineTerminator;
use grep_searcher::Encoding;

/// How to search; see [`Archive::grep`](crate::Archive::grep). The default finds a regular expression in every file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GrepOptions {
    /// The patterns are plain bytes, not regular expressions.
    pub fixed_strings: bool,
    /// Letters match in either case.
    pub ignore_case: bool,
    /// A match must have no letter, digit or underscore on either side.
    pub word: bool,
    /// A match must be the whole line.
    pub whole_line: bool,
    /// The lines that do not match are the ones found.
    pub invert: bool,
    /// A NUL is a byte like any other, and makes no file binary.
    pub text: bool,
    /// Lines come with their numbers.
    pub line_numbers: bool,
    /// The lines of context before each match.
    pub before: usize,
    /// The lines of context after each match.
    pub after: usize,
    /// The most matching lines to find in each file.
    pub max_count: Option<u64>,
    /// The paths, directories and globs to search, from the archive's root. None means all.
    pub globs: Vec<OsString>,
    /// How many threads search; 0 means one for each core, up to 12.
    pub threads: usize,
    /// Fields of JSON Lines, as dotted paths (`text`, `meta.url`) or jq paths (`.turns[].text`). If there are
    /// any, a line matches when one of its fields does. A string is matched after decoding its escapes. Any other
    /// value is matched as it is written, and so is each string or number inside it. This implies `text`.
    pub fields: Vec<String>,
    pub(crate) ripgrep_flags: RipgrepFlags,
    pub(crate) output_needs: OutputNeeds,
}

/// What the receiver of a search's results will ignore, so that the search need not find it or buffer it.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutputNeeds {
    /// Lines are only counted, so their text may be left out.
    pub no_text: bool,
    /// Once a file is known to be binary, one more match in it is enough.
    pub one_binary_match: bool,
    /// The receiver stops the search at the first line, and that line may come from any file.
    pub only_first_line: bool,
}

/// What only the command line asks for, after ripgrep.
#[derive(Clone, Debug, Default)]
pub struct RipgrepFlags {
    /// Case is ignored unless a pattern has a capital.
    pub smart_case: bool,
    /// A match may span lines, and then comes as one.
    pub multiline: bool,
    pub dot_matches_newline: bool,
    pub crlf: bool,
    pub decoding: Decoding,
    /// Files without a match are reported too.
    pub all_files: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Decoding {
    /// Only a byte-order mark makes a file UTF-16.
    #[default]
    ByMark,
    Never,
    From(Encoding),
}

impl GrepOptions {
    pub(super) fn line_end(&self) -> LineTerminator {
        if self.ripgrep_flags.crlf { LineTerminator::crlf() } else { LineTerminator::byte(b'\n') }
    }
}
