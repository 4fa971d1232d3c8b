//! Helpers that `extract`, `verify` and `recover` share: their flags, opening the archive, and the exit
//! status.

use std::io::{self, IsTerminal};
use std::path::Path;

use super::bar::Bar;
use super::common::{Status, is_dash, open_input, refuse_unknown_scheme, say};
use crate::error::{Error, ErrorKind, Result};
use crate::restore::salvage::report::Outcome;
use crate::{Restore, RestoreSummary};

/// The flags that `extract`, `verify` and `recover` have in common.
#[derive(clap::Args)]
pub struct RestoreFlags {
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    pub threads: Option<usize>,
    /// Print only warnings and errors
    #[arg(short, long)]
    pub quiet: bool,
}

/// Whether an argument names standard input or a pipe, which may be readable only once.
pub fn is_pipe(argument: &Path) -> bool {
    is_dash(argument) || argument.metadata().is_ok_and(|meta| crate::restore::api::is_pipe(&meta))
}

/// Opens the archive that an argument names, and connects its progress and its warnings to `bar`.
pub fn open(argument: &Path, bar: &Bar) -> Result<Restore<'static>> {
    let restore = if !is_dash(argument) {
        refuse_unknown_scheme(argument)?;
        Restore::open_any(argument)?
    } else if io::stdin().is_terminal() {
        return Err(Error::invalid("standard input is a terminal; pipe an archive in, or name its file"));
    } else {
        let (file, name) = open_input(argument)?;
        Restore::from_file(file, name)?
    };
    Ok(restore.progress(&bar.progress).on_problem(bar.printer()))
}

/// Returns the exit status for the most serious problem of a run.
pub fn status(outcome: &Outcome) -> Status {
    match &outcome.worst {
        None => Status::Done,
        Some(worst) if worst.is_bad_archive() => Status::BadArchive,
        Some(worst) if worst.kind() == ErrorKind::NotFound => Status::NothingMatched,
        Some(worst) if worst.kind() == ErrorKind::InvalidInput => Status::Incomplete,
        Some(_) => Status::Failed,
    }
}

/// Prints a notice if the file ends with the remains of an interrupted append.
pub fn note_unfinished(name: &str, summary: &RestoreSummary) {
    if summary.unfinished_bytes > 0 {
        let bytes = summary.unfinished_bytes;
        say(format_args!(
            "{name}: the last {bytes} bytes are an unfinished append, and are not part of the archive"
        ));
    }
}
