use std::path::PathBuf;

use super::common::{Status, say};
use super::restoring::{self, files};
use crate::error::Result;

/// Save all that is intact of a damaged or unfinished archive as a sound one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar recover damaged.vfa -o mended.vfa\n\n\
    The status is 3 if the archive was damaged, though the new one is sound, and 2 if that could not be written.")]
pub struct Args {
    /// The archive, or - for standard input
    archive: PathBuf,
    /// The archive to write, or - for standard output
    #[arg(short, long, value_name = "ARCHIVE")]
    output: PathBuf,
    /// Replace an existing archive
    #[arg(short, long)]
    force: bool,
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Print nothing but warnings and errors
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: Args) -> Result<Status> {
    let restore = restoring::open(&args.archive, (!args.quiet).then_some("recovering"))?;
    let output = super::pack::output(&args.output, args.force)?;
    let (name, written) = (restore.report.name.clone(), output.name.clone());
    let outcome = restore.threads(args.threads.unwrap_or(0)).run_recover(output)?;
    let summary = &outcome.summary;
    restoring::note_unfinished(&name, summary);
    if summary.damaged || !args.quiet {
        let (whole, damaged) = (files(summary.files), summary.damaged_files);
        say(format_args!("wrote a sound archive to {written}: {whole} whole, {damaged} with losses"));
    }
    Ok(restoring::status(&outcome))
}
