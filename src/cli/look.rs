//! `vfar look`: prints the lines of a sorted file that have a given key.

use std::ffi::OsString;
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::common::{self, Status, Stdout};
use crate::error::{Error, Result};
use crate::read::cursor::Cursor;
use crate::search::look::lookup::LookEvent;
use crate::search::look::order::KeyQuery;
use crate::search::text::{Bom, TextReader, Unreadable};

/// A line is buffered up to this length, so that it can be dropped if its end is damaged. Longer lines are
/// printed as they are read.
const MAX_BUFFERED_LINE: usize = 16 << 20;

/// Print the lines of a sorted file that start with a key, or lie in a range
#[derive(clap::Args)]
#[command(
    after_help = "The look-up is a binary search if all but the first and last 16 lines are in the order of `LC_ALL=C sort`.\n\nExamples:\n  vfar look corpus.vfa words.txt zyg\n  vfar look corpus.vfa words.txt apple --to apply\n  vfar look --separator , corpus.vfa stock.csv pear"
)]
pub struct Args {
    /// The archive: a file, a URL, or - if standard input is redirected from a file
    archive: PathBuf,
    /// The sorted file
    path: PathBuf,
    /// What the lines start with, or the start of the range
    key: OsString,
    /// The end of the range, which is included
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<OsString>,
    /// The byte that ends a line's key, such as , or \t; keys are then compared whole
    #[arg(long, value_name = "C", value_parser = separator)]
    separator: Option<u8>,
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        br"\t" => Ok(b'\t'),
        br"\0" => Ok(0),
        &[byte] if byte != b'\n' => Ok(byte),
        _ => Err("expected one ASCII character"),
    }
}

pub fn run(args: Args) -> Result<Status> {
    let archive = common::open_archive(&args.archive)?;
    let file = archive.regular_file(&args.path)?;
    let mut failure = None;
    let mut matched = false;
    let to = args.to.as_deref().map(OsStrExt::as_bytes);
    let query = KeyQuery { key: args.key.as_bytes(), to, separator: args.separator };
    let mut cursor = Cursor::default();
    let mut out = Stdout::buffered()?;
    let mut text = TextReader::new(&archive, &mut cursor);
    let looked = archive.look_in(&file, &query, &mut |event| match event {
        LookEvent::FullScan(cause) => {
            let status = common::report(&cause);
            failure = failure.or(cause.is_bad_archive().then_some(status));
            Ok(())
        }
        LookEvent::Lines(lines) => {
            matched = true;
            print(&mut text, file.node().extent.part(lines).range(), &mut out, |error| {
                let error = archive.name_in_error(&file, error);
                if !error.is_bad_archive() {
                    return Err(error);
                }
                failure = Some(common::report(&error));
                Ok(())
            })
        }
    });
    out.flush()?;
    looked?;
    let start = common::read_file_start(&archive, &file);
    let quoted = || if matched { None } else { quoted_keys(&start, query.key) };
    if let Some(hint) = common::line_ending_hint(&start).or_else(quoted) {
        common::say(archive.name_in_error(&file, Error::invalid(hint)));
    }
    Ok(failure.unwrap_or(if matched { Status::Done } else { Status::NothingMatched }))
}

fn quoted_keys(start: &[u8], key: &[u8]) -> Option<&'static str> {
    let is_quoted = start[Bom::of(start).skipped() as usize..].starts_with(b"\"");
    (is_quoted && !key.starts_with(b"\""))
        .then_some("it starts with a quote; if its keys are quoted, include the quote in the key")
}

/// Prints the lines in the range `rest` of the text, except those that touch damage.
fn print(
    text: &mut TextReader,
    mut rest: Range<u64>,
    out: &mut impl Write,
    mut failed: impl FnMut(Error) -> Result<()>,
) -> Result<()> {
    let mut buffer = Vec::new();
    // The text that comes next is the rest of a damaged line.
    let mut in_damaged_line = false;
    // Part of the current line has been printed.
    let mut in_printed_line = false;
    while !rest.is_empty() {
        if let Err(Unreadable { range, error }) = text.append_some(&mut rest, &mut buffer) {
            failed(error)?;
            buffer.clear();
            rest.start = range.end;
            in_damaged_line = true;
        } else if in_damaged_line {
            let newline = memchr::memchr(b'\n', &buffer);
            buffer.drain(..newline.map_or(buffer.len(), |newline| newline + usize::from(!in_printed_line)));
            in_damaged_line = newline.is_none();
        }
        let whole = memchr::memrchr(b'\n', &buffer).map_or(0, |newline| newline + 1);
        let ready = if rest.is_empty() || buffer.len() > MAX_BUFFERED_LINE { buffer.len() } else { whole };
        if ready > 0 {
            out.write_all(&buffer[..ready])?;
            in_printed_line = ready > whole;
            buffer.drain(..ready);
        }
    }
    Ok(out.write_all(if in_printed_line { b"\n" } else { b"" })?)
}
