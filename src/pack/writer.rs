//! The public writer: entries in, an archive out.

use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::append::{self, Appending};
use super::content::{Content, PIECE, Plain, fill, is_zeros};
use super::cutter::Cutter;
use super::decompress::Decompressing;
use super::director::Director;
use super::options::PackOptions;
use super::output::{Identity, Output};
use super::pipeline::{Item, Pipeline};
use super::settings::Settings;
use super::twins::{Digester, Twins};
use crate::alphabetic::keys::KeyIndexBuilder;
use crate::archive::Archive;
use crate::archive::select::Selection;
use crate::block::coder::Coder;
use crate::error::{Error, ErrorKind, Escaped, Result, Within};
use crate::format::journal::{Event, Record};
use crate::format::record::{self, Extent};
use crate::format::sink::Sink;
use crate::meta::{Kind, Metadata, Timestamp};

/// A sorted file this long gets a key index.
const MIN_INDEXED: u64 = 256 << 10;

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
    /// The inputs that were skipped, or changed while they were read.
    pub warnings: u64,
}

/// Writes an archive in one pass. Nothing counts until [`Writer::finish`] succeeds.
///
/// Paths are stored as tar stores them: without a leading `/`, `./` or `../`. A later entry replaces
/// an earlier one of the same path, and missing folders are made.
///
/// ```
/// use vfar::{Archive, Kind, Metadata, PackOptions, Writer};
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("notes.vfa");
/// let mut writer = Writer::create(&path, &PackOptions::default())?;
/// writer.add_file("notes/today.txt", &Metadata::new(Kind::File), &b"hello\n"[..])?;
/// writer.finish()?;
/// assert_eq!(Archive::open(&path)?.stat("notes/today.txt")?.size(), 6);
/// # Ok::<(), vfar::Error>(())
/// ```
pub struct Writer<'a> {
    pub(crate) cutter: Cutter<'a>,
    pub(crate) settings: Settings,
    pub(crate) exclude: std::sync::Arc<Selection>,
    pub(crate) own_files: Vec<Identity>,
    /// Hears of the input bytes done so far and, once it is known, of their total.
    pub(crate) progress: Box<dyn FnMut(u64, Option<u64>) + 'a>,
    /// Hears advice that does not make the result incomplete.
    pub(crate) on_notice: Box<dyn FnMut(&str) + 'a>,
    pub(crate) decompressing: Decompressing,
    on_warning: Box<dyn FnMut(&Error) + 'a>,
    latest_time: Option<i64>,
    twins: Twins,
    buffer: Vec<u8>,
    summary: PackSummary,
    /// The error that left the archive incomplete. Every later call returns it.
    failure: Option<Error>,
}

impl<'a> Writer<'a> {
    /// Writes to a stream, and never seeks.
    pub fn new(out: impl Write + 'a, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::to(Output::stream(out, "output"), options)
    }

    /// Writes a new file, under a temporary name until it is whole and on disk.
    pub fn create(path: impl AsRef<Path>, options: &PackOptions) -> Result<Writer<'a>> {
        Writer::to(Output::create(path.as_ref(), options.overwrite)?, options)
    }

    /// Adds to an archive in place, or creates it. Whatever happens, what was there stays readable.
    /// This fails at once if another writer is appending.
    pub fn append(path: impl AsRef<Path>, options: &PackOptions) -> Result<Writer<'a>> {
        let (path, settings) = (path.as_ref(), Settings::new(options)?);
        let name = Escaped::path(path).to_string();
        let (appending, archive) = match Appending::open(path, &name) {
            Err(error) if error.io_kind() == Some(io::ErrorKind::NotFound) => {
                return Writer::to(Output::create(path, false)?, options);
            }
            opened => opened?,
        };
        let output = Output::append(appending, name);
        let own_files = output.own_files.clone();
        let sink = Sink::resume(output, archive.store.len, append::contents(&archive)?);
        let mut writer = Writer::start(sink, own_files, settings, options)?;
        let last = archive.store.root.dictionaries.iter().rposition(|old| old.preface.codec == options.codec);
        if let Some(number) =
            last.map(|index| index as u32 + 1).filter(|_| writer.cutter.director.wants_sample())
        {
            let dictionary = archive.store.dictionary(number).within(&archive.store.name)?;
            if settings.recipe.misfit(&dictionary).is_none() {
                writer.cutter.director.resume(Coder::load(number, dictionary).within(&archive.store.name)?);
            }
        }
        writer.twins = Twins::after(archive);
        Ok(writer)
    }

    pub(crate) fn to(output: Output<'a>, options: &PackOptions) -> Result<Writer<'a>> {
        let (own_files, settings) = (output.own_files.clone(), Settings::new(options)?);
        Writer::start(Sink::new(output)?, own_files, settings, options)
    }

    fn start(
        sink: Sink<Output<'a>>,
        own_files: Vec<Identity>,
        settings: Settings,
        options: &PackOptions,
    ) -> Result<Writer<'a>> {
        let start = sink.contents().text_len();
        let mut director = Director::new(Pipeline::new(sink, settings), settings);
        if let Some(path) = &options.dictionary {
            director.adopt(&Archive::open_any(path)?)?;
        }
        Ok(Writer {
            cutter: Cutter::new(director, &settings, start),
            settings,
            exclude: Selection::anywhere(&options.exclude)?.into(),
            own_files,
            progress: Box::new(|_, _| {}),
            on_notice: Box::new(|notice| log::warn!("{notice}")),
            decompressing: Decompressing::new(options),
            on_warning: Box::new(|warning| log::warn!("{warning}")),
            latest_time: options.latest_time,
            twins: Twins::default(),
            buffer: Vec::new(),
            summary: PackSummary::default(),
            failure: None,
        })
    }

    /// Calls `handler` for each input of a tree or a tar that is skipped or changes while it is read.
    /// Without one, they are logged.
    pub fn on_warning(&mut self, handler: impl FnMut(&Error) + 'a) {
        self.on_warning = Box::new(handler);
    }

    /// Adds an entry that has no contents: a folder, a symbolic link, a special file, an empty file.
    pub fn add(&mut self, path: impl AsRef<Path>, meta: &Metadata) -> Result<()> {
        let record = self.record(path.as_ref(), meta)?;
        self.summary.files += u64::from(meta.kind == Kind::File);
        self.event(Event::Entry(record))
    }

    /// Adds a regular file of any length. If `contents` fails, the file is left out and the writer
    /// can go on.
    pub fn add_file(&mut self, path: impl AsRef<Path>, meta: &Metadata, contents: impl Read) -> Result<()> {
        self.add_content(path.as_ref(), path.as_ref(), meta, &mut Plain(contents))
    }

    /// Adds another name for the entry at `target`, which may not be a folder.
    pub fn add_hard_link(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> Result<()> {
        let target = stored_path(target.as_ref());
        let found =
            self.sink().contents().catalog.get(&target).filter(|found| found.meta.kind != Kind::Directory);
        let missing = || {
            Error::new(ErrorKind::NotFound, format_args!("there is no file {} to link to", Escaped(&target)))
        };
        let found = found.ok_or_else(missing).within(Escaped::path(path.as_ref()))?;
        let record = Record { path: self.record(path.as_ref(), &found.meta)?.path, ..found };
        if record.path == target {
            return Ok(());
        }
        self.summary.files += u64::from(record.meta.kind == Kind::File);
        self.event(Event::Link { record, target })
    }

    /// Writes what is left and the index, and makes the archive durable.
    pub fn finish(mut self) -> Result<PackSummary> {
        self.guard(|cutter| {
            cutter.cut()?;
            cutter.director.flush()?;
            cutter.director.pipeline.drain()
        })?;
        drop(self.twins);
        let (output, len, _) = self.cutter.director.pipeline.sink.finish()?;
        output.commit(len)?;
        Ok(PackSummary { archive_bytes: len, ..self.summary })
    }

    /// Reports an input that was skipped or changed, and counts it.
    pub(crate) fn warn(&mut self, warning: &Error) {
        self.summary.warnings += 1;
        (self.on_warning)(warning);
    }

    /// Turns the failure of one input into a warning. A failure of the archive stays an error.
    pub(crate) fn excuse(&mut self, result: Result<()>) -> Result<()> {
        match result {
            Err(warning) if self.failure.is_none() => self.warn(&warning),
            other => other?,
        }
        Ok(())
    }

    pub(crate) fn sink(&mut self) -> &mut Sink<Output<'a>> {
        &mut self.cutter.director.pipeline.sink
    }

    /// Runs a step that leaves the archive incomplete if it fails.
    pub(crate) fn guard<T>(&mut self, step: impl FnOnce(&mut Cutter<'a>) -> Result<T>) -> Result<T> {
        self.failure.clone().map_or(Ok(()), Err)?;
        step(&mut self.cutter).inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn record(&self, path: &Path, meta: &Metadata) -> Result<Record> {
        let (stored, mut meta) = (stored_path(path), meta.clone());
        meta.mtime = meta.mtime.min(Timestamp { seconds: self.latest_time.unwrap_or(i64::MAX), nanos: 0 });
        meta.xattrs.sort();
        meta.target.retain(|_| meta.kind == Kind::Symlink);
        if !matches!(meta.kind, Kind::CharDevice | Kind::BlockDevice) {
            meta.device = (0, 0);
        }
        let nameless =
            (stored.is_empty() && meta.kind != Kind::Directory).then_some("only a folder can be the root");
        match nameless.or(record::path_fault(&stored)).or(record::metadata_fault(&meta)) {
            Some(fault) => Err(Error::invalid(fault).within(Escaped::path(path))),
            None => Ok(Record { path: stored, meta, extent: Extent::default() }),
        }
    }

    fn event(&mut self, event: Event) -> Result<()> {
        let taken = self.twins.memory() + self.decompressing.memory();
        let room = self.settings.catalog_memory.map(|bytes| bytes.saturating_sub(taken));
        self.guard(|cutter| {
            let sink = &mut cutter.director.pipeline.sink;
            sink.catalog(&event)?;
            if room.is_some_and(|room| sink.contents().catalog.memory() > room) {
                return Err(Error::invalid("the list of files outgrows the memory bound; raise --memory"));
            }
            cutter.director.push(Item::Event(event))
        })
    }

    /// Errors in reading call the input `source`.
    pub(crate) fn add_content(
        &mut self,
        path: &Path,
        source: &Path,
        meta: &Metadata,
        content: &mut dyn Content,
    ) -> Result<()> {
        if meta.kind != Kind::File {
            return Err(Error::invalid("only a regular file has contents").within(Escaped::path(path)));
        }
        let record = self.record(path, meta)?;
        let mut buffer = std::mem::take(&mut self.buffer);
        let added = self.read_and_store(record, content, &mut buffer);
        self.buffer = buffer;
        self.summary.files += u64::from(added.is_ok());
        if self.failure.is_some() { added } else { added.within(Escaped::path(source)) }
    }

    /// A file that fits the buffer, or can be read twice, is stored only if it has no twin.
    fn read_and_store(
        &mut self,
        record: Record,
        content: &mut dyn Content,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        if content
            .rereadable_len()
            .is_some_and(|len| len >= self.settings.twin_buffer as u64 && self.twins.has_long(len))
        {
            let (digest, len) = Digester::of(content)?;
            if let Some(extent) = self.twins.find(&digest, len) {
                return self.add_twin(record, extent);
            }
            content.rewind()?;
        }
        let (mut len, mut digester) = (0, Digester::default());
        while len % PIECE == 0 && len < self.settings.twin_buffer {
            buffer.resize(buffer.len().max(len + PIECE), 0);
            match fill(content, &mut buffer[len..len + PIECE])? {
                0 => break,
                read => len += read,
            }
        }
        digester.update(&buffer[..len]);
        let long = len % PIECE == 0 && len >= self.settings.twin_buffer;
        let (digest, extent) = if long {
            let extent = self.store(record, buffer, len, Some((content, &mut digester)))?;
            (digester.finish(), extent)
        } else {
            let digest = digester.finish();
            match self.twins.find(&digest, len as u64).or((len == 0).then(Extent::default)) {
                Some(extent) => return self.add_twin(record, extent),
                None => (digest, self.store(record, buffer, len, None)?),
            }
        };
        self.twins.insert(digest, extent, extent.len >= self.settings.twin_buffer as u64);
        Ok(())
    }

    fn add_twin(&mut self, record: Record, extent: Extent) -> Result<()> {
        self.advance(extent.len);
        self.event(Event::Entry(Record { extent, ..record }))
    }

    fn advance(&mut self, len: u64) {
        self.summary.input_bytes = self.summary.input_bytes.saturating_add(len);
        (self.progress)(self.summary.input_bytes, None);
    }

    /// Stores `buffer[..len]` and then the `rest`, which goes to its digester too.
    fn store(
        &mut self,
        record: Record,
        buffer: &mut [u8],
        mut len: usize,
        mut rest: Option<(&mut dyn Content, &mut Digester)>,
    ) -> Result<Extent> {
        self.guard(|cutter| cutter.begin_file(&buffer[..len]))?;
        let start = self.cutter.position();
        self.event(Event::Open(Record { extent: Extent { start, len: 0 }, ..record }))?;
        let mut keys = (rest.is_some() || len as u64 >= MIN_INDEXED).then(KeyIndexBuilder::new);
        loop {
            for piece in buffer[..len].chunks(PIECE) {
                if piece.len() == PIECE && is_zeros(piece) {
                    keys = None;
                    self.guard(|cutter| cutter.write_zeros(PIECE as u64))?;
                } else {
                    keys.iter_mut().for_each(|keys| keys.feed(piece));
                    self.guard(|cutter| cutter.write(piece))?;
                }
                self.advance(piece.len() as u64);
            }
            let Some((content, digester)) = rest.as_mut().filter(|_| len >= PIECE) else { break };
            let zeros;
            (zeros, len) = match content
                .skip_zeros()
                .and_then(|zeros| Ok((zeros, fill(*content, &mut buffer[..PIECE])?)))
            {
                Ok(read) => read,
                Err(error) => return self.event(Event::Abandon).and(Err(error.into())),
            };
            digester.zeros(zeros);
            digester.update(&buffer[..len]);
            keys = keys.filter(|_| zeros == 0);
            self.guard(|cutter| cutter.write_zeros(zeros))?;
            self.advance(zeros);
        }
        let extent = Extent { start, len: self.cutter.position() - start };
        self.event(Event::Close(extent))?;
        if let Some(keys) = keys.and_then(KeyIndexBuilder::finish) {
            self.guard(|cutter| cutter.director.push(Item::Keys(extent, keys)))?;
        }
        Ok(extent)
    }
}

/// A path as it is stored: its components after the last `..`, less empty ones and `.`.
pub(crate) fn stored_path(path: &Path) -> Vec<u8> {
    let parts = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/').take_while(|&part| part != b"..");
    let mut parts: Vec<&[u8]> = parts.filter(|part| !matches!(*part, b"" | b".")).collect();
    parts.reverse();
    parts.join(&b'/')
}
