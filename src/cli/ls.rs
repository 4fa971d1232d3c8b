//! `vfar ls`: lists an archive's entries as paths, in a long format or as JSON.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use indicatif::HumanBytes;
use serde_json::json;

use super::bar::Bar;
use super::common::{self, Status, Stdout, write_name};
use super::restoring;
use crate::error::Result;
use crate::read::select::Selection;
use crate::{Archive, Entry, Kind, Timestamp};

/// List an archive's entries
#[derive(clap::Args)]
#[command(alias = "list", disable_help_flag = true, after_help = "Example:\n  vfar ls -l corpus.vfa '*.txt'")]
pub struct Args {
    /// Also show modes, owners, sizes and times (UTC)
    #[arg(short, long)]
    long: bool,
    /// With -l, show sizes in KiB, MiB and so on
    #[arg(short, long)]
    human_readable: bool,
    /// Print a JSON array with an object for each entry
    #[arg(long)]
    json: bool,
    /// End each path with NUL instead of a newline
    #[arg(short = '0', long, conflicts_with_all = ["long", "json"])]
    null: bool,
    /// Accepted from habit: the listing is always complete, recursive and one path a line
    #[arg(short = 'a', short_aliases = ['A', 'R', '1'], hide = true, action = clap::ArgAction::Count)]
    _all: u8,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
    /// The archive: a file, a URL, or - for standard input
    archive: PathBuf,
    /// List only the entries that match, and everything in the directories that match
    #[arg(value_name = "GLOB")]
    globs: Vec<OsString>,
}

/// Turns a bare `vfar ls -h` into a request for help. With an archive, `-h` has the meaning that it has for
/// `ls`.
pub fn expand_bare_help(args: &mut [OsString]) {
    if let [_, command, flag] = args
        && command == "ls"
        && flag == "-h"
    {
        *flag = "--help".into();
    }
}

pub fn run(args: Args) -> Result<Status> {
    if !restoring::is_pipe(&args.archive) {
        return list(&common::open_archive(&args.archive)?, &args);
    }
    let (archive, outcome) = restoring::open(&args.archive, &Bar::new(true))?.into_tree()?;
    let status = list(&archive, &args)?;
    Ok(if outcome.summary.damaged { Status::BadArchive } else { status })
}

fn list(archive: &Archive, args: &Args) -> Result<Status> {
    let selection = Selection::among(archive, &args.globs)?;
    let mut out = Stdout::buffered()?;
    let mut status = Status::Done;
    let mut listed = false;
    for found in archive.walk() {
        let (path, entry) = match found {
            Ok(found) => found,
            Err(error) if error.is_bad_archive() => {
                status = common::report(&error);
                continue;
            }
            Err(error) => return Err(error),
        };
        let path = path.as_os_str().as_bytes();
        if !selection.contains(path, entry.kind() == Kind::Directory) {
            continue;
        }
        if args.json {
            write!(out, "{}\n{}", if listed { "," } else { "[" }, to_json(path, &entry))?;
        } else if args.long {
            write_long(&mut out, path, &entry, args.human_readable)?;
        } else {
            write_name(&mut out, path)?;
            out.write_all(if args.null { b"\0" } else { b"\n" })?;
        }
        listed = true;
    }
    if args.json {
        writeln!(out, "{}]", if listed { "\n" } else { "[" })?;
    }
    out.flush()?;
    let unused = status == Status::Done && common::report_unused(&selection, archive.name());
    Ok(if unused { Status::NothingMatched } else { status })
}

/// Returns the letter that `ls -l` shows for a kind of entry, and its name in the JSON output.
fn kind_names(kind: Kind) -> (char, &'static str) {
    match kind {
        Kind::File => ('-', "file"),
        Kind::Directory => ('d', "directory"),
        Kind::Symlink => ('l', "symlink"),
        Kind::Fifo => ('p', "fifo"),
        Kind::CharDevice => ('c', "char_device"),
        Kind::BlockDevice => ('b', "block_device"),
        Kind::Socket => ('s', "socket"),
    }
}

fn to_json(path: &[u8], entry: &Entry) -> serde_json::Value {
    let meta = entry.metadata();
    let mut object = json!({
        "type": kind_names(meta.kind).1, "size": entry.size(), "mode": meta.mode, "uid": meta.uid, "gid": meta.gid,
        "mtime": meta.mtime.seconds, "mtime_nanos": meta.mtime.nanos, "inode": entry.inode(), "links": entry.links(),
    });
    if meta.kind == Kind::File {
        object["hash"] = entry.hash().map(|hash| common::hex(&hash)).into();
    }
    for (key, bytes) in [("path", path), ("target", &meta.target)] {
        if !bytes.is_empty() {
            object[key] = String::from_utf8_lossy(bytes).into();
        }
        if str::from_utf8(bytes).is_err() {
            object[format!("{key}_bytes")] = bytes.into();
        }
    }
    object
}

/// Writes one line of the long format.
fn write_long(out: &mut impl Write, path: &[u8], entry: &Entry, human_readable: bool) -> io::Result<()> {
    let meta = entry.metadata();
    let mut mode = String::from(kind_names(meta.kind).0);
    for (shift, special, letters) in
        [(6, 0o4000, ['S', 's']), (3, 0o2000, ['S', 's']), (0, 0o1000, ['T', 't'])]
    {
        let bit = |mask: u32| usize::from(meta.mode >> shift & mask != 0);
        let last = if meta.mode & special == 0 { ['-', 'x'] } else { letters };
        mode.extend([['-', 'r'][bit(4)], ['-', 'w'][bit(2)], last[bit(1)]]);
    }
    let size = match meta.kind {
        Kind::CharDevice | Kind::BlockDevice => format!("{},{}", meta.device.0, meta.device.1),
        _ if human_readable => HumanBytes(entry.size()).to_string().replace(' ', ""),
        _ => entry.size().to_string(),
    };
    write!(
        out,
        "{mode} {:>2} {:>5} {:>5} {size:>12} {} ",
        entry.links(),
        meta.uid,
        meta.gid,
        utc(meta.mtime)
    )?;
    write_name(out, path)?;
    if meta.kind == Kind::Symlink {
        out.write_all(b" -> ")?;
        write_name(out, &meta.target)?;
    }
    out.write_all(b"\n")
}

/// Formats a time in UTC. A time outside the years -9999 to 9999 is shown as `@SECONDS`.
fn utc(time: Timestamp) -> String {
    jiff::Timestamp::from_second(time.seconds).map_or_else(
        |_| format!("@{:<18}", time.seconds),
        |time| time.strftime("%Y-%m-%d %H:%M:%S").to_string(),
    )
}
