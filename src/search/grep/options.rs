//! The options of a search.

use std::ffi::OsString;

use grep_matcher::LineTerminator;
use grep_searcher::Encoding;

/// The options of [`Archive::grep`](crate::Archive::grep). The default searches every file for a regular
/// expression.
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
    /// Select the lines that do not match.
    pub invert: bool,
    /// Treat binary files as text: a NUL is then an ordinary byte.
    pub text: bool,
    /// Report the number of each line.
    pub line_numbers: bool,
    /// The number of context lines before each match.
    pub before: usize,
    /// The number of context lines after each match.
    pub after: usize,
    /// The maximum number of matching lines in each file.
    pub max_count: Option<u64>,
    /// The paths, directories and globs to search, relative to the archive's root. An empty list means all
    /// files.
    pub globs: Vec<OsString>,
    /// The number of search threads. 0 means one for each core, up to 12.
    pub threads: usize,
    /// Fields of JSON Lines, as dotted paths (`text`, `meta.url`) or jq paths (`.turns[].text`). If there are
    /// any, a line matches when one of its fields does. A string is matched after decoding its escapes. Any
    /// other value is matched as it is written, and so is each string or number inside it. This implies
    /// `text`.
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

/// The flags of ripgrep that only the command line offers.
#[derive(Clone, Debug, Default)]
pub struct RipgrepFlags {
    /// Ignore case unless a pattern contains an upper-case letter.
    pub smart_case: bool,
    /// A match may span several lines, which are then reported as one.
    pub multiline: bool,
    pub dot_matches_newline: bool,
    pub crlf: bool,
    pub decoding: Decoding,
    /// Report the end of every file, including those without a match.
    pub all_files: bool,
}

/// How the bytes of a file are converted to the text that is searched.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Decoding {
    /// A file is transcoded from UTF-16 if it starts with that byte-order mark.
    #[default]
    DetectUtf16,
    Never,
    From(Encoding),
}

impl GrepOptions {
    pub(super) fn line_terminator(&self) -> LineTerminator {
        if self.ripgrep_flags.crlf { LineTerminator::crlf() } else { LineTerminator::byte(b'\n') }
    }
}
