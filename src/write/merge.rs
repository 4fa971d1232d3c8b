//! Merges archives, called parts, by copying their frames. Nothing is recompressed.
//!
//! Each part's journal is replayed instead of being rebuilt from its index. The result can therefore be
//! extracted from a pipe just as the parts can, and an implied directory never overrides one that was packed.
//!
//! The exception is a part whose journal removes entries, since replaying it could remove those of other
//! parts too. The entries of such a part are taken from its index.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::output::file::Output;
use super::output::output_files::Effect;
use super::search_index::indexer::Indexer;
use super::transfer::dictionaries::CopiedDictionaries;
use super::transfer::entries::{self, ArchiveCopy};
use super::transfer::entry_store::FilesInStorageOrder;
use super::writer::PackSummary;
use crate::codec::head::{Coding, Head, MAX_TEXT_LEN};
use crate::error::{Error, Escaped, Result, Within};
use crate::format::frame::Place;
use crate::format::journal::{Event, Record};
use crate::format::layout;
use crate::format::pages::Node;
use crate::format::record::Extent;
use crate::meta::Kind;
use crate::read::{Archive, BlockRef};
use crate::search::index::builder::IndexBuilder;
use crate::search::look::alphabetic::keys::KeyIndexBuilder;
use crate::util::disk::identity;
use crate::util::parallel;
use crate::util::progress::{Progress, Stage};

/// Options for [`merge`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MergeOptions {
    /// Whether to concatenate the files of consecutive parts that each hold only one regular file, of the
    /// same path. The joined file gets the metadata of its first piece.
    pub join: bool,
    /// Whether the result may replace an existing file.
    pub overwrite: bool,
    /// Reports the progress of the merge, and can cancel it.
    pub progress: Progress,
}

/// Writes one archive with the entries of all `parts`, without recompressing them. A dictionary that several
/// parts share is stored only once. Parts may have directories in common, but any other common path is an
/// error. If any part has a search index, the result has one that covers all parts.
///
/// With [`MergeOptions::overwrite`], the output may be one of the parts. It is locked before any part is
/// read, so a concurrent append fails instead of being lost.
///
/// ```
/// use vfar::{Archive, Kind, MergeOptions, Metadata, Writer};
/// # let directory = tempfile::tempdir()?;
/// # let [first, second, whole] = ["1.vfa", "2.vfa", "whole.vfa"].map(|name| directory.path().join(name));
/// for (part, piece) in [(&first, "one\n"), (&second, "two\n")] {
///     let mut writer = Writer::create(part, &Default::default())?;
///     writer.add_file("log", &Metadata::new(Kind::File), piece.as_bytes())?;
///     writer.finish()?;
/// }
/// let mut options = MergeOptions::default();
/// options.join = true;
/// vfar::merge(&whole, &[first, second], &options)?;
/// assert_eq!(std::io::read_to_string(Archive::open(&whole)?.open_file("log")?)?, "one\ntwo\n");
/// # Ok::<(), vfar::Error>(())
/// ```
pub fn merge(
    output: impl AsRef<Path>,
    parts: &[impl AsRef<Path>],
    options: &MergeOptions,
) -> Result<PackSummary> {
    merge_into(Output::create(output.as_ref(), options.overwrite)?, parts, options)
}

/// Merges `parts` into an output that is already open.
pub(crate) fn merge_into(
    output: Output,
    parts: &[impl AsRef<Path>],
    options: &MergeOptions,
) -> Result<PackSummary> {
    let parts: Vec<&Path> = parts.iter().map(AsRef::as_ref).collect();
    let mut total = 0u64;
    let mut blocks = 0u64;
    let mut layers = 0u64;
    let mut is_indexed = false;
    let mut is_empty = true;
    // Only one part is open at a time, since there may be thousands.
    for part in &parts {
        let archive = Archive::open_any(part)?;
        total = total.saturating_add(archive.text_len());
        is_indexed |= archive.is_indexed();
        is_empty = is_empty && has_no_inputs(&archive)?;
        blocks = blocks.saturating_add(archive.block_count());
        layers += archive.contents().dictionaries.iter().filter(|listed| listed.header.base.is_some()).count()
            as u64;
        // The result may replace a part, since it contains everything in that part.
        if let Ok(file) = part.metadata().map(|meta| identity(&meta))
            && output.output_files.effect(file) != Some(Effect::Replaced)
        {
            output.output_files.refuse_if_output(file, archive.name())?;
        }
    }
    if is_empty {
        output.output_files.refuse_empty_replacement().within(&output.name)?;
    }
    if total > MAX_TEXT_LEN {
        return Err(Error::invalid("the total size of the files exceeds the format's limit"));
    }
    layout::check_capacity(blocks, layers)?;
    options.progress.set(Stage::Copying, 0, Some(total));
    let mut merger = Merger {
        out: ArchiveCopy::new(output)?,
        text_offset: 0,
        dictionaries: CopiedDictionaries::default(),
        merged: Vec::new(),
        indexer: is_indexed.then(|| Indexer::new(IndexBuilder::new(parallel::threads(0)), &options.progress)),
        progress: &options.progress,
    };
    while let rest @ [next, ..] = &parts[merger.merged.len()..] {
        match if options.join { JoinedFile::find(rest)? } else { None } {
            Some(joined) => merger.join(&rest[..joined.pieces], &joined)?,
            None => merger.add(next, None)?,
        }
    }
    if let Some(indexer) = &mut merger.indexer {
        indexer.finish(&mut merger.out.sink)?;
    }
    let (output, archive_bytes, tally) = merger.out.sink.finish(&merger.out.catalog)?;
    let warning = output.warning.clone();
    output.commit(archive_bytes)?;
    if let Some(warning) = &warning {
        log::warn!("{warning}");
    }
    let warnings = warning.is_some().into();
    Ok(PackSummary {
        files: tally.files,
        input_bytes: tally.input_bytes,
        archive_bytes,
        warnings,
        ..PackSummary::default()
    })
}

/// Whether nothing at all was added to a part, not even the root directory or a dictionary.
fn has_no_inputs(part: &Archive) -> Result<bool> {
    Ok(part.tally().files == 0
        && part.contents().dictionaries.is_empty()
        && part.journal_frames().within(part.name())?.is_empty())
}

/// A file that is joined from pieces, each of which is the whole text of one part.
struct JoinedFile {
    file: Record,
    pieces: usize,
    /// Whether any piece has a key index, in which case the joined file may be sorted.
    maybe_sorted: bool,
}

impl JoinedFile {
    /// Returns the file that starts in the first of `parts` and continues in at least the second, if any.
    fn find(parts: &[&Path]) -> Result<Option<JoinedFile>> {
        let mut joined: Option<JoinedFile> = None;
        for part in parts {
            let part = Archive::open_any(part)?;
            let Some(piece) = sole_file(&part)? else { break };
            let file = Record { extent: Extent::default(), ..piece.clone() };
            let joined = joined.get_or_insert(JoinedFile { file, pieces: 0, maybe_sorted: false });
            if joined.file.path != piece.path {
                break;
            }
            joined.file.extent.len = joined.file.extent.len.saturating_add(piece.extent.len);
            joined.pieces += 1;
            joined.maybe_sorted |= !part.contents().keys.is_empty();
        }
        Ok(joined.filter(|joined| joined.pieces > 1))
    }
}

/// Returns the part's only regular file, provided that the file is the part's whole text.
fn sole_file(part: &Archive) -> Result<Option<Record>> {
    if part.tally().files != 1 {
        return Ok(None);
    }
    for found in part.walk() {
        let (path, entry) = found?;
        if entry.kind() == Kind::File && entry.node().extent == Extent::new(0, part.text_len()) {
            let path = path.into_os_string().into_encoded_bytes();
            return Ok(Some(Record { path, meta: entry.metadata().clone(), extent: entry.node().extent }));
        }
    }
    Ok(None)
}

/// Builds the key index of a joined file from its text, since those of the pieces cannot be combined. Returns
/// the sorted range and its key index.
fn build_key_index(pieces: &[&Path]) -> Result<Option<(Range<u64>, Vec<u8>)>> {
    let mut keys = KeyIndexBuilder::new();
    for piece in pieces {
        let part = Archive::open_any(piece)?;
        for number in 0..part.block_count() {
            if part.locate_block(number)?.row.head.coding == Coding::Hole || keys.is_unsorted() {
                return Ok(None);
            }
            keys.feed(&part.read_block(number)?);
        }
    }
    Ok(keys.finish())
}

/// A part that is being copied.
struct Part<'a> {
    archive: Archive,
    /// Each journal frame, with the length of the text that precedes it.
    journal: Vec<(Place, u64)>,
    /// If the part is a piece, the path of the joined file.
    piece_of: Option<&'a [u8]>,
    /// Whether the events copied so far have opened a file and not yet closed it.
    has_open_file: bool,
    /// Whether the last event was the marker that precedes an implied directory.
    expects_implied_directory: bool,
}

impl Part<'_> {
    fn events(&self, frame: Place) -> Result<Vec<Event>> {
        self.archive.events(frame).within(self.archive.name())
    }

    fn has_removals(&self) -> Result<bool> {
        for &(frame, _) in self.journal.iter().filter(|_| self.archive.index().version() > 1) {
            if self.events(frame)?.iter().any(|event| matches!(event, Event::Remove(_))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a record is copied to the result. In a piece, the regular files are dropped in favour of the
    /// joined file, and so is any earlier entry that conflicts with the joined file's path.
    fn keeps(&self, record: &Record) -> bool {
        let Some(joined) = self.piece_of else { return true };
        let is_in = |inner: &[u8], outer: &[u8]| matches!(inner.strip_prefix(outer), Some([] | [b'/', ..]));
        match record.meta.kind {
            Kind::File => false,
            Kind::Directory => !is_in(&record.path, joined),
            _ => !is_in(&record.path, joined) && !is_in(joined, &record.path),
        }
    }
}

/// The state of a merge.
struct Merger<'a> {
    out: ArchiveCopy<'a>,
    /// The length of the text merged so far, which is the offset at which the next part's text starts.
    text_offset: u64,
    dictionaries: CopiedDictionaries,
    /// The parts that have been copied.
    merged: Vec<&'a Path>,
    /// Set if any part has a search index.
    indexer: Option<Indexer>,
    progress: &'a Progress,
}

impl<'a> Merger<'a> {
    /// Copies the pieces of one joined file.
    fn join(&mut self, pieces: &[&'a Path], joined: &JoinedFile) -> Result<()> {
        let file =
            Record { extent: Extent::new(self.text_offset, joined.file.extent.len), ..joined.file.clone() };
        for (number, piece) in pieces.iter().enumerate() {
            self.add(piece, Some((&file, number == 0)))?;
        }
        if joined.maybe_sorted
            && let Some((sorted, keys)) = build_key_index(pieces)?
        {
            self.out.sink.keys(file.extent.part(sorted), &keys)?;
        }
        Ok(())
    }

    /// Copies one part. If it is a piece, `joined` has the whole file's record and whether this is the first
    /// piece.
    fn add(&mut self, path: &'a Path, joined: Option<(&Record, bool)>) -> Result<()> {
        let archive = Archive::open_any(path)?;
        let journal = archive.journal_frames().within(archive.name())?;
        let piece_of = joined.map(|(file, _)| &file.path[..]);
        let mut part = Part {
            archive: archive.clone(),
            journal,
            piece_of,
            has_open_file: false,
            expects_implied_directory: false,
        };
        let archive = &archive;
        let name = archive.name();
        let whole = joined.and_then(|(file, is_first)| is_first.then_some(file));
        let mut listed = None;
        if part.has_removals()? {
            part.journal.clear();
            listed = Some(self.copy_directories(&part)?);
        }
        self.check_names(&part, whole)?;
        let mut journal = std::mem::take(&mut part.journal).into_iter().peekable();
        if let Some(file) = whole {
            // Copy its directories first. Otherwise the file's record would create them with default
            // metadata.
            for (frame, _) in journal.by_ref() {
                self.copy_events(&mut part, frame)?;
            }
            self.out.event(Event::Entry(file.clone()))?;
        }
        self.dictionaries.begin_archive();
        for block in archive.blocks() {
            let block = block.within(name)?;
            while let Some((frame, _)) = journal.next_if(|frame| frame.1 <= block.row.head.start) {
                self.copy_events(&mut part, frame)?;
            }
            self.copy_files(&part, listed.as_mut(), block.row.head.end())?;
            self.copy_block(archive, &block)?;
        }
        self.copy_files(&part, listed.as_mut(), u64::MAX)?;
        for (frame, _) in journal {
            self.copy_events(&mut part, frame)?;
        }
        if joined.is_none() {
            self.copy_fingerprints(archive)?;
        }
        for &(_, extent) in &archive.contents().keys {
            if joined.is_none()
                && let Some(keys) = archive.keys(extent).within(name)?
            {
                self.out.sink.keys(Extent { start: extent.start + self.text_offset, ..extent }, &keys)?;
            }
        }
        if let Some(indexer) = &mut self.indexer {
            indexer.copy_index(archive, self.text_offset, &mut self.out.sink)?;
        }
        self.text_offset += archive.text_len();
        self.merged.push(path);
        Ok(())
    }

    /// Fails if an entry of the part, or the `joined` file that it starts, would replace an entry of an
    /// earlier part.
    fn check_names(&self, part: &Part, joined: Option<&Record>) -> Result<()> {
        let check = |record: &Record| self.check_name(part, record);
        for &(frame, _) in &part.journal {
            part.events(frame)?
                .iter()
                .filter_map(Event::record)
                .filter(|record| part.keeps(record))
                .try_for_each(check)?;
        }
        joined.map_or(Ok(()), check)
    }

    fn check_name(&self, part: &Part, Record { path, meta, .. }: &Record) -> Result<()> {
        let old = self.out.catalog.deepest(path)?;
        if old.kind != Kind::Directory || (old.len == path.len() && meta.kind != Kind::Directory) {
            return Err(self.clash_error(&path[..old.len]).within(part.archive.name()));
        }
        Ok(())
    }

    /// Copies the directories of a part from its index, and returns the list of its other entries.
    fn copy_directories(&mut self, part: &Part) -> Result<FilesInStorageOrder> {
        let files = FilesInStorageOrder::new(&part.archive)?;
        for &id in &files.list.directories {
            self.check_name(part, &entries::record(&part.archive, id)?.0)?;
        }
        self.out.directories(&part.archive, &files.list.directories).map(|()| files)
    }

    /// Copies the entries in `files` whose contents start before the text offset `end`.
    fn copy_files(&mut self, part: &Part, files: Option<&mut FilesInStorageOrder>, end: u64) -> Result<()> {
        let Some(files) = files else { return Ok(()) };
        while let Some(names) = files.next_before(end)? {
            let first = &names[0].0;
            if part.keeps(first) {
                let start = self.text_offset + first.extent.start;
                names.iter().try_for_each(|(record, _)| self.check_name(part, record))?;
                self.out.file(names, start)?;
            }
        }
        Ok(())
    }

    /// Copies the hashes of a part's files, which are in its index but not in its journal.
    fn copy_fingerprints(&mut self, part: &Archive) -> Result<()> {
        for found in part.walk() {
            let (path, entry) = found?;
            if let Node { extent, fingerprint: Some(fingerprint), .. } = *entry.node() {
                let extent = Extent { start: self.text_offset + extent.start, ..extent };
                self.out.catalog.set_fingerprint(path.as_os_str().as_bytes(), extent, fingerprint)?;
            }
        }
        Ok(())
    }

    /// The error for a path that two parts have. It names the earlier part.
    fn clash_error(&self, path: &[u8]) -> Error {
        let mut earlier = self.merged.iter().rev().filter_map(|part| Archive::open_any(part).ok());
        let other = earlier.find(|other| other.stat(OsStr::from_bytes(path)).is_ok());
        let other = other.as_ref().map_or("an earlier part", Archive::name);
        Error::invalid(format_args!("the name is also in {other}")).within(Escaped(path))
    }

    /// Copies the events of one journal frame, with their extents moved to the merged text.
    fn copy_events(&mut self, part: &mut Part, frame: Place) -> Result<()> {
        for mut event in part.events(frame)? {
            let is_marker = event == Event::Abandon && !part.has_open_file;
            let is_implied = std::mem::replace(&mut part.expects_implied_directory, is_marker);
            match event {
                Event::Open(_) => part.has_open_file = true,
                Event::Close(_) | Event::Abandon => part.has_open_file = false,
                _ => {}
            }
            if is_marker || !event.record().map_or(part.piece_of.is_none(), |record| part.keeps(record)) {
                continue;
            }
            if let Event::Entry(directory) = &event
                && is_implied
                && directory.meta.kind == Kind::Directory
            {
                if self.out.catalog.get(&directory.path)?.is_some_and(|old| old.meta.kind == Kind::Directory)
                {
                    continue;
                }
                self.out.event(Event::Abandon)?;
            }
            match &mut event {
                Event::Entry(record) | Event::Link { record, .. } if record.extent.len == 0 => {}
                Event::Entry(Record { extent, .. })
                | Event::Open(Record { extent, .. })
                | Event::Link { record: Record { extent, .. }, .. }
                | Event::Close(extent) => {
                    if extent.start.saturating_add(extent.len) > part.archive.text_len() {
                        return Err(Error::damaged("a file lies outside the archive's text")
                            .within(part.archive.name()));
                    }
                    extent.start += self.text_offset;
                }
                Event::Abandon | Event::Remove(_) => {}
            }
            let weight = self.out.catalog.apply(&event).within(part.archive.name())?;
            self.out.sink.event(event, weight)?;
        }
        Ok(())
    }

    /// Copies one block, with its text offset and dictionary number adjusted.
    fn copy_block(&mut self, part: &Archive, block: &BlockRef) -> Result<()> {
        self.progress.check_cancelled()?;
        let head = block.row.head;
        let dictionary = self.dictionaries.number(part, head.dictionary, &mut self.out.sink)?;
        let moved = Head { start: head.start + self.text_offset, dictionary, ..head };
        self.out.sink.block(part.moved_block(block, moved).within(part.name())?)?;
        self.progress.advance(head.len);
        Ok(())
    }
}
