use std::ffi::OsString;
use std::path::PathBuf;

use super::common::Status;
use super::restoring;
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
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: Args) -> Result<Status> {
    if let Some(tar) = &args.tar {
        return super::extract_tar::run(&args.archive, &args.globs, tar, args.force, args.quiet);
    }
    let restore = restoring::open(&args.archive, (!args.quiet).then_some("extracting"))?;
    let restore = restore.select(&args.globs)?.threads(args.threads.unwrap_or(0)).overwrite(args.force);
    Ok(restoring::status(&restoring::extract(restore, &args.directory)?))
}
