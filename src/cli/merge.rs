use std::path::PathBuf;
use std::time::Instant;

use super::common::{self, Status, say};
use super::pack::{describe, output};
use crate::error::Result;
use crate::pack::merge::merge_into;

/// Join archives into one, without recompressing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar merge -o corpus.vfa part1.vfa part2.vfa")]
pub struct Args {
    /// The archives to join; they may share folders, but no other path
    #[arg(value_name = "PART", required = true)]
    parts: Vec<PathBuf>,
    /// The archive to write, or - for standard output
    #[arg(short, long, value_name = "ARCHIVE")]
    output: PathBuf,
    /// Make one file of the pieces in consecutive parts that hold just a file of the same path
    #[arg(long)]
    join: bool,
    /// Replace an existing archive
    #[arg(short, long)]
    force: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: Args) -> Result<Status> {
    let (started, open) = (Instant::now(), |number: usize| common::open(&args.parts[number]));
    let summary = merge_into(output(&args.output, args.force)?, args.parts.len(), &open, args.join)?;
    if !args.quiet {
        say(describe("merged", &summary, false, started));
    }
    Ok(Status::Done)
}
