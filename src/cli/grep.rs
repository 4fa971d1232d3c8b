//! `vfar grep`: reads the patterns, searches each archive, and prints the results and warnings.

mod args;
mod choice;
mod json;
mod list;
mod output;
mod printer;
mod text;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::allocator;
use super::common::{self, Status, Stdout, say};
use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::read::Archive;
use crate::read::select::Selection;
use crate::search::files::{self, Files};
use crate::search::grep::escapes;
use crate::search::grep::warnings::FieldWarnings;
use crate::search::{Report, Search};
pub use args::Args;
use list::PatternFile;
use output::Output;
use printer::Printer;
use text::Mode;

/// For the hint about JSON escapes, this many files are checked, and this many bytes of each.
const HINT_FILES: usize = 16;
const HINT_BYTES: usize = 256 << 10;

pub fn run(args: Args) -> Result<Status> {
    if args.filters.type_list {
        return args.filters.list_types(&mut Stdout::buffered()?).map(|()| Status::Done);
    }
    let lists = args.file.iter().map(|path| PatternFile::read(path)).collect::<Result<Vec<_>>>()?;
    for warning in lists.iter().filter_map(PatternFile::warning) {
        say(warning);
    }
    let (given, operands) = match (&args.regexp[..], &lists[..]) {
        ([], []) => args.operands.split_at(1),
        (given, _) => (given, &args.operands[..]),
    };
    if operands.is_empty() {
        return Err(Error::invalid(
            "no archive was given; the usage is `vfar grep PATTERN ARCHIVE [GLOB]...`",
        ));
    }
    let archives = if args.archives { operands } else { &operands[..1] };
    if args.file.iter().any(|path| common::is_dash(path)) && archives.iter().any(|archive| archive == "-") {
        return Err(Error::invalid("standard input cannot supply both the patterns and the archive"));
    }
    let given = given.iter().map(|pattern| pattern.as_bytes());
    let patterns: Vec<&[u8]> = given.chain(lists.iter().flat_map(PatternFile::patterns)).collect();
    let options = args.options();
    let mut search = Search::new(&patterns, &options)?;
    search.prepare_heap = Some(allocator::prepare_heap);
    let may_be_escaped =
        options.fields.is_empty() && !options.invert && !patterns.iter().all(|pattern| pattern.is_ascii());
    drop(patterns);
    drop(lists);
    let call = Invocation { args: &args, search: &search, may_be_escaped };
    if args.prints_json() {
        call.run(operands, Output::new(json::JsonPrinter::new(&search.pattern, args.style(&options)))?)
    } else {
        call.run(operands, Output::new(text::TextPrinter::new(&search.pattern, args.style(&options)))?)
    }
}

/// One run of the command.
struct Invocation<'a> {
    args: &'a Args,
    search: &'a Search,
    /// Whether a pattern has non-ASCII characters, which JSON may store as escapes.
    may_be_escaped: bool,
}

impl Invocation<'_> {
    fn run(&self, operands: &[OsString], mut output: Output<impl Printer>) -> Result<Status> {
        let (places, globs) = operands.split_at(if self.args.archives { operands.len() } else { 1 });
        let mut hint = None;
        let mut warnings = FieldWarnings::new(self.search);
        for (number, place) in places.iter().enumerate() {
            let archive = match common::open_archive(place.as_ref()) {
                Err(error) if self.args.archives => {
                    output.report(&error)?;
                    continue;
                }
                opened => opened?.with_bulk_limits(),
            };
            if self.args.archives {
                output.prefix = format!("{}/", archive.name()).into_bytes();
            }
            let named = Selection::among(&archive, globs)?;
            let searched = self.search.run(&archive, self.files(&archive, &named)?, &mut output);
            let flushed = output.waiting();
            let outcome = searched?;
            flushed?;
            let is_answered = self.args.mode() == Mode::Quiet && output.matched;
            if is_answered && number + 1 < places.len() {
                warnings.ignore_missing_fields();
            }
            warnings.add(&archive, outcome, || self.files(&archive, &named))?;
            if is_answered {
                break;
            }
            if !self.search.reads_nothing() {
                for unused in named.unused_globs(archive.name()) {
                    say(unused);
                }
            }
            if self.may_be_escaped && !output.matched && hint.is_none() {
                hint = escape_hint(&archive, self.files(&archive, &named)?);
            }
        }
        for note in warnings.finish().into_iter().chain(hint.filter(|_| !output.matched)) {
            say(note);
        }
        output.finish()
    }

    fn files<'a>(&self, archive: &'a Archive, named: &'a Selection) -> Result<Files<'a>> {
        let choice = self.args.filters.choice(archive)?;
        let is_named = |path: &Path| named.names().any(|name| name == path.as_os_str().as_bytes());
        let files = files::chosen(archive, named);
        Ok(Box::new(files.filter(move |found| {
            found.as_ref().ok().is_none_or(|(path, _)| choice.includes(path, || is_named(path)))
        })))
    }
}

/// Returns a hint to use `--field`, if one of the first files is JSON with escaped non-ASCII characters.
fn escape_hint(archive: &Archive, files: Files) -> Option<Error> {
    let is_likely = |path: &Path| memchr::memmem::find(path.as_os_str().as_bytes(), b"json").is_some();
    let likely =
        files.flatten().enumerate().filter(|(number, (path, _))| *number < HINT_FILES / 2 || is_likely(path));
    let mut start = vec![0; HINT_BYTES];
    let (_, (path, _)) = likely.take(HINT_FILES).find(|(_, (_, file))| {
        archive.read_at(file, &mut start, 0).is_ok_and(|len| escapes::has_escaped_non_ascii(&start[..len]))
    })?;
    let cause =
        "this JSON stores non-ASCII characters as \\u escapes; --field NAME searches the decoded text";
    Some(Error::new(ErrorKind::NotFound, cause).within(Escaped::path(&path)).within(archive.name()))
}
