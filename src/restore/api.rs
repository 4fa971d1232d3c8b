//! The library's face of extracting, verifying and recovering.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::extract::choice::{Choice, Chosen};
use super::extract::destination::{Destination, Root};
use super::extract::staging::Staging;
use super::extract::{blocks, tar};
use super::salvage::decode::{Decoder, Tell};
use super::salvage::report::{Outcome, Report, RestoreSummary};
use super::salvage::scan::{Purpose, REACH};
use super::salvage::verify::Survey;
use super::salvage::{pipe, rebuild, recover};
use crate::error::{Error, Escaped, Result, Within, tolerate};
use crate::read::Archive;
use crate::read::frames::Frames;
use crate::read::open::{is_url, open_source};
use crate::source::bytes::Source;
use crate::source::views::PastBadSectors;
use crate::util::disk::{Identity, identity};
use crate::util::list::List;
use crate::util::parallel::lock;
use crate::util::progress::Progress;
use crate::write::output::file::Output;

enum Input<'a> {
    Source(Arc<dyn Source>),
    Pipe(Pipe<'a>),
}

/// Extracts, verifies or recovers an archive, on all cores. The archive may be damaged, or a stream.
///
/// Each of the three goes on after damage and saves or checks all the rest. A file that has lost
/// bytes is never given its own name.
///
/// ```
/// use vfar::{ErrorKind, Kind, Metadata, Restore, Writer};
/// # let directory = tempfile::tempdir()?;
/// # let (out, mended) = (directory.path().join("out"), directory.path().join("mended.vfa"));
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
    report: Report<'a>,
    /// The archive's file, which nothing that is written may replace.
    identity: Option<Identity>,
    choice: Choice,
    threads: usize,
    overwrite: bool,
}

impl<'a> Restore<'a> {
    /// For the archive in a file, which may be a named pipe.
    pub fn open(path: impl AsRef<Path>) -> Result<Restore<'a>> {
        let name = Escaped::path(path.as_ref()).to_string();
        Restore::from_file(File::open(path).within(&name)?, name)
    }

    /// Opens the archive at a URL, as [`Archive::open_url`] does. [`Restore::verify`] and [`Restore::recover`]
    /// always read the server's bytes, never those in the disk cache.
    #[cfg(feature = "http")]
    pub fn open_url(url: &str) -> Result<Restore<'a>> {
        let (source, name) = crate::source::http::open(url)?;
        Ok(Restore::from_source(source, name))
    }

    /// For an archive that is read once, from start to end. Errors call it `name`.
    pub fn from_stream(stream: impl Read + Send + 'a, name: &str) -> Restore<'a> {
        Restore::new(
            Input::Pipe(Pipe { stream: Box::new(stream), file: None, progress: Progress::default() }),
            name.to_owned(),
        )
    }

    /// For the file or URL that a user named.
    pub(crate) fn open_any(place: &Path) -> Result<Restore<'a>> {
        if !is_url(place) {
            return Restore::open(place);
        }
        let (source, name) = open_source(place)?;
        Ok(Restore::from_source(source, name))
    }

    pub(crate) fn from_source(source: Arc<dyn Source>, name: String) -> Restore<'a> {
        let mut restore = Restore::new(Input::Source(Arc::new(PastBadSectors(Arc::clone(&source)))), name);
        restore.report.source = Some(source);
        restore
    }

    pub(crate) fn from_file(mut file: File, name: String) -> Result<Restore<'a>> {
        let meta = file.metadata().within(&name)?;
        let restore = if !is_pipe(&meta) && file.stream_position().is_ok_and(|at| at == 0) {
            Restore::from_source(Arc::new(file), name)
        } else {
            let (file, progress) = (Arc::new(file), Progress::default());
            Restore::new(
                Input::Pipe(Pipe { stream: Box::new(Arc::clone(&file)), file: Some(file), progress }),
                name,
            )
        };
        Ok(Restore { identity: Some(identity(&meta)), ..restore })
    }

    fn new(input: Input<'a>, name: String) -> Restore<'a> {
        let (report, choice) = (Report::new(name), Choice::default());
        Restore { input, report, identity: None, choice, threads: 0, overwrite: false }
    }

    /// What errors call the archive.
    pub(crate) fn name(&self) -> &str {
        &self.report.name
    }

    /// Uses at most this many threads; 0, the default, stands for all cores.
    pub fn threads(self, threads: usize) -> Restore<'a> {
        Restore { threads, ..self }
    }

    /// Lets [`Restore::extract`] and [`Restore::recover`] replace existing files.
    pub fn overwrite(self, overwrite: bool) -> Restore<'a> {
        Restore { overwrite, ..self }
    }

    /// Has [`Restore::extract`] take only what matches one of these globs, or lies in a directory that
    /// does. One that is the path of an entry means just that path.
    pub fn select(mut self, globs: &[impl AsRef<OsStr>]) -> Result<Restore<'a>> {
        self.choice.globs = globs.iter().map(Into::into).collect();
        Ok(self)
    }

    /// Also takes what a list names.
    pub(crate) fn select_listed(mut self, list: Option<List>) -> Restore<'a> {
        self.choice.list = list;
        self
    }

    /// Has [`Restore::extract`] leave out what these globs match, as
    /// [`PackOptions::exclude`](crate::PackOptions::exclude) does.
    pub fn exclude(mut self, globs: &[impl AsRef<OsStr>]) -> Restore<'a> {
        self.choice.exclude = globs.iter().map(Into::into).collect();
        self
    }

    /// Has [`Restore::extract`] drop this many components from the start of each path, and leave out
    /// the entries that have no more. If two then have one path, that is a problem.
    pub fn strip_components(mut self, count: usize) -> Restore<'a> {
        self.choice.strip = count;
        self
    }

    /// Calls `handler` for each piece of damage, and each file that cannot be written. Without one,
    /// they are logged.
    pub fn on_problem(mut self, handler: impl FnMut(&Error) + Send + 'a) -> Restore<'a> {
        let handler = Mutex::new(handler);
        self.report.on_problem = Box::new(move |problem| lock(&handler)(problem));
        self
    }

    /// Lets `progress` follow the work, and cancel it. A stream then ends where it stands.
    pub fn progress(mut self, progress: &Progress) -> Restore<'a> {
        self.report.progress = progress.clone();
        if let Input::Pipe(pipe) = &mut self.input {
            pipe.progress = progress.clone();
        }
        self
    }

    /// Writes the entries and their metadata below `directory`, which is made if need be, and never
    /// outside it. If there were problems, the gravest is returned once all the rest is written.
    pub fn extract(self, directory: impl AsRef<Path>) -> Result<RestoreSummary> {
        self.run_extract(directory.as_ref())?.strict()
    }

    /// Checks every byte and every rule. If there is damage, the first is returned at the end.
    pub fn verify(self) -> Result<RestoreSummary> {
        self.run_verify()?.strict()
    }

    /// Writes all that is intact to a new, sound archive. Damage is no error here, unless it has
    /// left nothing: see [`RestoreSummary::damaged`]. `path` may not be the damaged archive.
    pub fn recover(self, path: impl AsRef<Path>) -> Result<RestoreSummary> {
        let output = Output::create(path.as_ref(), self.overwrite)?;
        Ok(self.run_recover(output)?.summary)
    }

    pub(crate) fn run_extract(self, directory: &Path) -> Result<Outcome> {
        let Restore { input, report, identity, choice, threads, overwrite } = self;
        match input {
            Input::Pipe(pipe) if choice.is_everything() => {
                let scan = pipe::start(pipe, &report)?;
                let root = Root::create(directory, overwrite, identity)?;
                let mut staging = Staging::new(&root)?;
                let survey = pipe::follow(scan, Some(&mut staging), threads, &report)?;
                if let Err(error) = tolerate(survey.check_frames()).within(&report.name)? {
                    report.unexplained(error);
                }
                let chosen = Chosen::all_of(survey.archive);
                let (mut list, records) = chosen.list()?;
                let to = Destination::prepare(&chosen.archive, &list, &records, &root, &report)?;
                staging.publish(&to, &mut list, &survey.lost).and(to.finish(chosen.has_root()))?;
                report.progress.check_cancelled()?;
            }
            input => {
                let (archive, scanned) = input.open(&report)?;
                let chosen = choice.apply(archive, &report)?;
                let (mut list, records) = chosen.list()?;
                let root = Root::create(directory, overwrite, identity)?;
                let to = Destination::prepare(&chosen.archive, &list, &records, &root, &report)?;
                let tell = match (scanned, choice.is_everything()) {
                    (true, _) => Tell::Nothing,
                    (false, false) => Tell::Lost(&report),
                    (false, true) => Tell::LostAndRestored(&report),
                };
                let written = blocks::run(&to, &mut list, &Decoder::new(&chosen.archive, tell), threads);
                written.and(to.finish(chosen.has_root()))?;
                chosen.report_unused(&report);
            }
        }
        Ok(report.outcome())
    }

    pub(crate) fn run_extract_tar(self, mut output: Output) -> Result<Outcome> {
        self.check_output(&output)?;
        let Restore { input, report, choice, .. } = self;
        let chosen = choice.apply(input.open(&report)?.0, &report)?;
        tar::write(&chosen, &mut output, &report)?;
        // Only an append needs to be told the length.
        output.commit(0)?;
        chosen.report_unused(&report);
        Ok(report.outcome())
    }

    fn check_output(&self, output: &Output) -> Result<()> {
        if let Some(identity) = self.identity {
            output.footprint.keep_off(identity, self.name())?;
        }
        if let Some(warning) = &output.warning {
            self.report.problem(Error::invalid(warning));
        }
        Ok(())
    }

    pub(crate) fn run_verify(self) -> Result<Outcome> {
        let Restore { input, report, threads, .. } = self;
        let survey = match input {
            Input::Source(source) => {
                source.bypass_cache();
                Survey::of_source(source, Purpose::Reading, threads, &report)?
            }
            Input::Pipe(pipe) => pipe::follow(pipe::start(pipe, &report)?, None, threads, &report)?,
        };
        report.progress.check_cancelled()?;
        survey.judge(&report)?;
        Ok(report.outcome())
    }

    pub(crate) fn run_recover(self, output: Output) -> Result<Outcome> {
        self.check_output(&output)?;
        let Restore { input, report, threads, .. } = self;
        let source = input.into_source(&report.name)?;
        source.bypass_cache();
        let mut survey = Survey::of_source(source.clone(), Purpose::Recovery, threads, &report)?;
        // An unfinished append is known only by its journal, which then has to be whole from the start.
        if report.counts().unfinished_bytes > 0 && !report.is_damaged() {
            let purpose = Purpose::RecoveryPast(survey.archive.len());
            drop(survey);
            survey = Survey::of_source(source, purpose, threads, &report)?;
            report.counts().unfinished_bytes = 0;
        }
        recover::run(&survey, output, &report)?;
        Ok(report.outcome())
    }

    /// The archive for listing, by a rebuilt index if its own is damaged.
    pub(crate) fn into_tree(self) -> Result<(Archive, Outcome)> {
        let Restore { input, report, .. } = self;
        let archive = match input {
            Input::Pipe(pipe) => pipe::tree(pipe::start(pipe, &report)?, &report)?,
            input => input.open(&report)?.0,
        };
        Ok((archive, report.outcome()))
    }
}

/// Whether a file of this type can be read only once.
pub(crate) fn is_pipe(meta: &std::fs::Metadata) -> bool {
    let kind = meta.file_type();
    kind.is_fifo() || kind.is_socket() || kind.is_char_device()
}

/// A stream that ends where it stands once the work is cancelled.
struct Pipe<'a> {
    stream: Box<dyn Read + Send + 'a>,
    /// The stream's file, if it is known: it then ends even while its writer is silent.
    file: Option<Arc<File>>,
    progress: Progress,
}

impl Read for Pipe<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.progress.is_cancelled() {
            let Some(file) = &self.file else { return self.stream.read(buffer) };
            let mut asked = libc::pollfd { fd: file.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the call reads and writes the one `pollfd` that it is given.
            match unsafe { libc::poll(&mut asked, 1, 200) } {
                0 => {}
                -1 if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
                _ => return self.stream.read(buffer),
            }
        }
        Ok(0)
    }
}

impl Input<'_> {
    /// See [`rebuild::open`].
    fn open(self, report: &Report) -> Result<(Archive, bool)> {
        rebuild::open(&self.into_source(&report.name)?, Purpose::Reading, report)
    }

    /// Copies a pipe to an unlinked temporary file.
    fn into_source(self, name: &str) -> Result<Arc<dyn Source>> {
        let mut pipe = match self {
            Input::Source(source) => return Ok(source),
            Input::Pipe(pipe) => pipe,
        };
        let directory = std::env::temp_dir();
        let place = format!("{name}: copying it to {}", Escaped::path(&directory));
        let mut spool = tempfile::tempfile_in(&directory)
            .map_err(|error| io::Error::from(error.kind()))
            .within(&place)?;
        // What is no archive may have no end, so its start is looked at first.
        let start = io::copy(&mut pipe.by_ref().take(REACH), &mut spool).within(&place)?;
        pipe.progress.check_cancelled()?;
        Frames::within(&spool, 0..start).header(REACH).within(name)?;
        io::copy(&mut pipe, &mut spool).within(&place)?;
        pipe.progress.check_cancelled()?;
        Ok(Arc::new(PastBadSectors(Arc::new(spool))))
    }
}

impl std::fmt::Debug for Restore<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Restore").field(&self.report.name).finish()
    }
}
