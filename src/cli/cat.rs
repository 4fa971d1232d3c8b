//! `vfar cat`: prints files, or parts of them.

use std::cell::OnceCell;
use std::io::Write;
use std::iter;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::allocator;
use super::common::{self, Status, Stdout, size};
use crate::Archive;
use crate::error::{Error, ErrorKind, Escaped, Result, Within};
use crate::format::record::Extent;
use crate::read::cursor::Cursor;
use crate::read::entry::Entry;
use crate::read::reorder::Reorderer;
use crate::read::select::Selection;
use crate::search::files::{self, Files};
use crate::search::text::Bom;
use crate::util::progress::Progress;

/// The most bytes in one write.
const BUFFER_LEN: u64 = 1 << 20;

/// Print files, a range of their bytes or lines, or a block
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  vfar cat corpus.vfa books/ulysses.txt --offset 1M --length 4k\n  vfar cat corpus.vfa train.jsonl --lines 1000:1009"
)]
pub struct Args {
    /// The archive
    archive: PathBuf,
    /// The files to print. A glob prints the files that it matches, in name order
    #[arg(value_name = "PATH", required_unless_present = "block")]
    paths: Vec<PathBuf>,
    /// Start at this byte, counting from 0
    #[arg(long, value_name = "N", value_parser = size)]
    offset: Option<u64>,
    /// Print at most this many bytes
    #[arg(long, value_name = "N", value_parser = size)]
    length: Option<u64>,
    /// Print these lines, counting from 1, both included; FIRST: runs to the end, and :LAST from the start
    #[arg(long, value_name = "FIRST:LAST", value_parser = lines, conflicts_with_all = ["offset", "length"])]
    lines: Option<(u64, Option<u64>)>,
    /// Print the text of this block, counting from 0
    #[arg(long, value_name = "N", conflicts_with_all = ["paths", "lines"])]
    block: Option<u64>,
}

fn lines(text: &str) -> Result<(u64, Option<u64>), String> {
    let number = |text: &str| match text.trim() {
        "" => Ok(None),
        text => {
            text.parse().ok().filter(|&line| line > 0).map(Some).ok_or("lines are numbers that count from 1")
        }
    };
    let (first, last) = text.split_once(':').unwrap_or((text, text));
    match (number(first)?.unwrap_or(1), number(last)?) {
        (first, Some(last)) if last < first => Err("the last line comes before the first".to_owned()),
        range => Ok(range),
    }
}

pub fn run(args: Args) -> Result<Status> {
    let _heap = allocator::prepare_heap();
    let archive = &common::open_archive(&args.archive)?.with_bulk_limits();
    let mut printer = Printer { archive, cursor: Cursor::default(), buffer: Vec::new(), out: Stdout::new()? };
    if let Some(number) = args.block {
        let head = archive.locate_block(number)?.row.head;
        printer.print(part_of(head.start, args.byte_range(head.len)))?.within(archive.name())?;
    }
    // A glob is compiled only if it is needed, and then once for both lists of the files.
    let globs: Vec<_> = args.paths.iter().map(|_| OnceCell::new()).collect();
    let requests = || {
        let files = args.paths.iter().zip(&globs).flat_map(|(path, glob)| files_named(archive, path, glob));
        (0..).zip(
            files.map(|found| found.and_then(|(path, file)| Ok((args.wanted(archive, &path, &file)?, file)))),
        )
    };
    let upcoming = requests().map_while(|(position, request)| Some((position, request.ok()?.0)));
    let progress = Progress::default();
    let mut reorderer = Reorderer::new(archive, Box::new(upcoming), &progress);
    for (position, request) in requests() {
        let (wanted, file) = request?;
        match reorderer.take(position, wanted, &mut printer.buffer)? {
            Some(_) => printer.out.write_all(&printer.buffer)?,
            None => printer.print(wanted)?.map_err(|error| archive.name_in_error(&file, error))?,
        }
    }
    Ok(Status::Done)
}

impl Args {
    /// The range that `--offset` and `--length` choose of `len` bytes.
    fn byte_range(&self, len: u64) -> Range<u64> {
        let start = self.offset.unwrap_or(0).min(len);
        start..start + self.length.unwrap_or(len).min(len - start)
    }

    /// The part of the archive's text that is to be printed for a file.
    fn wanted(&self, archive: &Archive, path: &Path, file: &Entry) -> Result<Extent> {
        let range = match self.lines {
            Some(lines) => line_range(archive, path, lines)?,
            None => self.byte_range(file.size()),
        };
        Ok(part_of(file.node().extent.start, range))
    }
}

fn part_of(start: u64, range: Range<u64>) -> Extent {
    Extent { start: start + range.start, len: range.end - range.start }
}

/// The file that `argument` names. If there is none, the files that match it as a glob, which is kept in
/// `glob`.
fn files_named<'a>(
    archive: &'a Archive,
    argument: &Path,
    glob: &'a OnceCell<Result<Selection>>,
) -> Files<'a> {
    let only = |found: Result<Entry>| -> Files {
        Box::new(iter::once(found.map(|file| (argument.to_owned(), file))))
    };
    let not_found = match archive.regular_file(argument) {
        Err(error) if error.kind() == ErrorKind::NotFound => error,
        found => return only(found),
    };
    let mut matches = match glob.get_or_init(|| Selection::among(archive, &[argument])) {
        Ok(selection) if selection.as_names().is_none() => files::chosen(archive, selection).peekable(),
        Ok(_) => return only(Err(not_found)),
        Err(error) => return only(Err(error.clone())),
    };
    if matches.peek().is_none() {
        let error = Error::new(ErrorKind::NotFound, "no file has this name or matches it as a glob");
        return only(Err(error.within(Escaped::path(argument)).within(archive.name())));
    }
    Box::new(matches)
}

fn line_range(archive: &Archive, path: &Path, (first, last): (u64, Option<u64>)) -> Result<Range<u64>> {
    let lines = archive.lines(path)?;
    let file = archive.regular_file(path)?;
    let start = common::read_file_start(archive, &file);
    if Bom::of(&start) == Bom::Utf16 {
        let cause = "it is UTF-16, where a newline byte may be half of any character; `vfar grep -n ''` prints its lines";
        return Err(archive.name_in_error(&file, Error::invalid(cause)));
    }
    let furthest = last.unwrap_or(if first == 1 { 0 } else { first });
    if furthest > lines.len() {
        let why = common::line_ending_hint(&start).map(|why| format!("; {why}")).unwrap_or_default();
        let cause = format_args!("line {furthest} is past the end: the file has {} lines{why}", lines.len());
        return Err(archive.name_in_error(&file, Error::invalid(cause)));
    }
    lines.byte_range(first - 1..last.unwrap_or(lines.len()))
}

struct Printer<'a> {
    archive: &'a Archive,
    cursor: Cursor,
    buffer: Vec<u8>,
    out: Stdout,
}

impl Printer<'_> {
    /// Prints a part of the archive's text, as far as the first damage. The outer error is the output's, and
    /// the inner one is the archive's.
    fn print(&mut self, part: Extent) -> Result<Result<()>> {
        let Range { start: mut at, end } = part.range();
        self.cursor.plan(at..end);
        while at < end {
            let wanted = (end - at).min(BUFFER_LEN) as usize;
            self.buffer.resize(self.buffer.len().max(wanted), 0);
            match self.cursor.read_some(self.archive, at, &mut self.buffer[..wanted]) {
                Ok(len) => {
                    self.out.write_all(&self.buffer[..len])?;
                    at += len as u64;
                }
                Err(error) => return Ok(Err(error)),
            }
        }
        Ok(Ok(()))
    }
}
