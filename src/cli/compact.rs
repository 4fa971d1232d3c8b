use std::path::PathBuf;
use std::time::Instant;

use super::bar::Bar;
use super::common::{Status, say, size};
use super::writing;
use crate::PackOptions;
use crate::error::Result;
use crate::pack::compact::compact_through;

/// Rewrite an archive without what was removed or replaced
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar compact corpus.vfa")]
pub struct Args {
    /// From 1 (fastest) to 9 (smallest), for the blocks that are coded again
    #[arg(short, long, value_name = "N", default_value_t = PackOptions::default().level)]
    level: u32,
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<usize>,
    /// Keep within this much memory [default: 768M]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// Print nothing but warnings and errors
    #[arg(short, long)]
    quiet: bool,
    /// The archive, which the result takes the place of
    archive: PathBuf,
}

pub fn run(args: Args) -> Result<Status> {
    writing::refuse_stream(&args.archive)?;
    let (started, bar) = (Instant::now(), Bar::new(args.quiet));
    let (level, threads, progress) = (args.level, args.threads.unwrap_or(0), bar.progress.clone());
    let options = PackOptions { level, threads, memory: args.memory, progress, ..PackOptions::default() };
    let summary =
        compact_through(&args.archive, &options, |path| writing::output(path, true), bar.printer())?;
    drop(bar);
    if !args.quiet {
        say(writing::describe("kept", &summary, false, started));
    }
    Ok(writing::status(&summary))
}
