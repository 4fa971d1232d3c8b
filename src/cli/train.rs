//! `vfar train`: writes a dictionary, which is an archive without entries.

use std::path::PathBuf;
use std::time::Instant;

use indicatif::HumanBytes;

use super::bar::Bar;
use super::common::{Status, say};
use super::writing::{self, PackFlags};
use crate::Writer;
use crate::error::{Error, Result};

/// Train a dictionary that several runs of `vfar pack --dict` can share
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  vfar train -o corpus.dict corpus && vfar pack --dict corpus.dict -o part1.vfa corpus/1"
)]
pub struct Args {
    /// Files and directories to sample, or - for the start of standard input
    #[arg(value_name = "INPUT", required_unless_present = "files_from")]
    inputs: Vec<PathBuf>,
    /// The dictionary to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Replace an existing file
    #[arg(short, long)]
    force: bool,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    flags: PackFlags,
}

pub fn run(args: Args) -> Result<Status> {
    let started = Instant::now();
    let bar = Bar::new(args.quiet);
    let options = args.flags.options(&bar)?;
    let (paths, stdin) = args.flags.gather(args.inputs, &[])?;
    if stdin && !paths.is_empty() {
        return Err(Error::invalid("train on either standard input or files, not both"));
    }
    let mut writer = Writer::to(writing::archive_output(&args.output, args.force)?, &options)?;
    writer.on_warning(bar.printer());
    writer.on_notice(bar.printer());
    args.flags.announce(&[], stdin, &mut writer)?;
    if stdin {
        writer.train_on_stream(std::io::stdin().lock(), "standard input")?;
    } else {
        writer.train(&args.flags.directory, &paths)?;
    }
    let summary = writer.finish()?;
    drop(bar);
    if !args.quiet {
        let size = HumanBytes(summary.archive_bytes);
        let seconds = started.elapsed().as_secs_f64();
        say(format_args!("trained a dictionary of {size} in {seconds:.2} s"));
    }
    Ok(writing::status(&summary))
}
