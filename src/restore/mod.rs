//! Going through a whole archive that may be damaged, or a pipe: extract, verify and recover.
//!
//! `frames` and `scan` read it in order; `index` checks its index, and `rebuild` makes one anew.
//! `decode` turns blocks into text, for `extract`, `verify` and `recover`; `pipe` and `stage` do so
//! for input that cannot seek. `folders`, `files` and `attributes` write the destination.

mod attributes;
mod decode;
mod extract;
mod files;
mod folders;
mod frames;
mod index;
mod pipe;
mod plan;
mod ranges;
mod rebuild;
mod recover;
pub(crate) mod report;
mod scan;
mod sources;
mod stage;
mod verify;

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use decode::Dictionaries;
use folders::{Destination, Root};
use plan::Plan;
use report::{Outcome, Report, tolerate};
use scan::{Purpose, REACH};
use sources::{Interruptible, Shared};
use stage::Stage;
use verify::Survey;

use crate::archive::select::Selection;
use crate::archive::{self, Archive};
use crate::error::{Error, ErrorKind, Escaped, Result, Within};
use crate::pack::output::Output;

/// What a [`Restore`] did.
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

enum Input<'a> {
    Source(Shared),
    Pipe(Box<dyn Read + Send + 'a>),
}

/// Extracts, verifies or recovers an archive, on all cores. The archive may be damaged, or a stream.
///
/// Each of the three goes on after damage and saves or checks all the rest. A file that has lost
/// bytes is never given its own name.
///
/// ```
/// use vfar::{ErrorKind, Kind, Metadata, Restore, Writer};
/// # let folder = tempfile::tempdir()?;
/// # let (out, mended) = (folder.path().join("out"), folder.path().join("mended.vfa"));
/// let mut bytes = Vec::new();
/// let mut writer = Writer::new(&mut bytes, &Default::default())?;
/// writer.add_file("tiger.txt", &Metadata::new(Kind::File), &b"burning bright"[..])?;
/// writer.finish()?;
///
/// let cut = &bytes[..bytes.len() - 10];
/// assert_eq!(Restore::from_stream(cut, "cut.vfa").verify().unwrap_err().kind(), ErrorKind::Truncated);
/// assert_eq!(Restore::from_stream(cut, "cut.vfa").recover(&mended)?.damaged_files, 0);
/// Restore::open(&mended)?.extract(&out)?;
/// assert_eq!(std::fs::read(out.join("tiger.txt"))?, b"burning bright");
/// # Ok::<(), vfar::Error>(())
/// ```
pub struct Restore<'a> {
    input: Input<'a>,
    pub(crate) report: Report<'a>,
    pub(crate) selection: Selection,
    threads: usize,
    overwrite: bool,
}

impl<'a> Restore<'a> {
    /// For the archive in a file, which may be a named pipe.
    pub fn open(path: impl AsRef<Path>) -> Result<Restore<'a>> {
        let name = Escaped::path(path.as_ref()).to_string();
        Restore::from_file(File::open(path).within(&name)?, name)
    }

    /// For an archive that is read once, from start to end. Errors call it `name`.
    pub fn from_stream(stream: impl Read + Send + 'a, name: &str) -> Restore<'a> {
        Restore::new(Input::Pipe(Box::new(stream)), name.to_owned())
    }

    /// For the file or URL that a user named.
    pub(crate) fn open_any(place: &Path) -> Result<Restore<'a>> {
        if !archive::is_url(place) {
            return Restore::open(place);
        }
        let (source, name) = archive::open_source(place)?;
        Ok(Restore::from_source(source, name))
    }

    pub(crate) fn from_source(source: Box<dyn archive::source::Source>, name: String) -> Restore<'a> {
        Restore::new(Input::Source(Shared::new(source)), name)
    }

    pub(crate) fn from_file(mut file: File, name: String) -> Result<Restore<'a>> {
        let seeks =
            !is_pipe(&file.metadata().within(&name)?) && file.stream_position().is_ok_and(|at| at == 0);
        if seeks {
            return Ok(Restore::new(Input::Source(Shared::new(Box::new(file))), name));
        }
        let interrupted = Arc::default();
        let mut restore =
            Restore::new(Input::Pipe(Box::new(Interruptible(file, Arc::clone(&interrupted)))), name);
        restore.report.interrupted = interrupted;
        Ok(restore)
    }

    fn new(input: Input<'a>, name: String) -> Restore<'a> {
        let selection = Selection::new(&[""; 0]).expect("there is no glob to be wrong");
        Restore { input, report: Report::new(name), selection, threads: 0, overwrite: false }
    }

    /// Uses at most this many threads; 0, the default, stands for all cores.
    pub fn threads(self, threads: usize) -> Restore<'a> {
        Restore { threads, ..self }
    }

    /// Lets [`Restore::extract`] and [`Restore::recover`] replace existing files.
    pub fn overwrite(self, overwrite: bool) -> Restore<'a> {
        Restore { overwrite, ..self }
    }

    /// Has [`Restore::extract`] take only what matches one of these globs, or lies in a folder that does.
    pub fn select(self, globs: &[impl AsRef<OsStr>]) -> Result<Restore<'a>> {
        Ok(Restore { selection: Selection::new(globs)?, ..self })
    }

    /// Calls `handler` for each piece of damage, and each file that cannot be written. Without one,
    /// they are logged.
    pub fn on_problem(mut self, handler: impl FnMut(&Error) + Send + 'a) -> Restore<'a> {
        let handler = Mutex::new(handler);
        self.report.on_problem = Box::new(move |problem| report::lock(&handler)(problem));
        self
    }

    /// Writes the entries and their metadata below `folder`, which is made if need be, and never
    /// outside it. If there were problems, the gravest is returned once all the rest is written.
    pub fn extract(self, folder: impl AsRef<Path>) -> Result<RestoreSummary> {
        self.run_extract(folder.as_ref())?.strict()
    }

    /// Checks every byte and every rule. If there is damage, the first is returned at the end.
    pub fn verify(self) -> Result<RestoreSummary> {
        self.run_verify()?.strict()
    }

    /// Writes all that is intact to a new, sound archive. Damage is no error here, unless it has
    /// left nothing: see [`RestoreSummary::damaged`].
    pub fn recover(self, path: impl AsRef<Path>) -> Result<RestoreSummary> {
        let output = Output::create(path.as_ref(), self.overwrite)?;
        Ok(self.run_recover(output)?.summary)
    }

    pub(crate) fn run_extract(self, folder: &Path) -> Result<Outcome> {
        let Restore { input, report, selection, threads, overwrite } = self;
        let everything = selection.is_everything();
        match input {
            Input::Pipe(pipe) if everything => {
                let scan = pipe::start(pipe, &report)?;
                let root = Root::create(folder)?;
                let mut stage = Stage::new(&root)?;
                let Survey { archive, found, lost, .. } =
                    pipe::follow(scan, Some(&mut stage), threads, &report)?;
                if let Err(error) =
                    tolerate(index::check_frames(&archive.store, &found)).within(&report.name)?
                {
                    report.unexplained(error);
                }
                let plan = Plan::new(&archive, &selection)?;
                let to = Destination::prepare(&archive, &plan, &root, overwrite, &report)?;
                stage.publish(&to, &plan, &lost).and(to.finish(true))?;
            }
            input => {
                let (archive, scanned) =
                    rebuild::open(&input.into_source(&report.name)?, Purpose::Reading, &report)?;
                let (plan, root) = (Plan::new(&archive, &selection)?, Root::create(folder)?);
                let to = Destination::prepare(&archive, &plan, &root, overwrite, &report)?;
                let dictionaries =
                    Dictionaries::new(&archive.store, (!scanned).then_some(&report), everything);
                extract::run(&to, &plan, &dictionaries, threads).and(to.finish(everything))?;
            }
        }
        for glob in selection.unused() {
            report.problem(
                Error::new(ErrorKind::NotFound, "nothing matches").within(Escaped(glob)).within(&report.name),
            );
        }
        Ok(report.outcome())
    }

    pub(crate) fn run_verify(self) -> Result<Outcome> {
        let Restore { input, report, threads, .. } = self;
        let survey = match input {
            Input::Source(source) => Survey::of_source(source, Purpose::Reading, threads, &report)?,
            Input::Pipe(pipe) => pipe::follow(pipe::start(pipe, &report)?, None, threads, &report)?,
        };
        survey.judge(&report)?;
        Ok(report.outcome())
    }

    pub(crate) fn run_recover(self, output: Output) -> Result<Outcome> {
        let Restore { input, report, threads, .. } = self;
        let source = input.into_source(&report.name)?;
        let mut survey = Survey::of_source(source.clone(), Purpose::Recovery, threads, &report)?;
        // An unfinished append is known only by its journal, which then has to be whole from the start.
        if report.outcome().summary.unfinished_bytes > 0 && !report.is_damaged() {
            let purpose = Purpose::RecoveryPast(survey.archive.store.len);
            drop(survey);
            survey = Survey::of_source(source, purpose, threads, &report)?;
            report.unfinished.store(0, std::sync::atomic::Ordering::Relaxed);
        }
        recover::run(&survey, output, &report)?;
        Ok(report.outcome())
    }

    /// The archive for any kind of reading, by a rebuilt index if its own is damaged. A pipe is
    /// spooled, unless only its tree is wanted.
    pub(crate) fn into_archive(self, tree_only: bool) -> Result<(Archive, Outcome)> {
        let Restore { input, report, .. } = self;
        let archive = match input {
            Input::Pipe(pipe) if tree_only => pipe::tree(pipe::start(pipe, &report)?, &report)?,
            input => rebuild::open(&input.into_source(&report.name)?, Purpose::Reading, &report)?.0,
        };
        Ok((archive, report.outcome()))
    }
}

/// Whether a file of this type can be read only once.
pub(crate) fn is_pipe(meta: &std::fs::Metadata) -> bool {
    let kind = meta.file_type();
    kind.is_fifo() || kind.is_socket() || kind.is_char_device()
}

impl Input<'_> {
    /// Copies a pipe to an unlinked temporary file.
    fn into_source(self, name: &str) -> Result<Shared> {
        let mut pipe = match self {
            Input::Source(source) => return Ok(source),
            Input::Pipe(pipe) => pipe,
        };
        let folder = std::env::temp_dir();
        let place = format!("{name}: copying it to {}", Escaped::path(&folder));
        let mut spool =
            tempfile::tempfile_in(&folder).map_err(|error| io::Error::from(error.kind())).within(&place)?;
        // What is no archive may have no end, so its start is looked at first.
        io::copy(&mut pipe.by_ref().take(REACH), &mut spool).and_then(|_| spool.rewind()).within(&place)?;
        frames::Frames::new(&spool, 0).header(REACH).within(name)?;
        spool.seek(io::SeekFrom::End(0)).and_then(|_| io::copy(&mut pipe, &mut spool)).within(&place)?;
        Ok(Shared::new(Box::new(spool)))
    }
}

impl std::fmt::Debug for Restore<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Restore").field(&self.report.name).finish()
    }
}
