//! `vfar merge`: combines several archives into one.

use std::path::PathBuf;
use std::time::Instant;

use super::bar::Bar;
use super::common::{Status, say, seekable_archive};
use super::writing;
use crate::error::Result;
use crate::write::merge::{MergeOptions, merge_into};

/// Combine archives into one, without recompressing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar merge -o corpus.vfa part1.vfa part2.vfa")]
pub struct Args {
    /// The archives to combine; they may have directories in common, but no other path
    #[arg(value_name = "PART", required = true)]
    parts: Vec<PathBuf>,
    /// The archive to write, or - for standard output
    #[arg(short, long, value_name = "ARCHIVE")]
    output: PathBuf,
    /// Concatenate the files of consecutive parts that each hold only one file, of the same path
    #[arg(long)]
    join: bool,
    /// Replace an existing archive
    #[arg(short, long)]
    force: bool,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: Args) -> Result<Status> {
    let started = Instant::now();
    let bar = Bar::new(args.quiet);
    let options = MergeOptions { join: args.join, overwrite: args.force, progress: bar.progress.clone() };
    let parts = args.parts.iter().map(|part| seekable_archive(part)).collect::<Result<Vec<_>>>()?;
    let summary = merge_into(writing::archive_output(&args.output, args.force)?, &parts, &options)?;
    drop(bar);
    if !args.quiet {
        say(writing::describe("merged", &summary, started));
    }
    Ok(writing::status(&summary))
}
