use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use super::bar::Bar;
use super::common::Status;
use super::{restoring, signals, writing};
use crate::error::Result;

/// Extract an archive's files, or all that is intact of them
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  vfar extract corpus.vfa -C corpus\n  producer | vfar extract - -C corpus"
)]
pub struct Args {
    /// The archive, or - for standard input
    archive: PathBuf,
    /// Extract only what matches, and what lies in folders that match
    #[arg(value_name = "GLOB")]
    globs: Vec<OsString>,
    /// Extract into this folder, which is made if need be
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".", hide_default_value = true)]
    directory: PathBuf,
    /// Write a tar in place of files, or - for standard output
    #[arg(long, value_name = "TAR", conflicts_with = "directory")]
    tar: Option<PathBuf>,
    /// Replace existing files
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    running: restoring::Running,
}

pub fn run(args: Args) -> Result<Status> {
    let bar = Bar::new(args.running.quiet);
    let restore = restoring::open(&args.archive, &bar)?.select(&args.globs)?;
    let restore = restore.threads(args.running.threads.unwrap_or(0)).overwrite(args.force);
    if let Some(tar) = &args.tar {
        return Ok(restoring::status(&restore.run_extract_tar(writing::output(tar, args.force)?)?));
    }
    // A signal lets the extraction tidy up before it ends the program. A second one does not wait.
    let (caught, progress) = (Arc::new(OnceLock::new()), bar.progress.clone());
    let first = Arc::clone(&caught);
    signals::handle(signals::catch()?, move |signal| match first.set(signal) {
        Ok(()) => progress.cancel(),
        Err(_) => signals::die_of(signal),
    })?;
    let outcome = restore.run_extract(&args.directory);
    drop(bar);
    if let Some(&signal) = caught.get() {
        signals::die_of(signal);
    }
    Ok(restoring::status(&outcome?))
}
