//! `vfar verify`: checks a whole archive for damage.

use std::path::PathBuf;

use indicatif::HumanBytes;

use super::bar::Bar;
use super::common::{Status, files, say};
use super::restoring;
use crate::error::Result;

/// Check every byte of an archive, and report what is damaged
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar verify corpus.vfa")]
pub struct Args {
    /// The archive: a file, a URL, or - for standard input
    archive: PathBuf,
    #[command(flatten)]
    flags: restoring::RestoreFlags,
}

pub fn run(args: Args) -> Result<Status> {
    let bar = Bar::new(args.flags.quiet);
    let restore = restoring::open(&args.archive, &bar)?;
    let name = restore.name().to_owned();
    let outcome = restore.threads(args.flags.threads.unwrap_or(0)).run_verify()?;
    drop(bar);
    let summary = &outcome.summary;
    restoring::note_unfinished(&name, summary);
    if !summary.damaged && !args.flags.quiet {
        let files = files(summary.files);
        let bytes = HumanBytes(summary.bytes);
        say(format_args!("{name} is intact: {files}, {bytes} of text"));
    }
    Ok(restoring::status(&outcome))
}
