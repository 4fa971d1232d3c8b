//! `vfar recover`: writes a new archive from the intact parts of a damaged one.

use std::path::PathBuf;

use super::bar::Bar;
use super::common::{Status, files, say};
use super::{restoring, writing};
use crate::error::Result;

/// Copy everything that is intact in a damaged or unfinished archive to a new archive
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar recover damaged.vfa -o recovered.vfa\n\n\
    The exit status is 3 if the old archive was damaged, even though the new one is intact. \
    It is 2 if the new archive could not be written.")]
pub struct Args {
    /// The damaged archive: a file, a URL, or - for standard input
    archive: PathBuf,
    /// The archive to write, or - for standard output
    #[arg(short, long, value_name = "ARCHIVE")]
    output: PathBuf,
    /// Replace an existing archive
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    flags: restoring::RestoreFlags,
}

pub fn run(args: Args) -> Result<Status> {
    let bar = Bar::new(args.flags.quiet);
    let restore = restoring::open(&args.archive, &bar)?;
    let output = writing::archive_output(&args.output, args.force)?;
    let name = restore.name().to_owned();
    let written = output.name.clone();
    let outcome = restore.threads(args.flags.threads.unwrap_or(0)).run_recover(output)?;
    drop(bar);
    let summary = &outcome.summary;
    restoring::note_unfinished(&name, summary);
    if summary.damaged || !args.flags.quiet {
        let whole = files(summary.files);
        let damaged = summary.damaged_files;
        say(format_args!(
            "wrote the recovered archive to {written}: {whole} complete, {damaged} with lost bytes"
        ));
    }
    Ok(restoring::status(&outcome))
}
