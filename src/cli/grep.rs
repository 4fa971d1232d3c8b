mod json;
mod printer;
mod text;

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::ColorChoice;

use super::common::{self, Status, Stdout};
use crate::archive::select::Selection;
use crate::error::{Error, Result, Within};
use crate::search::pattern::{MAX_PATTERN_BYTES, too_many_patterns};
use crate::search::{Flow, RawLine, Report, Search};
use crate::{Archive, GrepOptions};
use printer::Printer;
use text::{Mode, Style};

/// Print the lines that match a pattern, as ripgrep would in the unpacked tree
#[derive(clap::Args)]
#[command(
    override_usage = "vfar grep [OPTIONS] PATTERN ARCHIVE [GLOB]...\n       vfar grep [OPTIONS] (-e PATTERN | -f FILE)... ARCHIVE [GLOB]...",
    after_help = "Examples:\n  vfar grep -n -w kmalloc linux.vfa 'fs/*.c'\n  vfar grep -c -F -f names.txt corpus.vfa",
    args_override_self = true
)]
pub struct Args {
    /// A regular expression (unless -e or -f is given), the archive, and the paths or globs to search
    #[arg(value_name = "PATTERN ARCHIVE GLOB", required = true)]
    operands: Vec<OsString>,
    /// A pattern; may be repeated
    #[arg(short = 'e', long, value_name = "PATTERN", allow_hyphen_values = true)]
    regexp: Vec<OsString>,
    /// A file with one pattern a line, or - for standard input; may be repeated
    #[arg(short, long)]
    file: Vec<PathBuf>,
    /// Patterns are plain strings
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Match letters in either case
    #[arg(short, long)]
    ignore_case: bool,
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
    /// Search only paths that match, from any folder down; with ! in front, leave them out
    #[arg(short, long)]
    glob: Vec<OsString>,
    /// Print line numbers
    #[arg(short = 'n', long)]
    line_number: bool,
    /// Print the byte offset of each line, or of each match with -o
    #[arg(short, long)]
    byte_offset: bool,
    /// Print only the matching parts of lines
    #[arg(short, long)]
    only_matching: bool,
    /// Print the number of matching lines in each file that has any
    #[arg(short, long)]
    count: bool,
    /// Print only the paths of files that match
    #[arg(short = 'l', long)]
    files_with_matches: bool,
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
    /// When to use colour
    #[arg(long, value_name = "WHEN", default_value = "auto", num_args = 1)]
    color: ColorChoice,
    /// Print ripgrep's JSON Lines
    #[arg(long, conflicts_with_all = ["count", "files_with_matches"])]
    json: bool,
    /// How many threads search [default: one for each core, up to 12]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
}

impl Args {
    fn mode(&self) -> Mode {
        match self {
            Args { quiet: true, .. } => Mode::Quiet,
            Args { count: true, .. } => Mode::Count,
            Args { files_with_matches: true, .. } => Mode::Name,
            _ => Mode::Lines,
        }
    }

    fn options(&self) -> GrepOptions {
        let lines = self.mode() == Mode::Lines;
        let context = |side: Option<usize>| if lines { side.or(self.context).unwrap_or(0) } else { 0 };
        let one_is_enough = matches!(self.mode(), Mode::Name | Mode::Quiet);
        GrepOptions {
            fixed_strings: self.fixed_strings,
            ignore_case: self.ignore_case,
            word: self.word_regexp,
            whole_line: self.line_regexp,
            invert: self.invert_match,
            text: self.text,
            line_numbers: lines && (self.line_number || self.json),
            before: context(self.before_context),
            after: context(self.after_context),
            max_count: if one_is_enough { Some(self.max_count.unwrap_or(1).min(1)) } else { self.max_count },
            globs: Vec::new(),
            threads: self.threads.unwrap_or(0),
        }
    }

    fn style(&self, options: &GrepOptions) -> Style {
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
        }
    }

    /// The patterns, and the operands after them.
    fn patterns(&self) -> Result<(Vec<Vec<u8>>, &[OsString])> {
        if let ([], [], [pattern, rest @ ..]) = (&self.regexp[..], &self.file[..], &self.operands[..]) {
            return Ok((vec![pattern.as_bytes().to_vec()], rest));
        }
        let mut patterns: Vec<_> = self.regexp.iter().map(|pattern| pattern.as_bytes().to_vec()).collect();
        for path in &self.file {
            patterns.extend(read_patterns(path)?);
        }
        Ok((patterns, &self.operands))
    }
}

/// Takes a list as people save it: with CRLF, a byte-order mark, or in UTF-16.
fn read_patterns(path: &Path) -> Result<Vec<Vec<u8>>> {
    let ((file, name), mut bytes) = (common::open_input(path)?, Vec::new());
    if file.take(MAX_PATTERN_BYTES as u64 + 1).read_to_end(&mut bytes).within(&name)? > MAX_PATTERN_BYTES {
        return Err(too_many_patterns().within(name));
    }
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = units.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    let bytes = match &bytes[..] {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => bytes,
    };
    let bare = |line: &[u8]| line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(line).to_vec();
    Ok(bytes.split_inclusive(|&byte| byte == b'\n').map(bare).collect())
}

pub fn run(args: Args) -> Result<Status> {
    let (patterns, operands) = args.patterns()?;
    let [archive, globs @ ..] = operands else {
        return Err(Error::invalid("no archive is named; the call is `vfar grep PATTERN ARCHIVE [GLOB]...`"));
    };
    let options = args.options();
    let search = Search::new(&patterns, &options)?;
    let (mut wanted, mut unwanted) = (Vec::new(), Vec::new());
    for glob in &args.glob {
        match glob.as_bytes().strip_prefix(b"!") {
            Some(rest) => unwanted.push(OsString::from_vec(rest.to_vec())),
            None => wanted.push(glob),
        }
    }
    let archive = Archive::open_any(archive.as_ref())?.for_one_pass();
    let wanted =
        if wanted.is_empty() { Selection::everything() } else { Selection::anywhere_in(&archive, &wanted)? };
    let unwanted = Selection::anywhere_in(&archive, &unwanted)?;
    let named = Selection::among(&archive, globs)?;
    let choose = |path: &[u8], is_folder| {
        named.contains(path, is_folder)
            && wanted.contains(path, is_folder)
            && !unwanted.contains(path, is_folder)
    };
    let status = if args.json && !args.quiet {
        print(&search, &archive, &choose, json::Json::new(&search.matcher, args.invert_match))?
    } else {
        print(&search, &archive, &choose, text::Text::new(args.style(&options), &search.matcher))?
    };
    // A search that stopped early has not seen every path.
    if !(args.quiet && status == Status::Done) && args.max_count != Some(0) {
        common::report_unused(&named, archive.name());
    }
    Ok(status)
}

fn print(
    search: &Search,
    archive: &Archive,
    choose: &dyn Fn(&[u8], bool) -> bool,
    printer: impl Printer,
) -> Result<Status> {
    let mut output =
        Output { printer, out: Stdout::buffered()?, in_file: false, matched: false, failure: None };
    let searched =
        search.run(archive, choose, &mut output).and_then(|()| Ok(output.printer.finish(&mut output.out)?));
    searched.and(output.waiting())?;
    Ok(output.failure.unwrap_or(if output.matched { Status::Done } else { Status::NothingMatched }))
}

struct Output<P> {
    printer: P,
    out: BufWriter<Stdout>,
    in_file: bool,
    matched: bool,
    failure: Option<Status>,
}

impl<P: Printer> Output<P> {
    fn enter(&mut self, path: &Path) -> io::Result<()> {
        if std::mem::replace(&mut self.in_file, true) {
            Ok(())
        } else {
            self.printer.begin(path.as_os_str().as_bytes())
        }
    }
}

impl<P: Printer> Report for Output<P> {
    fn line(&mut self, path: &Path, line: &RawLine) -> Result<Flow> {
        self.enter(path)?;
        Ok(self.printer.line(&mut self.out, line)?)
    }

    fn binary(&mut self, path: &Path, offset: u64) -> Result<Flow> {
        self.enter(path)?;
        self.printer.binary(offset);
        Ok(Flow::Continue)
    }

    fn end(&mut self, size: u64) -> Result<()> {
        self.in_file = false;
        self.matched |= self.printer.end(&mut self.out, size)?;
        Ok(())
    }

    fn failed(&mut self, error: Error) -> Result<Flow> {
        self.out.flush()?;
        let status = common::report(&error);
        if self.failure != Some(Status::BadArchive) {
            self.failure = Some(status);
        }
        Ok(Flow::Continue)
    }

    fn waiting(&mut self) -> Result<()> {
        Ok(self.out.flush()?)
    }
}
