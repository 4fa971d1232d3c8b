//! What extract, verify and recover share: options, input and exit status.

use std::io::{self, IsTerminal};
use std::path::Path;

use super::bar::Bar;
use super::common::{Status, is_dash, open_input, refuse_unknown_scheme, say};
use crate::error::{Error, ErrorKind, Result};
use crate::restore::salvage::report::Outcome;
use crate::{Restore, RestoreSummary};

/// The options that all three have.
#[derive(clap::Args)]
pub struct RestoreFlags {
    /// How many threads to use [default: all cores]
    #[arg(short = 'j', long, value_name = "N")]
    pub threads: Option<usize>,
    /// Print nothing but warnings and errors
    #[arg(short, long)]
    pub quiet: bool,
}

/// Whether an argument names an archive that can be read only once.
pub fn is_pipe(argument: &Path) -> bool {
    is_dash(argument) || argument.metadata().is_ok_and(|meta| crate::restore::api::is_pipe(&meta))
}

/// The archive that an argument names, with its progress and problems shown.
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

pub fn status(outcome: &Outcome) -> Status {
    match &outcome.worst {
        None => Status::Done,
        Some(worst) if worst.is_bad_archive() => Status::BadArchive,
        Some(worst) if worst.kind() == ErrorKind::NotFound => Status::NothingMatched,
        Some(worst) if worst.kind() == ErrorKind::InvalidInput => Status::Incomplete,
        Some(_) => Status::Failed,
    }
}

pub fn note_unfinished(name: &str, summary: &RestoreSummary) {
    if summary.unfinished_bytes > 0 {
        let bytes = summary.unfinished_bytes;
        say(format_args!(
            "{name}: the last {bytes} bytes are an unfinished append, and no part of the archive"
        ));
    }
}
