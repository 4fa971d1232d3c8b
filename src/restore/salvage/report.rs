//! What a run has found and done so far.

use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::error::{Error, ErrorKind, Escaped, Result};
use crate::format::frame::Place;
use crate::source::bytes::Source;
use crate::util::parallel::lock;
use crate::util::progress::{Progress, Stage};

/// What a [`Restore`](crate::Restore) did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RestoreSummary {
    /// The regular files that were extracted, checked or recovered whole.
    pub files: u64,
    /// The bytes of text gone through.
    pub bytes: u64,
    /// Whether any damage was found.
    pub damaged: bool,
    /// The files that are known to have lost bytes.
    pub damaged_files: u64,
    /// What an unfinished append has left after the archive's end. Extracting a file does not count it.
    pub unfinished_bytes: u64,
}

/// Shared by all the threads of a run.
pub struct Report<'a> {
    /// What errors call the archive.
    pub name: String,
    pub on_problem: Box<dyn Fn(&Error) + Send + Sync + 'a>,
    pub progress: Progress,
    /// The archive's source, whose disk cache is purged when damage is reported.
    pub source: Option<Arc<dyn Source>>,
    counts: Mutex<RestoreSummary>,
    /// The first of the gravest problems.
    worst: Mutex<Option<Error>>,
}

/// The end of a run that was not stopped. Its problems have all been passed to the handler.
pub struct Outcome {
    pub summary: RestoreSummary,
    pub worst: Option<Error>,
}

impl Outcome {
    pub fn strict(self) -> Result<RestoreSummary> {
        self.worst.map_or(Ok(self.summary), Err)
    }
}

impl Report<'_> {
    pub fn new(name: String) -> Self {
        Report {
            name,
            on_problem: Box::new(|problem| log::warn!("{problem}")),
            progress: Progress::default(),
            source: None,
            counts: Mutex::default(),
            worst: Mutex::default(),
        }
    }

    /// Passes on a problem that the run goes on after. It names its file already.
    pub fn problem(&self, problem: Error) {
        // The digest and the checksums of the text can fail even though every frame passed its own checksum.
        if let Some(source) = self.source.as_ref().filter(|_| problem.is_bad_archive()) {
            source.distrust(Place::default());
        }
        (self.on_problem)(&problem);
        let mut worst = lock(&self.worst);
        if worst.as_ref().is_none_or(|worst| gravity(&problem) > gravity(worst)) {
            *worst = Some(problem);
        }
    }

    /// A problem of the archive.
    pub fn damage(&self, error: Error) {
        self.problem(error.within(&self.name));
    }

    /// Damage that is worth a line only if no other explains it.
    pub fn unexplained(&self, error: Error) {
        if !self.is_damaged() {
            self.damage(error);
        }
    }

    pub fn is_damaged(&self) -> bool {
        lock(&self.worst).as_ref().is_some_and(Error::is_bad_archive)
    }

    /// Names a damaged file, what it has lost, and where the rest went if it was saved.
    pub fn file(&self, path: &[u8], loss: impl Display, saved: Option<&[u8]>) {
        self.counts().damaged_files += 1;
        let saved = saved.map_or_else(String::new, |name| format!("; the rest is in {}", Escaped(name)));
        self.damage(Error::damaged(format_args!("{loss}{saved}")).within(Escaped(path)));
    }

    pub fn counts(&self) -> MutexGuard<'_, RestoreSummary> {
        lock(&self.counts)
    }

    /// Starts a pass over the text, of `total` bytes if that is known.
    pub fn begin(&self, stage: Stage, total: Option<u64>) {
        self.counts().bytes = 0;
        self.progress.set(stage, 0, total);
    }

    pub fn advance(&self, bytes: u64) {
        let mut counts = self.counts();
        counts.bytes = counts.bytes.saturating_add(bytes);
        drop(counts);
        self.progress.advance(bytes);
    }

    pub fn outcome(&self) -> Outcome {
        let summary = RestoreSummary { damaged: self.is_damaged(), ..*self.counts() };
        Outcome { summary, worst: lock(&self.worst).clone() }
    }
}

fn gravity(problem: &Error) -> u8 {
    match problem.kind() {
        // An entry that cannot be stated was left out.
        ErrorKind::InvalidInput => 0,
        ErrorKind::NotFound => 1,
        _ if problem.is_bad_archive() => 3,
        _ => 2,
    }
}
