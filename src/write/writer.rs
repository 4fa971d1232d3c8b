//! [`Writer`]: its state, how it is created and finished, and how it reports warnings. The methods that add
//! entries are in `add.rs` and `input/`.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use super::append::{self, StoredFiles};
use super::config::options::PackOptions;
use super::config::settings::Settings;
use super::contents::digest::Digest;
use super::contents::duplicates::Duplicates;
use super::names::Names;
use super::output::file::Output;
use super::output::lock::Appending;
use super::output::output_files::OutputFiles;
use super::pipeline::meter::Meter;
use super::pipeline::{Encoder, Item};
use super::search_index::indexer::{self, Indexer};
use crate::error::{Error, Escaped, Remedy, Result, Within};
use crate::format::journal::Event;
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::read::Archive;
use crate::read::select::Selection;
use crate::search::index::builder::IndexBuilder;
use crate::util::disk::identity;
use crate::util::progress::Stage;

/// The table for deduplication gets a third as much memory as the catalog, as it holds only a hash and an
/// offset for each file.
const CATALOG_TO_DUPLICATES_MEMORY: usize = 3;

/// Statistics about a finished pack, append, merge or compaction.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PackSummary {
    /// The number of regular files that were written. For an append, this includes unchanged files.
    pub files: u64,
    /// The total size of those files in bytes.
    pub input_bytes: u64,
    /// The size of the whole archive in bytes.
    pub archive_bytes: u64,
    /// The number of warnings. If it is 0, every byte of every input is in the archive under its expected
    /// name.
    pub warnings: u64,
    /// The number of regular files that were added at a path that had no file. This count and the next two
    /// are 0 for a merge or a compaction.
    pub added: u64,
    /// The number of files, including symbolic links and special files, that were replaced by different ones.
    pub replaced: u64,
    /// The number of regular files whose path already had the same contents. Their metadata is still updated.
    pub unchanged: u64,
}

/// Writes an archive in one pass. The archive is created or changed only when [`Writer::finish`] succeeds.
///
/// Paths are stored as tar stores them, without a leading `/`, `./` or `../`. Missing parent directories are
/// added. When appending, an entry replaces the one that the archive already has at its path.
///
/// An entry never replaces a directory that has contents, and a directory never replaces a regular file. Both
/// are errors, after which the writer is still usable. Adding a path that this writer has already added is a
/// warning: an entry of a tree or a tar is left out, and an entry that is added individually replaces the
/// first.
///
/// This type is not `Send`. [`SendWriter`](crate::SendWriter) is, and also accepts a file through
/// `io::Write`.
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
    pub(super) output_files: OutputFiles,
    pub(super) meter: Rc<Meter>,
    /// How many tars have been added.
    pub(super) tars: u64,
    pub(super) names: Names,
    pub(super) duplicates: Duplicates,
    pub(super) encoder: Encoder<'a>,
    /// A reusable buffer for the start of the file that is being added.
    pub(super) buffer: Vec<u8>,
    on_warning: Box<dyn FnMut(&Error) + 'a>,
    on_notice: Box<dyn FnMut(&Error) + 'a>,
    /// The options that notices have already recommended.
    advised: Vec<Remedy>,
    pub(crate) summary: PackSummary,
    /// Whether an empty list of inputs, or a tar without members, has been added.
    pub(super) had_empty_list: bool,
    /// Whether any entry has been written.
    has_entries: bool,
    /// Why some of the archive's existing text could not be added to the search index.
    unindexed: Option<Error>,
    /// The error that left the archive incomplete. Every later call returns it.
    failure: Option<Error>,
}

impl<'a> Writer<'a> {
    /// Creates a writer that writes a new archive to a stream. It never seeks. To keep the stream, pass a
    /// mutable reference to it.
    pub fn new(out: impl Write + 'a, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::to(Output::stream(out, "output"), options)
    }

    /// Writes a new file, which has a temporary name until it is complete and on disk.
    ///
    /// With [`PackOptions::overwrite`], the file that it will replace stays locked until then. This fails at
    /// once if another writer is appending to that file or replacing it.
    pub fn create(path: impl AsRef<Path>, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::to(Output::create(path.as_ref(), options.overwrite)?, options)
    }

    /// Creates a writer that adds to an archive in place, or creates the archive if it does not exist. The
    /// existing contents stay readable even if the process is killed or the disk fills up.
    ///
    /// This fails at once if another writer is changing or replacing the archive. An archive of an older
    /// format version is read through once and upgraded to the current version, which is logged.
    pub fn append(path: impl AsRef<Path>, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::append_or(path.as_ref(), options, |path| Output::create_unlocked(path, false))
    }

    /// Opens an archive as [`Writer::append`] does, but calls `create` for the output if it does not exist.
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
        Writer::resume(archive, appending, path, gaps, options)
    }

    /// Creates a writer that continues a locked archive. `gaps` is `Some` if the archive is to have a search
    /// index, and lists the ranges of its existing text that must be indexed first.
    pub(super) fn resume(
        archive: Archive,
        appending: Appending,
        path: &Path,
        gaps: Option<Vec<Range<u64>>>,
        options: &PackOptions,
    ) -> Result<Writer<'a>> {
        let settings = Settings::new(options)?;
        let output = Output::append(appending, path, archive.name());
        let mut sink = append::resume(&archive, output, &options.progress)?;
        let mut builder = None;
        let mut damage = None;
        if let Some(gaps) = gaps {
            let mut indexer = Indexer::new(settings.index_builder(), &options.progress);
            indexer.index_gaps(&archive, &gaps, &mut sink)?;
            builder = Some(indexer.builder);
            damage = indexer.damage;
        }
        let names = Names::after(archive.clone(), settings.catalog_memory)?;
        let mut writer = Writer::start(sink, names, builder, settings, options)?;
        writer.unindexed = damage.map(|damage| damage.in_part("some text is left out of the search index"));
        writer.encoder.dictionaries().resume_from(&archive).within(archive.name())?;
        writer.duplicates.earlier = Some(StoredFiles::new(archive));
        Ok(writer)
    }

    /// Creates a writer that writes a new archive to `output`.
    pub(crate) fn to(output: Output<'a>, options: &PackOptions) -> Result<Writer<'a>> {
        let settings = Settings::new(options)?;
        let builder = options.index.then(|| settings.index_builder());
        Writer::start(Sink::new(output)?, Names::new(settings.catalog_memory)?, builder, settings, options)
    }

    fn start(
        sink: Sink<Output<'a>>,
        names: Names,
        index: Option<IndexBuilder>,
        settings: Settings,
        options: &PackOptions,
    ) -> Result<Writer<'a>> {
        let output_files = sink.output().output_files.clone();
        let meter = Meter::new(&options.progress);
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
            output_files,
            meter,
            tars: 0,
            names,
            duplicates: Duplicates::new(
                settings.catalog_memory / CATALOG_TO_DUPLICATES_MEMORY,
                settings.hash_ahead,
            ),
            encoder,
            buffer: Vec::new(),
            on_warning: Box::new(|warning| log::warn!("{warning}")),
            on_notice: Box::new(|notice| log::warn!("{notice}")),
            advised: Vec::new(),
            summary: PackSummary::default(),
            had_empty_list: false,
            has_entries: false,
            unindexed: None,
            failure: None,
        })
    }

    /// Sets the handler for warnings. It is called for each input that is left out, is stored incompletely,
    /// or is stored under another name than expected. By default, warnings are logged.
    ///
    /// With [`PackOptions::decompress`], the handler is also called for each input that stays compressed or
    /// packed, such as a zip or Parquet file. All of its bytes are stored under its own name, so it does not
    /// count in [`PackSummary::warnings`].
    pub fn on_warning(&mut self, handler: impl FnMut(&Error) + 'a) {
        self.on_warning = Box::new(handler);
    }

    /// Sets the handler for notices, which are advice and do not mean that the archive is incomplete.
    pub(crate) fn on_notice(&mut self, handler: impl FnMut(&Error) + 'a) {
        self.on_notice = Box::new(handler);
    }

    /// Adds the size of a tar or stream that will be read later to the progress total. Fails if that input is
    /// the output.
    pub(crate) fn announce_input(&mut self, meta: Option<&std::fs::Metadata>, name: &str) -> Result<()> {
        self.meter.announce(meta.filter(|meta| meta.is_file()).map(|meta| meta.len()));
        meta.map_or(Ok(()), |meta| self.refuse_if_output(meta, name))
    }

    /// Fails if `input` is the file that this writer writes or replaces.
    pub(crate) fn refuse_if_output(&self, input: &std::fs::Metadata, name: &str) -> Result<()> {
        self.output_files.refuse_if_output(identity(input), name)
    }

    /// Writes the remaining blocks and the index, and syncs the archive to disk.
    pub fn finish(mut self) -> Result<PackSummary> {
        self.check_usable()?;
        if self.had_empty_list && !self.has_entries {
            self.output_files.refuse_empty_replacement().within(&self.name)?;
        }
        if let Some(warning) = self.unindexed.take() {
            self.warn(&warning);
        }
        drop(self.duplicates);
        let mut sink = self.encoder.finish()?;
        sink.flush()?;
        let upgrade_notice = self.names.earlier().and_then(append::upgrade_notice);
        let (catalog, lower_tiers) = self.names.finish_tier(sink.layout().blocks())?;
        let (output, len, _) = sink.finish_tier(&catalog, lower_tiers)?;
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

    /// Reports and counts a warning about an input that is missing from the archive or not stored as
    /// expected.
    pub(crate) fn warn(&mut self, warning: &Error) {
        self.summary.warnings += 1;
        (self.on_warning)(warning);
    }

    /// Passes a message to the warning handler without counting it as a warning.
    pub(super) fn report_uncounted(&mut self, message: &Error) {
        (self.on_warning)(message);
    }

    /// Reports a notice. Each option is recommended only once.
    pub(super) fn notice(&mut self, notice: Error) {
        if notice.remedy().is_none_or(|remedy| !self.advised.contains(&remedy)) {
            self.advised.extend(notice.remedy());
            (self.on_notice)(&notice);
        }
    }

    /// Turns the failure of one input into a warning. A failure of the archive itself stays an error.
    pub(super) fn downgrade_to_warning(&mut self, result: Result<()>) -> Result<()> {
        self.check_usable()?;
        if let Err(warning) = result {
            self.warn(&warning);
        }
        self.meter.show(Stage::Packing);
        Ok(())
    }

    /// Fails if the work has been cancelled, or if an earlier error has left the archive incomplete.
    pub(super) fn check_usable(&self) -> Result<()> {
        self.names.check_usable()?;
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.meter.progress.check_cancelled(),
        }
    }

    /// Runs an operation on the encoder. If it fails the archive is incomplete, so every later call fails
    /// too.
    pub(super) fn encode<T>(&mut self, step: impl FnOnce(&mut Encoder<'a>) -> Result<T>) -> Result<T> {
        self.check_usable()?;
        step(&mut self.encoder).inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Whether the encoder would train a dictionary if it were given a sample of the coming text.
    pub(super) fn wants_sample(&mut self) -> bool {
        self.encoder.dictionaries().wants_sample()
    }

    /// Tells the encoder whether the dictionary is known to suit the coming text, so that it need not check
    /// for drift.
    pub(super) fn settle_dictionary(&mut self, settled: bool) {
        self.encoder.dictionaries().settled = settled;
    }

    pub(super) fn names(&mut self) -> &mut Names {
        &mut self.names
    }

    /// Applies an event to the catalog, and queues it for the journal.
    pub(super) fn event(&mut self, event: Event) -> Result<()> {
        self.check_usable()?;
        let weight = self.names.apply(&event)?;
        self.has_entries = true;
        self.encode(|encoder| encoder.push(Item::Event(event, weight)))
    }

    /// Returns the extent of a stored file that has these contents, if there is one.
    pub(super) fn find_duplicate(&mut self, digest: &Digest) -> Result<Option<Extent>> {
        let found = self.duplicates.find(digest);
        self.encode(|_| found)
    }
}

pub(super) fn to_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Converts a path to the form that archives store: the components after the last `..`, without empty
/// components and `.`.
pub(crate) fn stored_path(path: &Path) -> Vec<u8> {
    let parts = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/').take_while(|&part| part != b"..");
    let mut parts: Vec<&[u8]> = parts.filter(|part| !matches!(*part, b"" | b".")).collect();
    parts.reverse();
    parts.join(&b'/')
}
