//! What a run has found and done so far, and the words for it.

use std::fmt::{self, Display};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::RestoreSummary;
use super::ranges::Ranges;
use crate::error::{Error, Escaped, Result};
use crate::format::record::Extent;

/// The longest name that common file systems take.
const MAX_FILE_NAME: usize = 255;

/// A panic in another thread ends the run anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Hears of the bytes done so far and, once it is known, of their total.
pub type Progress<'a> = Box<dyn Fn(u64, Option<u64>) + Send + Sync + 'a>;

/// Shared by all the threads of a run.
pub struct Report<'a> {
    /// What errors call the archive.
    pub name: String,
    pub on_problem: Box<dyn Fn(&Error) + Send + Sync + 'a>,
    pub progress: Progress<'a>,
    /// Set to end an extraction early, with no temporary files left.
    pub interrupted: Arc<AtomicBool>,
    pub files: AtomicU64,
    pub unfinished: AtomicU64,
    bytes: AtomicU64,
    damaged_files: AtomicU64,
    /// The first damage, or else the first other problem.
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
        let (files, unfinished, bytes, damaged_files, worst) = Default::default();
        Report {
            name,
            on_problem: Box::new(|problem| log::warn!("{problem}")),
            progress: Box::new(|_, _| {}),
            interrupted: Arc::default(),
            files,
            unfinished,
            bytes,
            damaged_files,
            worst,
        }
    }

    /// Passes on a problem that the run goes on after. It names its file already.
    pub fn problem(&self, problem: Error) {
        (self.on_problem)(&problem);
        let mut worst = lock(&self.worst);
        if worst.as_ref().is_none_or(|worst| problem.is_bad_archive() && !worst.is_bad_archive()) {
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
        self.damaged_files.fetch_add(1, Relaxed);
        let saved = saved.map_or_else(String::new, |name| format!("; the rest is in {}", Escaped(name)));
        self.damage(Error::damaged(format_args!("{loss}{saved}")).within(Escaped(path)));
    }

    pub fn go_on(&self) -> Result<()> {
        if self.interrupted.load(Relaxed) { Err(std::io::Error::other("interrupted").into()) } else { Ok(()) }
    }

    pub fn expect(&self, total: u64) {
        self.bytes.store(0, Relaxed);
        (self.progress)(0, Some(total));
    }

    pub fn advance(&self, bytes: u64) {
        (self.progress)(self.bytes.fetch_add(bytes, Relaxed).saturating_add(bytes), None);
    }

    pub fn outcome(&self) -> Outcome {
        let summary = RestoreSummary {
            files: self.files.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            damaged_files: self.damaged_files.load(Relaxed),
            damaged: self.is_damaged(),
            unfinished_bytes: self.unfinished.load(Relaxed),
        };
        Outcome { summary, worst: lock(&self.worst).clone() }
    }
}

/// Tells damage, which a run goes on after, from an error that must stop it.
pub fn tolerate<T>(result: Result<T>) -> Result<Result<T>> {
    use crate::error::ErrorKind::{Damaged, NotAnArchive, Truncated};
    match result {
        Err(error) if !matches!(error.kind(), Damaged | Truncated | NotAnArchive) => Err(error),
        other => Ok(other),
    }
}

/// What one file has lost.
pub struct Loss {
    len: u64,
    /// Offsets in the file; never none.
    ranges: Vec<Range<u64>>,
}

impl Loss {
    /// `None` if the extent has none of the `lost` text.
    pub fn of(extent: Extent, lost: &Ranges) -> Option<Loss> {
        let ranges = lost.within(extent.start..extent.end());
        let ranges: Vec<_> = ranges.map(|part| part.start - extent.start..part.end - extent.start).collect();
        (!ranges.is_empty()).then_some(Loss { len: extent.len, ranges })
    }

    /// The length to save: up to the last intact byte.
    pub fn kept(&self) -> u64 {
        self.ranges.last().filter(|last| last.end == self.len).map_or(self.len, |last| last.start)
    }

    /// The word for what is saved: a true start of the file, or one with zeros in it.
    pub fn mark(&self) -> &'static str {
        if self.ranges[0].start == self.kept() { "partial" } else { "damaged" }
    }
}

impl Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (i, range) in self.ranges.iter().enumerate() {
            write!(f, "{} {}-{}", if i == 0 { "bytes" } else { "," }, range.start, range.end - 1)?;
        }
        write!(f, " of {} are lost", self.len)
    }
}

/// `NAME.MARK`, or `NAME.2.MARK` and so on: the first that is not taken. A long name is cut to fit.
pub fn marked(name: &[u8], mark: &str, mut taken: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let candidates = (1u64..).map(|number| {
        let suffix = if number == 1 { format!(".{mark}") } else { format!(".{number}.{mark}") };
        let room = MAX_FILE_NAME - suffix.len();
        let len = str::from_utf8(name).map_or(name.len().min(room), |name| name.floor_char_boundary(room));
        [&name[..len], suffix.as_bytes()].concat()
    });
    candidates.into_iter().find(|name| !taken(name)).expect("the numbers do not end")
}

/// The same for a path.
pub fn marked_path(path: &[u8], mark: &str, mut taken: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let (folder, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
    [folder, &marked(name, mark, |name| taken(&[folder, name].concat()))].concat()
}
