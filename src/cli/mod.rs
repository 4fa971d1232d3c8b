//! The command line: one file a subcommand, each of which parses, calls the library and prints.

mod cat;
mod common;
mod info;
mod ls;
mod merge;
mod pack;
mod train;

use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::Result;
use common::Status;

/// A small, fast, searchable archive format for large text corpora
#[derive(Parser)]
#[command(name = "vfar", version, propagate_version = false, max_term_width = 100, after_help = AFTER_HELP)]
struct Cli {
    /// Show the log; repeat for more (RUST_LOG also works)
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Example:
  vfar pack -o corpus.vfa -C corpus . && vfar mount corpus.vfa /mnt/corpus

Exit status:
  0 done; 1 nothing matched; 2 wrong call, or an I/O error; 3 damaged, truncated or too new an archive;
  4 finished, but some inputs were skipped or changed while being read";

#[derive(Subcommand)]
enum Command {
    Pack(pack::Args),
    Ls(ls::Args),
    Cat(cat::Args),
    Info(info::Args),
    Train(train::Args),
    Merge(merge::Args),
}

impl Command {
    fn run(self) -> Result<Status> {
        match self {
            Command::Pack(args) => pack::run(args),
            Command::Ls(args) => ls::run(args),
            Command::Cat(args) => cat::run(args),
            Command::Info(args) => info::run(args),
            Command::Train(args) => train::run(args),
            Command::Merge(args) => merge::run(args),
        }
    }
}

/// Runs the `vfar` program with the process's arguments.
pub fn run_cli() -> ExitCode {
    let cli = Cli::parse();
    common::start_log(cli.verbose);
    let status = match cli.command.run() {
        Ok(status) => status,
        // Whoever read the output has seen enough.
        Err(error) if error.io_kind() == Some(io::ErrorKind::BrokenPipe) => Status::Done,
        Err(error) => common::report(&error),
    };
    ExitCode::from(status as u8)
}
