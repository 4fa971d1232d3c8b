use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::common::{self, Status, Stdout, size};
use crate::Archive;
use crate::codec::bits::huge;
use crate::error::{Error, Result, Within};
use crate::read::reader::Reader;
use crate::search::text::Bom;

const PIECE: u64 = 1 << 20;

/// Print a file, a range of its bytes or lines, or a block
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  vfar cat corpus.vfa books/ulysses.txt --offset 1M --length 4k\n  vfar cat corpus.vfa train.jsonl --lines 1000:1009"
)]
pub struct Args {
    /// The archive
    archive: PathBuf,
    /// The files to print
    #[arg(value_name = "PATH", required_unless_present = "block")]
    paths: Vec<PathBuf>,
    /// Start at this byte, counting from 0
    #[arg(long, value_name = "N", value_parser = size)]
    offset: Option<u64>,
    /// Print at most this many bytes
    #[arg(long, value_name = "N", value_parser = size)]
    length: Option<u64>,
    /// Print these lines, counting from 1, both included; FIRST: and :LAST run to an end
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
    let _heap = huge::prepare_heap();
    let archive = Archive::open_any(&args.archive)?.for_one_pass();
    let mut out = Stdout::new()?;
    let chosen = |len: u64| {
        let start = args.offset.unwrap_or(0).min(len);
        start..start + args.length.unwrap_or(len).min(len - start)
    };
    if let Some(number) = args.block {
        let head = archive.locate_block(number)?.row.head;
        copy(&archive, head.start, chosen(head.len), &mut out)?.within(archive.name())?;
    }
    for path in &args.paths {
        let entry = archive.regular_file(path)?;
        let range = match args.lines {
            Some(lines) => line_range(&archive, path, lines)?,
            None => chosen(entry.size()),
        };
        copy(&archive, entry.node().extent.start, range, &mut out)?
            .map_err(|error| archive.blame(&entry, error))?;
    }
    Ok(Status::Done)
}

fn line_range(archive: &Archive, path: &Path, (first, last): (u64, Option<u64>)) -> Result<Range<u64>> {
    let (lines, file) = (archive.lines(path)?, archive.regular_file(path)?);
    let start = common::start_of(archive, &file);
    if Bom::of(&start) == Bom::Utf16 {
        let cause = "it is UTF-16, where a newline byte may be half of any character; `vfar grep -n ''` prints its lines";
        return Err(archive.blame(&file, Error::invalid(cause)));
    }
    let furthest = last.unwrap_or(if first == 1 { 0 } else { first });
    if furthest > lines.len() {
        let why = common::hidden_lines(&start).map(|why| format!("; {why}")).unwrap_or_default();
        let cause = format_args!("line {furthest} is past the end: the file has {} lines{why}", lines.len());
        return Err(archive.blame(&file, Error::invalid(cause)));
    }
    lines.byte_range(first - 1..last.unwrap_or(lines.len()))
}

/// Prints `range` of the text from `base` on, block by block, so that all before any damage comes
/// out. The outer error is the output's and the inner one the archive's.
fn copy(archive: &Archive, base: u64, range: Range<u64>, out: &mut Stdout) -> Result<Result<()>> {
    let (mut reader, mut buffer, mut at) = (Reader::default(), Vec::new(), base + range.start);
    // The source sees for itself that a longer range is read in order.
    if range.end - range.start <= PIECE {
        archive.prefetch_text(std::iter::once(at..base + range.end));
    }
    while at < base + range.end {
        let read = archive.block_at(at).and_then(|located| {
            buffer.resize((located.row.head.end().min(base + range.end) - at).min(PIECE) as usize, 0);
            reader.read_in(archive, &located, at - located.row.head.start, &mut buffer)
        });
        if read.is_err() {
            return Ok(read);
        }
        out.write_all(&buffer)?;
        at += buffer.len() as u64;
    }
    Ok(Ok(()))
}
