//! The public writer: entries in, an archive out.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use super::append::{self, Earlier};
use super::config::options::PackOptions;
use super::config::settings::Settings;
use super::contents::digest::Digest;
use super::contents::duplicates::Duplicates;
use super::names::Names;
use super::output::file::Output;
use super::output::footprint::Footprint;
use super::output::lock::Appending;
use super::pipeline::meter::Meter;
use super::pipeline::{Encoder, Item};
use super::search_index::indexer::{self, Indexer};
use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::format::journal::Event;
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::read::select::Selection;
use crate::search::index::builder::Builder;
use crate::util::disk::identity;
use crate::util::progress::Stage;

/// What a finished [`Writer`] did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PackSummary {
    /// The regular files added.
    pub files: u64,
    /// Their sizes together.
    pub input_bytes: u64,
    /// The size of the whole archive.
    pub archive_bytes: u64,
    /// The warnings. With none, every byte of every input is in the archive, under its name.
    pub warnings: u64,
}

/// How the files that a writer was given compare with what the archive held at their paths.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub added: u64,
    pub replaced: u64,
    pub unchanged: u64,
}

/// Writes an archive in one pass. Nothing counts until [`Writer::finish`] succeeds.
///
/// Paths are stored as tar stores them: without a leading `/`, `./` or `../`. Missing directories are
/// made. An entry replaces one of its path that the archive held before. It never takes the place of
/// a directory that has contents, and no directory takes that of a file: either is an error, after which
/// the writer can go on. If this writer has added the path already, that is a warning: the entry of a
/// tree or a tar is left out, and one that is added by itself replaces the other.
///
/// ```
/// use vfar::{Archive, Kind, Metadata, PackOptions, Writer};
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("notes.vfa");
/// let mut writer = Writer::create(&path, &PackOptions::default())?;
/// writer.add_file("notes/today.txt", &Metadata::new(Kind::File), &b"hello\n"[..])?;
/// writer.finish()?;
/// assert_eq!(Archive::open(&path)?.stat("notes/today.txt")?.size(), 6);
/// # Ok::<(), vfar::Error>(())
/// ```
pub struct Writer<'a> {
    /// The archive's name in error messages.
    name: String,
    pub(super) options: PackOptions,
    pub(super) settings: Settings,
    pub(super) exclude: Arc<Selection>,
    pub(super) footprint: Footprint,
    pub(super) meter: Rc<Meter>,
    /// How many tars have been added.
    pub(super) tars: u64,
    pub(super) names: Names,
    pub(super) duplicates: Duplicates,
    pub(super) encoder: Encoder<'a>,
    /// The start of the file in hand.
    pub(super) buffer: Vec<u8>,
    on_warning: Box<dyn FnMut(&Error) + 'a>,
    on_notice: Box<dyn FnMut(&Error) + 'a>,
    /// The advice that has been given.
    advised: Vec<Remedy>,
    pub(super) summary: PackSummary,
    pub(crate) changes: Changes,
    /// Whether an empty list of inputs, or a tar without members, has been added.
    pub(super) had_empty_list: bool,
    /// Whether any entry has been written.
    has_entries: bool,
    /// Why some of the earlier text could not be indexed.
    unindexed: Option<Error>,
    /// The error that left the archive incomplete. Every later call returns it.
    failure: Option<Error>,
}

impl<'a> Writer<'a> {
    /// Writes to a stream, and never seeks.
    pub fn new(out: impl Write + 'a, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::to(Output::stream(out, "output"), options)
    }

    /// Writes a new file, which has a temporary name until it is complete and on disk.
    ///
    /// With [`PackOptions::overwrite`], the file that it will replace stays locked until then. This fails at
    /// once if another writer is appending to that file or replacing it.
    pub fn create(path: impl AsRef<Path>, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::to(Output::lock_and_create(path.as_ref(), options.overwrite)?, options)
    }

    /// Adds to an archive in place, or creates it. Whatever happens, what was there stays readable.
    /// This fails at once if another writer is appending. An archive of an older format version is
    /// read through once and raised to this release's, which is logged.
    pub fn append(path: impl AsRef<Path>, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::append_or(path.as_ref(), options, |path| Output::create(path, false))
    }

    /// The same, where `create` makes the archive if there is none.
    pub(crate) fn append_or(
        path: &Path,
        options: &PackOptions,
        create: impl FnOnce(&Path) -> Result<Output<'a>>,
    ) -> Result<Writer<'a>> {
        Settings::new(options)?;
        let name = Escaped::path(path).to_string();
        let (appending, archive) = match Appending::open(path, &name) {
            Err(error) if error.io_kind() == Some(io::ErrorKind::NotFound) => {
                return Writer::to(create(path)?, options);
            }
            opened => opened?,
        };
        let gaps = match (archive.is_indexed(), options.index) {
            (true, _) => Some(vec![indexer::tail(&archive)]),
            (false, true) => Some(Vec::from_iter(Some(0..archive.text_len()))),
            (false, false) => None,
        };
        Writer::go_on_from(archive, appending, path, gaps, options)
    }

    /// If the archive is to have a search index, `gaps` is the text that is read for it first.
    pub(super) fn go_on_from(
        archive: Archive,
        appending: Appending,
        path: &Path,
        gaps: Option<Vec<Range<u64>>>,
        options: &PackOptions,
    ) -> Result<Writer<'a>> {
        let (settings, output) = (Settings::new(options)?, Output::append(appending, path, archive.name()));
        let (mut sink, mut builder, mut damage) =
            (append::resume(&archive, output, &options.progress)?, None, None);
        if let Some(gaps) = gaps {
            let mut indexer = Indexer::new(settings.index_builder(), &options.progress);
            indexer.fill(&archive, &gaps, &mut sink)?;
            (builder, damage) = (Some(indexer.builder), indexer.damage);
        }
        let names = Names::after(archive.clone(), settings.catalog_memory)?;
        let mut writer = Writer::start(sink, names, builder, settings, options)?;
        writer.unindexed = damage.map(|damage| damage.within("some text is left out of the search index"));
        writer.encoder.dictionaries().resume_from(&archive).within(archive.name())?;
        writer.duplicates.earlier = Some(Earlier::new(archive));
        Ok(writer)
    }

    pub(crate) fn to(output: Output<'a>, options: &PackOptions) -> Result<Writer<'a>> {
        let settings = Settings::new(options)?;
        let builder = options.index.then(|| settings.index_builder());
        Writer::start(Sink::new(output)?, Names::new(settings.catalog_memory)?, builder, settings, options)
    }

    fn start(
        sink: Sink<Output<'a>>,
        names: Names,
        index: Option<Builder>,
        settings: Settings,
        options: &PackOptions,
    ) -> Result<Writer<'a>> {
        let (footprint, meter) = (sink.output().footprint.clone(), Meter::new(&options.progress));
        let name = sink.output().name.clone();
        let mut encoder = Encoder::new(sink, index, settings, Rc::clone(&meter));
        if let Some(path) = &options.dictionary {
            encoder.dictionaries().adopt(&Archive::open_any(path)?)?;
        }
        Ok(Writer {
            name,
            options: options.clone(),
            settings,
            exclude: Selection::anywhere(&options.exclude)?.into(),
            footprint,
            meter,
            tars: 0,
            names,
            duplicates: Duplicates::new(settings.catalog_memory / 3, settings.hash_ahead),
            encoder,
            buffer: Vec::new(),
            on_warning: Box::new(|warning| log::warn!("{warning}")),
            on_notice: Box::new(|notice| log::warn!("{notice}")),
            advised: Vec::new(),
            summary: PackSummary::default(),
            changes: Changes::default(),
            had_empty_list: false,
            has_entries: false,
            unindexed: None,
            failure: None,
        })
    }

    /// Calls `handler` for each input that is left out, or is not stored as it was or where it
    /// should be. Without one, they are logged.
    ///
    /// With [`PackOptions::decompress`], the handler is also called for each input that stays compressed or
    /// packed, such as a zip or Parquet file. All of its bytes are stored under its own name, so it does not
    /// count in [`PackSummary::warnings`].
    pub fn on_warning(&mut self, handler: impl FnMut(&Error) + 'a) {
        self.on_warning = Box::new(handler);
    }

    /// Calls `handler` with advice that does not make the archive incomplete.
    pub(crate) fn on_notice(&mut self, handler: impl FnMut(&Error) + 'a) {
        self.on_notice = Box::new(handler);
    }

    /// Announces a tar or a stream that is to come, so that progress has the right total from the
    /// start. It fails if that is the output.
    pub(crate) fn announce_input(&mut self, meta: Option<&std::fs::Metadata>, name: &str) -> Result<()> {
        self.meter.expect(meta.filter(|meta| meta.is_file()).map(|meta| meta.len()));
        meta.map_or(Ok(()), |meta| self.keep_off(meta, name))
    }

    pub(crate) fn keep_off(&self, input: &std::fs::Metadata, name: &str) -> Result<()> {
        self.footprint.keep_off(identity(input), name)
    }

    /// Writes what is left and the index, and makes the archive durable.
    pub fn finish(mut self) -> Result<PackSummary> {
        self.check_usable()?;
        if self.had_empty_list && !self.has_entries {
            self.footprint.refuse_empty_replacement().within(&self.name)?;
        }
        if let Some(warning) = self.unindexed.take() {
            self.warn(&warning);
        }
        drop(self.duplicates);
        let mut sink = self.encoder.finish()?;
        sink.flush()?;
        let upgrade_notice = self.names.earlier().and_then(append::raising);
        let (catalog, footing) = self.names.finish_tier(sink.layout().blocks())?;
        let (output, len, _) = sink.finish_tier(&catalog, footing)?;
        self.meter.show(Stage::Packing);
        self.meter.progress.check_cancelled()?;
        if let Some(warning) = &output.warning {
            self.summary.warnings += 1;
            (self.on_warning)(warning);
        }
        output.commit(len)?;
        if let Some(notice) = &upgrade_notice {
            (self.on_notice)(notice);
        }
        Ok(PackSummary { archive_bytes: len, ..self.summary })
    }

    /// Reports an input that is not in the archive as it should be, and counts it.
    pub(crate) fn warn(&mut self, warning: &Error) {
        self.summary.warnings += 1;
        (self.on_warning)(warning);
    }

    /// Passes a message to the warning handler without counting it as a warning.
    pub(super) fn report_uncounted(&mut self, message: &Error) {
        (self.on_warning)(message);
    }

    /// Gives advice. An option is recommended only once.
    pub(super) fn notice(&mut self, notice: Error) {
        if notice.remedy().is_none_or(|remedy| !self.advised.contains(&remedy)) {
            self.advised.extend(notice.remedy());
            (self.on_notice)(&notice);
        }
    }

    /// Turns the failure of one input into a warning. A failure of the archive stays an error.
    pub(super) fn downgrade_to_warning(&mut self, result: Result<()>) -> Result<()> {
        self.check_usable()?;
        if let Err(warning) = result {
            self.warn(&warning);
        }
        self.meter.show(Stage::Packing);
        Ok(())
    }

    pub(super) fn check_usable(&self) -> Result<()> {
        self.names.check_cancelled()?;
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.meter.progress.check_cancelled(),
        }
    }

    /// Runs a step of the encoder, which leaves the archive incomplete if it fails.
    pub(super) fn encode<T>(&mut self, step: impl FnOnce(&mut Encoder<'a>) -> Result<T>) -> Result<T> {
        self.check_usable()?;
        step(&mut self.encoder).inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Whether a sample of the text to come would be trained on.
    pub(super) fn wants_sample(&mut self) -> bool {
        self.encoder.dictionaries().wants_sample()
    }

    /// Says whether the dictionary is known to suit the text to come.
    pub(super) fn settle_dictionary(&mut self, settled: bool) {
        self.encoder.dictionaries().settled = settled;
    }

    pub(super) fn names(&mut self) -> &mut Names {
        &mut self.names
    }

    pub(super) fn event(&mut self, event: Event) -> Result<()> {
        self.check_usable()?;
        let weight = self.names.apply(&event)?;
        self.has_entries = true;
        self.encode(|encoder| encoder.push(Item::Event(event, weight)))
    }

    pub(super) fn find_duplicate(&mut self, digest: &Digest) -> Result<Option<Extent>> {
        let found = self.duplicates.find(digest);
        self.encode(|_| found)
    }
}

pub(super) fn to_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// A path as it is stored: its components after the last `..`, less empty ones and `.`.
pub(crate) fn stored_path(path: &Path) -> Vec<u8> {
    let parts = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/').take_while(|&part| part != b"..");
    let mut parts: Vec<&[u8]> = parts.filter(|part| !matches!(*part, b"" | b".")).collect();
    parts.reverse();
    parts.join(&b'/')
}
