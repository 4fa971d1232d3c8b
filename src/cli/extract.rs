//! `vfar extract`: writes an archive's entries to a directory or to a tar.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use super::bar::Bar;
use super::common::{self, Status, is_dash};
use super::{restoring, signals, writing};
use crate::error::{Error, Result};
use crate::write::url;

/// Extract an archive's files; if it is damaged, extract everything that is intact
#[derive(clap::Args)]
#[command(
    visible_alias = "unpack",
    after_help = "Examples:\n  vfar extract corpus.vfa -C corpus\n  producer | vfar extract - -C corpus"
)]
pub struct Args {
    /// The archive: a file, a URL, or - for standard input
    archive: PathBuf,
    /// Extract only the entries that match, and everything in the directories that match
    #[arg(value_name = "GLOB")]
    globs: Vec<OsString>,
    /// Also extract the paths or globs that this file lists, one per line; - is standard input
    #[arg(short = 'T', long, value_name = "LIST")]
    files_from: Option<PathBuf>,
    /// The paths in the list end in NUL, as in the output of `vfar ls -0`
    #[arg(short = '0', long, requires = "files_from")]
    null: bool,
    /// Leave out paths that match at any depth, or only at the top if GLOB starts with ./; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,
    /// Drop this many directories from the start of each path
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    strip_components: usize,
    /// Extract into this directory, which is created if necessary
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".", hide_default_value = true)]
    directory: PathBuf,
    /// Write this tar instead of files, or - for standard output
    #[arg(long, value_name = "TAR", conflicts_with = "directory")]
    tar: Option<PathBuf>,
    /// Replace existing files
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    flags: restoring::RestoreFlags,
}

pub fn run(args: Args) -> Result<Status> {
    if is_dash(&args.archive) && args.files_from.as_deref().is_some_and(is_dash) {
        return Err(Error::invalid("standard input can be read only once"));
    }
    url::refuse_output(&args.directory)?;
    let list = args.files_from.map(|list| common::read_list(&list, args.null)).transpose()?;
    let bar = Bar::new(args.flags.quiet);
    let restore = restoring::open(&args.archive, &bar)?.select(&args.globs)?.select_listed(list);
    let restore = restore.exclude(&args.exclude).strip_components(args.strip_components);
    let restore = restore.threads(args.flags.threads.unwrap_or(0)).overwrite(args.force);
    if let Some(tar) = &args.tar {
        return Ok(restoring::status(&restore.run_extract_tar(writing::output(tar, args.force)?)?));
    }
    // The first signal cancels the extraction, which removes its unfinished files before the program ends. A
    // second signal ends the program at once.
    let caught = Arc::new(OnceLock::new());
    let progress = bar.progress.clone();
    let first = Arc::clone(&caught);
    signals::handle(signals::catch()?, move |signal| match first.set(signal) {
        Ok(()) => progress.cancel(),
        Err(_) => signals::terminate_with(signal),
    })?;
    let outcome = restore.run_extract(&args.directory);
    drop(bar);
    if let Some(&signal) = caught.get() {
        signals::terminate_with(signal);
    }
    Ok(restoring::status(&outcome?))
}
