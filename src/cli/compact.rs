//! `vfar compact`: rewrites an archive to reclaim the space of removed and replaced files.

use std::path::PathBuf;
use std::time::Instant;

use super::bar::Bar;
use super::common::{Status, say};
use super::writing::{self, ResourceFlags};
use crate::PackOptions;
use crate::error::Result;
use crate::write::compact::compact_through;
use crate::write::output::file::Output;

/// Rewrite an archive to reclaim the space of removed and replaced files
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar compact corpus.vfa")]
pub struct Args {
    /// The compression level, from 1 (fastest) to 9 (smallest), for the blocks that are recompressed
    #[arg(short, long, value_name = "N", default_value_t = PackOptions::default().level)]
    level: u32,
    #[command(flatten)]
    resources: ResourceFlags,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    /// The archive, which the result replaces
    archive: PathBuf,
}

pub fn run(args: Args) -> Result<Status> {
    writing::refuse_dash(&args.archive)?;
    let started = Instant::now();
    let bar = Bar::new(args.quiet);
    let options = PackOptions { level: args.level, ..args.resources.options(&bar) };
    let summary = compact_through(
        &args.archive,
        &options,
        |path| writing::remove_on_signal(Output::create_unlocked(path, true)?),
        bar.printer(),
    )?;
    drop(bar);
    if !args.quiet {
        say(writing::describe("compacted", &summary, started));
    }
    Ok(writing::status(&summary))
}
