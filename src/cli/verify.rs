use std::path::PathBuf;

use indicatif::HumanBytes;

use super::common::{Status, say};
use super::restoring;
use crate::error::Result;

/// Check every byte of an archive, and name what is damaged
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar verify corpus.vfa")]
pub struct Args {
    /// The archive, or - for standard input
    archive: PathBuf,
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Print nothing but warnings and errors
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: Args) -> Result<Status> {
    let restore = restoring::open(&args.archive, (!args.quiet).then_some("verifying"))?;
    let name = restore.report.name.clone();
    let outcome = restore.threads(args.threads.unwrap_or(0)).run_verify()?;
    let summary = &outcome.summary;
    restoring::note_unfinished(&name, summary);
    if !summary.damaged && !args.quiet {
        let (files, bytes) = (restoring::files(summary.files), HumanBytes(summary.bytes));
        say(format_args!("{name} is sound: {files}, {bytes} of text"));
    }
    Ok(restoring::status(&outcome))
}
