//! The `vfar` program. Each subcommand has a file of its own, which defines its arguments, calls the library
//! and prints the result.

mod allocator;
mod bar;
mod cat;
mod common;
mod compact;
mod completions;
#[cfg(feature = "mount")]
mod daemon;
mod extract;
mod grep;
mod index;
mod info;
mod logging;
mod look;
mod ls;
mod man;
mod merge;
#[cfg(feature = "mount")]
mod mount;
mod pack;
mod recover;
mod remove;
mod restoring;
mod signals;
mod train;
#[cfg(feature = "mount")]
mod umount;
mod verify;
mod writing;

use std::io;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::error::Result;
use common::Status;

/// A small, fast, searchable archive format for large text corpora
#[derive(Parser)]
#[command(name = "vfar", version, propagate_version = false, max_term_width = 100, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Example:
  vfar pack -o corpus.vfa -C corpus . && vfar mount corpus.vfa /mnt/corpus

Exit status:
  0  Success
  1  Nothing matched
  2  A usage error or an I/O error
  3  The archive is damaged or truncated, or needs a newer vfar
  4  Finished with warnings: an input was left out, or was not stored as expected";

#[derive(Subcommand)]
enum Command {
    Pack(pack::Args),
    Ls(ls::Args),
    Cat(cat::Args),
    Extract(extract::Args),
    Grep(Box<grep::Args>),
    Look(look::Args),
    Info(info::Args),
    Verify(verify::Args),
    Recover(recover::Args),
    Train(train::Args),
    Merge(merge::Args),
    Remove(remove::Args),
    Compact(compact::Args),
    Index(index::Args),
    #[cfg(feature = "mount")]
    Mount(mount::Args),
    #[cfg(feature = "mount")]
    Umount(umount::Args),
    Man(man::Args),
    Completions(completions::Args),
}

impl Command {
    /// Whether the command's output is useless unless it is complete, which makes a closed pipe an error.
    fn writes_an_archive(&self) -> bool {
        use Command::{Extract, Merge, Pack, Recover, Train};
        matches!(self, Pack(_) | Train(_) | Merge(_) | Recover(_) | Extract(_))
    }

    fn run(self) -> Result<Status> {
        match self {
            Command::Pack(args) => pack::run(args),
            Command::Ls(args) => ls::run(args),
            Command::Cat(args) => cat::run(args),
            Command::Extract(args) => extract::run(args),
            Command::Grep(args) => grep::run(*args),
            Command::Look(args) => look::run(args),
            Command::Info(args) => info::run(args),
            Command::Verify(args) => verify::run(args),
            Command::Recover(args) => recover::run(args),
            Command::Train(args) => train::run(args),
            Command::Merge(args) => merge::run(args),
            Command::Remove(args) => remove::run(args),
            Command::Compact(args) => compact::run(args),
            Command::Index(args) => index::run(args),
            #[cfg(feature = "mount")]
            Command::Mount(args) => mount::run(args),
            #[cfg(feature = "mount")]
            Command::Umount(args) => umount::run(args),
            Command::Man(args) => man::run(args, definition()),
            Command::Completions(args) => completions::run(args, definition()),
        }
    }
}

/// Builds the definition of the command line that parsing, help, manual pages and completions all use.
fn definition() -> clap::Command {
    let verbose = clap::Arg::new("log").short('v').long("verbose").action(clap::ArgAction::Count);
    let verbose = verbose.help("Show log messages; repeat for more detail (RUST_LOG also works)");
    // The flag may also follow a subcommand, unless that subcommand has its own `-v`, as grep does.
    Cli::command().arg(&verbose).mut_subcommands(|command| {
        let taken = command.get_arguments().any(|arg| arg.get_short() == Some('v'));
        if taken { command } else { command.arg(&verbose) }
    })
}

/// Words that other archivers use, with the vfar command that does the job.
const SYNONYMS: [(&str, &[&str]); 5] = [
    ("extract", &["x", "unzip", "untar", "unarchive", "decompress", "uncompress", "restore"]),
    ("pack", &["c", "create", "compress", "zip", "archive"]),
    ("pack --append", &["a", "add", "append", "update"]),
    ("verify", &["test", "check"]),
    ("remove", &["delete", "del"]),
];

/// Replaces the suggestion for an unknown command if it is a synonym. clap goes by spelling alone, and would
/// answer `uncompress` with `compact`.
fn suggest_command(mut error: clap::Error) -> clap::Error {
    if let Some(ContextValue::String(typed)) = error.get(ContextKind::InvalidSubcommand)
        && let Some((command, _)) = SYNONYMS.iter().find(|(_, words)| words.contains(&typed.as_str()))
    {
        error.insert(ContextKind::SuggestedSubcommand, ContextValue::String((*command).into()));
    }
    error
}

/// Runs the `vfar` program with the process's arguments.
pub fn run_cli() -> ExitCode {
    let definition = definition();
    let mut args: Vec<_> = std::env::args_os().collect();
    ls::expand_bare_help(&mut args);
    #[cfg(feature = "mount")]
    let args = mount::from_helper_call(args, |word| definition.find_subcommand(word).is_some());
    let matches = definition.try_get_matches_from(args).unwrap_or_else(|error| suggest_command(error).exit());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let after = matches.subcommand().and_then(|(_, matches)| matches.try_get_one("log").ok()?.copied());
    logging::start(matches.get_count("log").saturating_add(after.unwrap_or(0)));
    let may_stop_early = !cli.command.writes_an_archive();
    let status = match cli.command.run() {
        Ok(status) => status,
        // The reader of the output, such as `head`, has closed it on purpose.
        Err(error) if may_stop_early && error.io_kind() == Some(io::ErrorKind::BrokenPipe) => Status::Done,
        Err(error) => common::report(&error),
    };
    ExitCode::from(status as u8)
}
