//! The flags of `vfar grep`, and their translation to search options and an output style.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::{ArgAction, ColorChoice};
use grep_searcher::Encoding;

use super::choice::Filters;
use super::text::{Mode, Style};
use crate::GrepOptions;
use crate::search::grep::options::{Decoding, OutputNeeds, RipgrepFlags};

/// Print the lines that match a pattern, as ripgrep would in the unpacked tree
#[derive(clap::Args)]
#[command(
    override_usage = "vfar grep [OPTIONS] PATTERN ARCHIVE [GLOB]...\n       vfar grep [OPTIONS] (-e PATTERN | -f FILE)... ARCHIVE [GLOB]...\n       vfar grep [OPTIONS] --archives PATTERN ARCHIVE...",
    after_help = "Examples:\n  vfar grep -n -w kmalloc linux.vfa 'fs/*.c'\n  vfar grep -c -F -f names.txt corpus.vfa\n  vfar grep --field text --archives café shards/*.vfa",
    args_override_self = true
)]
pub struct Args {
    /// A regular expression (unless -e or -f is given), the archive, and the paths or globs to search
    #[arg(value_name = "PATTERN ARCHIVE GLOB", required_unless_present = "type_list")]
    pub operands: Vec<OsString>,
    /// A pattern; may be repeated
    #[arg(short = 'e', long, value_name = "PATTERN", allow_hyphen_values = true)]
    pub regexp: Vec<OsString>,
    /// A file with one pattern a line, or - for standard input; may be repeated
    #[arg(short, long)]
    pub file: Vec<PathBuf>,
    /// Every operand after the pattern is an archive, and paths are printed as ARCHIVE/PATH
    #[arg(long)]
    pub archives: bool,
    /// Match the decoded value of this field of JSON Lines, such as text, meta.url or .turns[].text; may be
    /// repeated
    #[arg(long, value_name = "PATH", conflicts_with_all = ["multiline", "replace"])]
    field: Vec<String>,
    /// Patterns are plain strings
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Ignore case
    #[arg(short, long, overrides_with_all = ["smart_case", "case_sensitive"])]
    ignore_case: bool,
    /// Ignore case, unless a pattern contains an upper-case letter
    #[arg(short = 'S', long, overrides_with = "case_sensitive")]
    smart_case: bool,
    /// Match case exactly (the default)
    #[arg(short = 's', long)]
    case_sensitive: bool,
    /// Let a match span lines; a file is then held in memory
    #[arg(short = 'U', long)]
    multiline: bool,
    /// With -U, let . match a newline
    #[arg(long)]
    multiline_dotall: bool,
    /// Treat CRLF as a line terminator
    #[arg(long)]
    crlf: bool,
    /// The files' encoding, such as shift_jis; auto detects UTF-16 by its byte-order mark, and none searches
    /// the raw bytes
    #[arg(short = 'E', long, value_name = "NAME", default_value = "auto", value_parser = decoding)]
    encoding: Decoding,
    /// Match whole words only
    #[arg(short, long)]
    word_regexp: bool,
    /// Match whole lines only
    #[arg(short = 'x', long)]
    line_regexp: bool,
    /// Select the lines that do not match
    #[arg(short = 'v', long)]
    invert_match: bool,
    /// Search binary files as text
    #[arg(short = 'a', long)]
    text: bool,
    /// Stop after this many matching lines in each file
    #[arg(short, long, value_name = "N")]
    max_count: Option<u64>,
    #[command(flatten)]
    pub filters: Filters,
    /// Print line numbers
    #[arg(short = 'n', long)]
    line_number: bool,
    /// Print no line numbers (the default)
    #[arg(short = 'N', long, overrides_with = "line_number")]
    no_line_number: bool,
    /// Print the line and column of the first match, from 1
    #[arg(long)]
    column: bool,
    /// Print this in place of each match; $1 and $name stand for groups
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    replace: Option<OsString>,
    /// Replace lines that are longer than N bytes with a note
    #[arg(short = 'M', long, value_name = "N")]
    max_columns: Option<usize>,
    /// Print the byte offset of each line, or of each match with -o
    #[arg(short, long)]
    byte_offset: bool,
    /// Print only the matching parts of lines
    #[arg(short, long)]
    only_matching: bool,
    /// Print the number of matching lines in each file that has any
    #[arg(short, long)]
    count: bool,
    /// Print the number of matches in each file that has any
    #[arg(long, overrides_with = "count")]
    count_matches: bool,
    /// With -c or --count-matches, also print the files that have no match
    #[arg(long)]
    include_zero: bool,
    /// Print only the paths of files that match
    #[arg(short = 'l', long)]
    files_with_matches: bool,
    /// Print only the paths of files that do not match
    #[arg(long, overrides_with = "files_with_matches")]
    files_without_match: bool,
    /// Print nothing, and stop at the first match
    #[arg(short, long)]
    quiet: bool,
    /// Print this many lines after each match
    #[arg(short = 'A', long, value_name = "N")]
    after_context: Option<usize>,
    /// Print this many lines before each match
    #[arg(short = 'B', long, value_name = "N")]
    before_context: Option<usize>,
    /// Print this many lines on both sides of each match
    #[arg(short = 'C', long, value_name = "N")]
    context: Option<usize>,
    /// Leave the path out of each line
    #[arg(short = 'I', long, overrides_with = "with_filename")]
    no_filename: bool,
    /// Print the path on each line (the default)
    #[arg(short = 'H', long)]
    with_filename: bool,
    /// Print the path once, above a file's lines
    #[arg(long, overrides_with = "no_heading")]
    heading: bool,
    /// Do not print the path as a heading (the default)
    #[arg(long)]
    no_heading: bool,
    /// End each path with a NUL
    #[arg(short = '0', long)]
    null: bool,
    /// Print counts of matches, files and bytes at the end
    #[arg(long)]
    stats: bool,
    /// When to use colour
    #[arg(long, value_name = "WHEN", default_value = "auto", num_args = 1)]
    color: ColorChoice,
    /// Print ripgrep's JSON Lines
    #[arg(long, conflicts_with_all = ["count", "count_matches", "files_with_matches", "files_without_match"])]
    json: bool,
    /// How many threads search [default: one for each core, up to 12]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Accepted for ripgrep compatibility, like --hidden, --no-ignore, --binary and --no-config; all files
    /// are always searched
    #[arg(short, long, action = ArgAction::Count, aliases = ["hidden", "no-ignore", "binary", "no-config"])]
    unrestricted: u8,
    /// Accepted for ripgrep compatibility; results are always sorted by path
    #[arg(long, value_name = "BY", value_parser = ["path", "none"])]
    sort: Option<String>,
}

fn decoding(name: &str) -> Result<Decoding, &'static str> {
    match name {
        "auto" => Ok(Decoding::DetectUtf16),
        "none" => Ok(Decoding::Never),
        _ => Encoding::new(name).map(Decoding::From).map_err(|_| "unknown encoding"),
    }
}

impl Args {
    pub fn prints_json(&self) -> bool {
        self.json && !self.quiet
    }

    pub fn mode(&self) -> Mode {
        match self {
            Args { quiet: true, .. } => Mode::Quiet,
            Args { count: true, .. } | Args { count_matches: true, .. } => Mode::Count,
            Args { files_without_match: true, .. } => Mode::NameIfNone,
            Args { files_with_matches: true, .. } => Mode::Name,
            _ => Mode::Lines,
        }
    }

    pub fn options(&self) -> GrepOptions {
        let lines = self.mode() == Mode::Lines;
        let context = |side: Option<usize>| if lines { side.or(self.context).unwrap_or(0) } else { 0 };
        let one_is_enough = matches!(self.mode(), Mode::Name | Mode::NameIfNone | Mode::Quiet) && !self.stats;
        GrepOptions {
            fixed_strings: self.fixed_strings,
            ignore_case: self.ignore_case,
            word: self.word_regexp,
            whole_line: self.line_regexp,
            invert: self.invert_match,
            text: self.text,
            line_numbers: lines && (self.line_number || self.json || (self.column && !self.no_line_number)),
            before: context(self.before_context),
            after: context(self.after_context),
            max_count: if one_is_enough { Some(self.max_count.unwrap_or(1).min(1)) } else { self.max_count },
            globs: Vec::new(),
            threads: self.threads.unwrap_or(0),
            fields: self.field.clone(),
            ripgrep_flags: RipgrepFlags {
                smart_case: self.smart_case,
                multiline: self.multiline,
                dot_matches_newline: self.multiline && self.multiline_dotall,
                crlf: self.crlf,
                decoding: self.encoding.clone(),
                all_files: self.files_without_match || self.include_zero || self.stats,
            },
            output_needs: OutputNeeds {
                no_text: !lines && !self.stats && !self.multiline && !self.counts_matches(),
                one_binary_match: lines && !self.json,
                only_first_line: self.quiet && !self.stats && !self.files_without_match,
            },
        }
    }

    /// Whether a count is of matches instead of lines.
    fn counts_matches(&self) -> bool {
        (self.count_matches || self.only_matching) && !self.invert_match
    }

    pub fn style(&self, options: &GrepOptions) -> Style {
        let terminal = io::stdout().is_terminal();
        let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_none_or(|name| name == "dumb");
        Style {
            mode: self.mode(),
            color: self.color == ColorChoice::Always
                || (self.color == ColorChoice::Auto && terminal && !plain),
            escape: terminal,
            path: !self.no_filename,
            number: options.line_numbers,
            offset: self.byte_offset,
            only_matching: self.only_matching,
            invert: self.invert_match,
            separate: options.before > 0 || options.after > 0,
            column: self.column,
            heading: self.heading,
            null: self.null,
            replacement: self.replace.as_ref().map(|text| text.as_bytes().to_vec()),
            max_line_len: self.max_columns.filter(|&most| most > 0).unwrap_or(usize::MAX),
            counts_matches: self.counts_matches(),
            include_zero: self.include_zero,
            wants_no_match: self.files_without_match,
            multiline: self.multiline,
            stats: self.stats,
        }
    }
}
