//! `vfar index`: adds a search index to an archive in place.

use std::path::PathBuf;
use std::time::Instant;

use indicatif::HumanBytes;

use super::bar::Bar;
use super::common::{Status, say};
use super::writing::{self, ResourceFlags};
use crate::error::Result;
use crate::write::search_index::add::index_through;

/// Add a search index to an archive, or repair the one that it has
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar index corpus.vfa")]
pub struct Args {
    #[command(flatten)]
    resources: ResourceFlags,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    /// The archive to change in place
    archive: PathBuf,
}

pub fn run(args: Args) -> Result<Status> {
    writing::refuse_dash(&args.archive)?;
    let started = Instant::now();
    let bar = Bar::new(args.quiet);
    let summary = index_through(&args.archive, &args.resources.options(&bar), bar.printer())?;
    drop(bar);
    if !args.quiet {
        let size = HumanBytes(summary.archive_bytes);
        let seconds = started.elapsed().as_secs_f64();
        say(format_args!("the search index is complete after {seconds:.2} s; the archive is now {size}"));
    }
    Ok(writing::status(&summary))
}
