//! Collects the problems, counts and progress of one extraction, verification or recovery.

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
    /// The number of regular files that were extracted, checked or recovered without loss.
    pub files: u64,
    /// The number of bytes of text that were processed.
    pub bytes: u64,
    /// Whether any damage was found.
    pub damaged: bool,
    /// The number of files that are known to have lost bytes.
    pub damaged_files: u64,
    /// The number of bytes that an unfinished append left after the archive's end. Extraction counts them
    /// only when it reads a stream.
    pub unfinished_bytes: u64,
}

/// The problems and counts of a run, which all of its threads share.
pub struct Report<'a> {
    /// The archive's name in error messages.
    pub name: String,
    pub on_problem: Box<dyn Fn(&Error) + Send + Sync + 'a>,
    pub progress: Progress,
    /// The archive's source, whose disk cache is purged when damage is reported.
    pub source: Option<Arc<dyn Source>>,
    counts: Mutex<RestoreSummary>,
    /// The first problem of the highest severity so far.
    worst: Mutex<Option<Error>>,
}

/// The result of a run that reached its end. All of its problems have already been passed to the handler.
pub struct Outcome {
    pub summary: RestoreSummary,
    pub worst: Option<Error>,
}

impl Outcome {
    /// Returns the most severe problem as an error, if there was one.
    pub fn into_result(self) -> Result<RestoreSummary> {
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

    /// Reports a problem that does not stop the run. Its message must already name the file.
    pub fn problem(&self, problem: Error) {
        // The digest and the checksums of the text can fail even though every frame passed its own checksum.
        if let Some(source) = self.source.as_ref().filter(|_| problem.is_bad_archive()) {
            source.distrust(Place::default());
        }
        (self.on_problem)(&problem);
        let mut worst = lock(&self.worst);
        if worst.as_ref().is_none_or(|worst| severity(&problem) > severity(worst)) {
            *worst = Some(problem);
        }
    }

    /// Reports a problem with the archive, and adds the archive's name to the message.
    pub fn damage(&self, error: Error) {
        self.problem(error.within(&self.name));
    }

    /// Reports damage unless other damage has been reported, of which it would probably be a consequence.
    pub fn damage_if_first(&self, error: Error) {
        if !self.is_damaged() {
            self.damage(error);
        }
    }

    pub fn is_damaged(&self) -> bool {
        lock(&self.worst).as_ref().is_some_and(Error::is_bad_archive)
    }

    /// Reports a damaged file, what it has lost, and the name under which the rest was saved, if it was.
    pub fn damaged_file(&self, path: &[u8], loss: impl Display, saved: Option<&[u8]>) {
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

/// Ranks problems, so that the most severe one determines the result.
fn severity(problem: &Error) -> u8 {
    match problem.kind() {
        // An entry was skipped because the output cannot represent it.
        ErrorKind::InvalidInput => 0,
        ErrorKind::NotFound => 1,
        _ if problem.is_bad_archive() => 3,
        _ => 2,
    }
}
