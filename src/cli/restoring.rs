//! What extract, verify and recover share: their input, progress, and exit status.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

use super::common::{self, Status, is_dash, say};
use crate::error::{Error, ErrorKind, Result, Within};
use crate::restore::report::Outcome;
use crate::{Restore, RestoreSummary};

/// Whether an argument names an archive that can be read only once.
pub fn is_pipe(argument: &Path) -> bool {
    is_dash(argument) || argument.metadata().is_ok_and(|meta| crate::restore::is_pipe(&meta))
}

/// The archive that an argument names, with its problems printed. A `verb` asks for a progress bar.
pub fn open(argument: &Path, verb: Option<&'static str>) -> Result<Restore<'static>> {
    let mut restore = if !is_dash(argument) {
        Restore::open_any(argument)?
    } else if io::stdin().is_terminal() {
        return Err(Error::invalid("standard input is a terminal; pipe an archive in, or name its file"));
    } else {
        let name = "standard input";
        Restore::from_file(io::stdin().as_fd().try_clone_to_owned().within(name)?.into(), name.to_owned())?
    };
    let bar = verb.map_or_else(indicatif::ProgressBar::hidden, |verb| common::progress(verb, None));
    let problem_bar = bar.clone();
    restore.report.progress = Box::new(move |done, total| match total {
        Some(_) => common::set_total(&bar, total),
        None => bar.set_position(done),
    });
    Ok(restore.on_problem(move |problem| problem_bar.suspend(|| say(problem))))
}

/// Runs an extraction so that a signal lets it tidy up before it ends the program. A second one does not wait.
pub fn extract(restore: Restore, folder: &Path) -> Result<Outcome> {
    let (interrupted, caught) = (&restore.report.interrupted, Arc::new(AtomicUsize::new(0)));
    for signal in [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !super::pack::is_ignored(signal)) {
        flag::register_conditional_default(signal, Arc::clone(interrupted))?;
        flag::register_usize(signal, Arc::clone(&caught), signal as usize)?;
        flag::register(signal, Arc::clone(interrupted))?;
    }
    let outcome = restore.run_extract(folder);
    match caught.load(Ordering::SeqCst) {
        0 => {}
        signal => signal_hook::low_level::emulate_default_handler(signal as i32)?,
    }
    outcome
}

pub fn status(outcome: &Outcome) -> Status {
    match &outcome.worst {
        None => Status::Done,
        Some(worst) if worst.is_bad_archive() => Status::BadArchive,
        Some(worst) if worst.kind() == ErrorKind::NotFound => Status::NothingMatched,
        Some(_) => Status::Failed,
    }
}

pub fn files(count: u64) -> String {
    format!("{count} file{}", if count == 1 { "" } else { "s" })
}

pub fn note_unfinished(name: &str, summary: &RestoreSummary) {
    if summary.unfinished_bytes > 0 {
        let bytes = summary.unfinished_bytes;
        say(format_args!(
            "{name}: the last {bytes} bytes are an unfinished append, and no part of the archive"
        ));
    }
}
