//! The public interface for extracting, verifying and recovering an archive.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::extract::destination::{Destination, DestinationRoot};
use super::extract::selection::{SelectedEntries, SelectionOptions};
use super::extract::staging::Staging;
use super::extract::{blocks, tar};
use super::salvage::decode::{DictionaryReporting, SalvageDecoder};
use super::salvage::report::{Outcome, Report, RestoreSummary};
use super::salvage::scan::{FRAME_SEARCH_LIMIT, Purpose};
use super::salvage::verify::CheckedArchive;
use super::salvage::{pipe, rebuild, recover};
use crate::error::{Error, Escaped, Result, Within, tolerate};
use crate::read::Archive;
use crate::read::frames::Frames;
use crate::read::open::{is_url, open_source};
use crate::source::bytes::Source;
use crate::source::views::BadSectorsAsZeros;
use crate::util::disk::{Identity, identity};
use crate::util::list::List;
use crate::util::parallel::lock;
use crate::util::progress::Progress;
use crate::write::output::file::Output;

/// How often a pipe that delivers no data is checked for cancellation.
const CANCEL_POLL_MILLISECONDS: i32 = 200;

enum Input<'a> {
    Source(Arc<dyn Source>),
    Pipe(CancellableStream<'a>),
}

/// Extracts, verifies or recovers an archive, on all cores. The archive may be damaged, or a stream.
///
/// All three operations continue after damage, and save or check everything else. A file that has lost bytes
/// is never written under its original name.
///
/// ```
/// use vfar::{ErrorKind, Kind, Metadata, Restore, Writer};
/// # let directory = tempfile::tempdir()?;
/// # let out = directory.path().join("out");
/// # let mended = directory.path().join("mended.vfa");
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
    /// The device and inode of the archive's file, so that no output can replace it.
    identity: Option<Identity>,
    options: SelectionOptions,
    threads: usize,
    overwrite: bool,
}

impl<'a> Restore<'a> {
    /// Opens the archive in a file, which may be a named pipe.
    pub fn open(path: impl AsRef<Path>) -> Result<Restore<'a>> {
        let name = Escaped::path(path.as_ref()).to_string();
        Restore::from_file(File::open(path).within(&name)?, name)
    }

    /// Opens the archive at a URL, as [`Archive::open_url`] does. [`Restore::verify`] and
    /// [`Restore::recover`] always read the server's bytes, never those in the disk cache.
    #[cfg(feature = "http")]
    pub fn open_url(url: &str) -> Result<Restore<'a>> {
        let (source, name) = crate::source::http::open(url)?;
        Ok(Restore::from_source(source, name))
    }

    /// Reads an archive from a stream, once and from start to end. Error messages call it `name`.
    pub fn from_stream(stream: impl Read + Send + 'a, name: &str) -> Restore<'a> {
        Restore::new(
            Input::Pipe(CancellableStream {
                stream: Box::new(stream),
                file: None,
                progress: Progress::default(),
            }),
            name.to_owned(),
        )
    }

    /// Opens a file or a URL, as named on the command line.
    pub(crate) fn open_any(place: &Path) -> Result<Restore<'a>> {
        if !is_url(place) {
            return Restore::open(place);
        }
        let (source, name) = open_source(place)?;
        Ok(Restore::from_source(source, name))
    }

    pub(crate) fn from_source(source: Arc<dyn Source>, name: String) -> Restore<'a> {
        let mut restore = Restore::new(Input::Source(Arc::new(BadSectorsAsZeros(Arc::clone(&source)))), name);
        restore.report.source = Some(source);
        restore
    }

    /// Reads an open file by offset if possible, and otherwise as a stream from its current position.
    pub(crate) fn from_file(mut file: File, name: String) -> Result<Restore<'a>> {
        let meta = file.metadata().within(&name)?;
        let restore = if !is_pipe(&meta) && file.stream_position().is_ok_and(|at| at == 0) {
            Restore::from_source(Arc::new(file), name)
        } else {
            let file = Arc::new(file);
            let progress = Progress::default();
            Restore::new(
                Input::Pipe(CancellableStream {
                    stream: Box::new(Arc::clone(&file)),
                    file: Some(file),
                    progress,
                }),
                name,
            )
        };
        Ok(Restore { identity: Some(identity(&meta)), ..restore })
    }

    fn new(input: Input<'a>, name: String) -> Restore<'a> {
        let report = Report::new(name);
        let options = SelectionOptions::default();
        Restore { input, report, identity: None, options, threads: 0, overwrite: false }
    }

    /// The archive's name in error messages.
    pub(crate) fn name(&self) -> &str {
        &self.report.name
    }

    /// Uses at most this many threads. The default, 0, means one for each core.
    pub fn threads(self, threads: usize) -> Restore<'a> {
        Restore { threads, ..self }
    }

    /// Lets [`Restore::extract`] and [`Restore::recover`] replace existing files.
    pub fn overwrite(self, overwrite: bool) -> Restore<'a> {
        Restore { overwrite, ..self }
    }

    /// Makes [`Restore::extract`] write only the entries that match one of these globs, or that are in a
    /// directory that matches. A glob that is the exact path of an entry selects only that path.
    pub fn select(mut self, globs: &[impl AsRef<OsStr>]) -> Result<Restore<'a>> {
        self.options.globs = globs.iter().map(Into::into).collect();
        Ok(self)
    }

    /// Also selects the paths and globs in a list.
    pub(crate) fn select_listed(mut self, list: Option<List>) -> Restore<'a> {
        self.options.list = list;
        self
    }

    /// Makes [`Restore::extract`] skip the entries that match these globs, by the same rules as
    /// [`PackOptions::exclude`](crate::PackOptions::exclude).
    pub fn exclude(mut self, globs: &[impl AsRef<OsStr>]) -> Restore<'a> {
        self.options.exclude = globs.iter().map(Into::into).collect();
        self
    }

    /// Makes [`Restore::extract`] remove this many components from the start of each path, and skip entries
    /// whose path then becomes empty. If two entries end up with the same path, the second is reported as a
    /// problem.
    pub fn strip_components(mut self, count: usize) -> Restore<'a> {
        self.options.strip = count;
        self
    }

    /// Calls `handler` for each damaged part of the archive, and for each file that cannot be written. By
    /// default, these problems are logged as warnings.
    pub fn on_problem(mut self, handler: impl FnMut(&Error) + Send + 'a) -> Restore<'a> {
        let handler = Mutex::new(handler);
        self.report.on_problem = Box::new(move |problem| lock(&handler)(problem));
        self
    }

    /// Reports progress to `progress`, which can also cancel the work. A cancelled stream is treated as if it
    /// had been truncated at that point.
    pub fn progress(mut self, progress: &Progress) -> Restore<'a> {
        self.report.progress = progress.clone();
        if let Input::Pipe(pipe) = &mut self.input {
            pipe.progress = progress.clone();
        }
        self
    }

    /// Writes the entries and their metadata below `directory`, which is created if necessary. Nothing is
    /// written outside it. If there were problems, the most severe one is returned after everything else has
    /// been written.
    pub fn extract(self, directory: impl AsRef<Path>) -> Result<RestoreSummary> {
        self.run_extract(directory.as_ref())?.into_result()
    }

    /// Checks every byte of the archive and every rule of the format. If there is damage, the first error is
    /// returned after the whole archive has been checked.
    pub fn verify(self) -> Result<RestoreSummary> {
        self.run_verify()?.into_result()
    }

    /// Writes everything that is intact to a new, valid archive at `path`, which must not be the damaged
    /// archive. Damage is an error only if no entry is left. Otherwise, [`RestoreSummary::damaged`] reports
    /// it.
    pub fn recover(self, path: impl AsRef<Path>) -> Result<RestoreSummary> {
        let output = Output::create(path.as_ref(), self.overwrite)?;
        Ok(self.run_recover(output)?.summary)
    }

    pub(crate) fn run_extract(self, directory: &Path) -> Result<Outcome> {
        let Restore { input, report, identity, options, threads, overwrite } = self;
        match input {
            Input::Pipe(pipe) if options.is_everything() => {
                let scan = pipe::start(pipe, &report)?;
                let root = DestinationRoot::create(directory, overwrite, identity)?;
                let mut staging = Staging::new(&root)?;
                let checked = pipe::decode_all(scan, Some(&mut staging), threads, &report)?;
                if let Err(error) = tolerate(checked.check_frames()).within(&report.name)? {
                    report.damage_if_first(error);
                }
                let selected = SelectedEntries::all_of(checked.archive);
                let (mut list, records) = selected.list()?;
                let destination = Destination::prepare(&selected.archive, &list, &records, &root, &report)?;
                staging
                    .publish(&destination, &mut list, &checked.lost)
                    .and(destination.finish(selected.has_root()))?;
                report.progress.check_cancelled()?;
            }
            input => {
                let (archive, scanned) = input.open(&report)?;
                let selected = options.apply(archive, &report)?;
                let (mut list, records) = selected.list()?;
                let root = DestinationRoot::create(directory, overwrite, identity)?;
                let destination = Destination::prepare(&selected.archive, &list, &records, &root, &report)?;
                let reporting = match (scanned, options.is_everything()) {
                    (true, _) => DictionaryReporting::Nothing,
                    (false, false) => DictionaryReporting::Lost(&report),
                    (false, true) => DictionaryReporting::LostAndRestored(&report),
                };
                let written = blocks::run(
                    &destination,
                    &mut list,
                    &SalvageDecoder::new(&selected.archive, reporting),
                    threads,
                );
                written.and(destination.finish(selected.has_root()))?;
                selected.report_unused(&report);
            }
        }
        Ok(report.outcome())
    }

    pub(crate) fn run_extract_tar(self, mut output: Output) -> Result<Outcome> {
        self.check_output(&output)?;
        let Restore { input, report, options, .. } = self;
        let selected = options.apply(input.open(&report)?.0, &report)?;
        tar::write(&selected, &mut output, &report)?;
        // The length is used only by an append.
        output.commit(0)?;
        selected.report_unused(&report);
        Ok(report.outcome())
    }

    fn check_output(&self, output: &Output) -> Result<()> {
        if let Some(identity) = self.identity {
            output.output_files.refuse_if_output(identity, self.name())?;
        }
        if let Some(warning) = &output.warning {
            self.report.problem(Error::invalid(warning));
        }
        Ok(())
    }

    pub(crate) fn run_verify(self) -> Result<Outcome> {
        let Restore { input, report, threads, .. } = self;
        let checked = match input {
            Input::Source(source) => {
                source.bypass_cache();
                CheckedArchive::of_source(source, Purpose::Reading, threads, &report)?
            }
            Input::Pipe(pipe) => pipe::decode_all(pipe::start(pipe, &report)?, None, threads, &report)?,
        };
        report.progress.check_cancelled()?;
        checked.report_results(&report)?;
        Ok(report.outcome())
    }

    pub(crate) fn run_recover(self, output: Output) -> Result<Outcome> {
        self.check_output(&output)?;
        let Restore { input, report, threads, .. } = self;
        let source = input.into_source(&report.name)?;
        source.bypass_cache();
        let mut checked = CheckedArchive::of_source(source.clone(), Purpose::Recovery, threads, &report)?;
        // An unfinished append has no index, so its files are known only from the journal. Replaying the
        // journal is safe only if the committed part is undamaged.
        if report.counts().unfinished_bytes > 0 && !report.is_damaged() {
            let purpose = Purpose::RecoveryWithAppend(checked.archive.len());
            drop(checked);
            checked = CheckedArchive::of_source(source, purpose, threads, &report)?;
            report.counts().unfinished_bytes = 0;
        }
        recover::run(&checked, output, &report)?;
        Ok(report.outcome())
    }

    /// Opens the archive for listing its entries. If its index is damaged, a temporary one is rebuilt.
    pub(crate) fn into_tree(self) -> Result<(Archive, Outcome)> {
        let Restore { input, report, .. } = self;
        let archive = match input {
            Input::Pipe(pipe) => pipe::read_tree(pipe::start(pipe, &report)?, &report)?,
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

/// A stream that reports its end as soon as the work is cancelled.
struct CancellableStream<'a> {
    stream: Box<dyn Read + Send + 'a>,
    /// The stream's file, if it has one. Polling it lets cancellation take effect while no data arrives.
    file: Option<Arc<File>>,
    progress: Progress,
}

impl Read for CancellableStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.progress.is_cancelled() {
            let Some(file) = &self.file else { return self.stream.read(buffer) };
            let mut request = libc::pollfd { fd: file.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the call reads and writes the one `pollfd` that it is given.
            match unsafe { libc::poll(&mut request, 1, CANCEL_POLL_MILLISECONDS) } {
                0 => {}
                -1 if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
                _ => return self.stream.read(buffer),
            }
        }
        Ok(0)
    }
}

impl Input<'_> {
    /// Opens the archive for reading by offset. The flag is true if it was damaged and had to be scanned.
    fn open(self, report: &Report) -> Result<(Archive, bool)> {
        rebuild::open(&self.into_source(&report.name)?, Purpose::Reading, report)
    }

    /// Returns a source that can be read by offset. A pipe is copied to an unlinked temporary file for that.
    fn into_source(self, name: &str) -> Result<Arc<dyn Source>> {
        let mut pipe = match self {
            Input::Source(source) => return Ok(source),
            Input::Pipe(pipe) => pipe,
        };
        let directory = std::env::temp_dir();
        let place = format!("{name}: copying it to {}", Escaped::path(&directory));
        let mut spool = tempfile::tempfile_in(&directory)
            .map_err(|error| io::Error::from(error.kind()))
            .in_part(&place)?;
        // Check the start before copying the rest, because a stream that is not an archive may be endless.
        let start = io::copy(&mut pipe.by_ref().take(FRAME_SEARCH_LIMIT), &mut spool).in_part(&place)?;
        pipe.progress.check_cancelled()?;
        Frames::within(&spool, 0..start).header(FRAME_SEARCH_LIMIT).within(name)?;
        io::copy(&mut pipe, &mut spool).in_part(&place)?;
        pipe.progress.check_cancelled()?;
        Ok(Arc::new(BadSectorsAsZeros(Arc::new(spool))))
    }
}

impl std::fmt::Debug for Restore<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Restore").field(&self.report.name).finish()
    }
}
