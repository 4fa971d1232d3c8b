//! Joins archives by copying their frames. Nothing is recompressed.
//!
//! Each part's journal is replayed rather than rebuilt from its index, so the result extracts from
//! a pipe as the parts do, and a folder that a part only implies never overrides a described one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use hashbrown::HashMap;

use super::output::Output;
use super::writer::PackSummary;
use crate::alphabetic::keys::KeyIndexBuilder;
use crate::archive::Archive;
use crate::archive::store::{Store, read_exact};
use crate::bits::varint::Cursor;
use crate::block::head::{Coding, Head, MAX_TEXT_LEN};
use crate::block::opened::summarize;
use crate::error::{Error, Escaped, Result, Within};
use crate::format::catalog::Catalog;
use crate::format::frame::{self, FrameHeader, FrameKind, Place};
use crate::format::header;
use crate::format::journal::{self, Event, Record};
use crate::format::record::Extent;
use crate::format::sink::Sink;
use crate::meta::Kind;

/// How to [`merge`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MergeOptions {
    /// Consecutive parts that each hold one regular file, all of the same path, hold pieces of one
    /// file. It gets the metadata of its first piece.
    pub join: bool,
    /// Whether the result may replace an existing file.
    pub overwrite: bool,
}

/// Writes one archive with the entries of all `parts`, without recompressing them. A dictionary
/// that parts share is stored once. Parts may share folders; any other shared path is an error.
///
/// ```
/// use vfar::{Archive, Kind, MergeOptions, Metadata, Writer};
/// # let folder = tempfile::tempdir()?;
/// # let [first, second, whole] = ["1.vfa", "2.vfa", "whole.vfa"].map(|name| folder.path().join(name));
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
    let output = Output::create(output.as_ref(), options.overwrite)?;
    merge_into(output, parts.len(), &|number| Archive::open_any(parts[number].as_ref()), options.join)
}

/// Opens a part by its number. Parts are open one at a time, as there may be thousands.
type Opener<'a> = &'a dyn Fn(usize) -> Result<Archive>;

pub(crate) fn merge_into(output: Output, count: usize, open: Opener, join: bool) -> Result<PackSummary> {
    let mut merger = Merger { sink: Sink::new(output)?, base: 0, dictionaries: HashMap::new() };
    let mut next = 0;
    while next < count {
        let joined = if join { Joined::find(next..count, open)? } else { None };
        let run = next..next + joined.as_ref().map_or(1, |joined| joined.pieces);
        let start = merger.base;
        let mut keys = joined.as_ref().is_some_and(|joined| joined.maybe_sorted).then(KeyIndexBuilder::new);
        for number in run.clone() {
            let part = open(number)?;
            let is_piece = joined.is_some();
            if let Some(path) =
                clash(&part.store, &merger.sink.contents().catalog, is_piece && number > next)?
            {
                return Err(clash_error(&path, &part, number, open));
            }
            if let Some(Joined { file, .. }) = joined.as_ref().filter(|_| number == next) {
                let extent = moved(file.extent, start, MAX_TEXT_LEN - start).within(&part.store.name)?;
                merger.sink.event(Event::Entry(Record { extent, ..file.clone() }))?;
            }
            merger.copy(&part.store, is_piece)?;
            feed_keys(&part, &mut keys)?;
        }
        if let Some(keys) = keys.and_then(KeyIndexBuilder::finish) {
            merger.sink.keys(Extent::new(start, merger.base - start), &keys)?;
        }
        next = run.end;
    }
    let (output, archive_bytes, root) = merger.sink.finish()?;
    output.commit(archive_bytes)?;
    Ok(PackSummary { files: root.files, input_bytes: root.input_bytes, archive_bytes, warnings: 0 })
}

/// A file whose pieces are the whole texts of several parts.
struct Joined {
    file: Record,
    pieces: usize,
    /// Some piece has a key index.
    maybe_sorted: bool,
}

impl Joined {
    /// The file that starts in the first of `parts` and goes on in the second, if there is one.
    fn find(parts: std::ops::Range<usize>, open: Opener) -> Result<Option<Joined>> {
        let mut joined: Option<Joined> = None;
        for number in parts {
            let part = open(number)?;
            let Some(piece) = sole_file(&part)? else { break };
            let file = Record { extent: Extent::default(), ..piece.clone() };
            let joined = joined.get_or_insert(Joined { file, pieces: 0, maybe_sorted: false });
            if joined.file.path != piece.path {
                break;
            }
            joined.file.extent.len = joined.file.extent.len.saturating_add(piece.extent.len);
            joined.pieces += 1;
            joined.maybe_sorted |= !part.store.root.keys.is_empty();
        }
        Ok(joined.filter(|joined| joined.pieces > 1))
    }
}

/// The part's only regular file, if that is all of its text.
fn sole_file(part: &Archive) -> Result<Option<Record>> {
    let (root, mut files) = (&part.store.root, Vec::new());
    for found in part.walk().take_while(|_| root.files == 1) {
        let (path, entry) = found?;
        if entry.kind() == Kind::File {
            let path = path.into_os_string().into_encoded_bytes();
            files.push(Record { path, meta: entry.metadata().clone(), extent: entry.node().extent });
        }
    }
    Ok(files.pop().filter(|file| files.is_empty() && file.extent == Extent::new(0, root.totals().bytes)))
}

/// The key indexes of pieces do not add up, so the joined file's is made from its text.
fn feed_keys(part: &Archive, keys: &mut Option<KeyIndexBuilder>) -> Result<()> {
    for number in 0..part.block_count() {
        let is_hole = part.locate_block(number)?.row.head.coding == Coding::Hole;
        keys.take_if(|keys| is_hole || keys.line_out_of_order().is_some());
        let Some(keys) = keys else { break };
        keys.feed(&part.read_block(number)?);
    }
    Ok(())
}

/// The kind and place of each of a part's frames. The first error must end the iteration.
fn frames(part: &Store) -> impl Iterator<Item = Result<(FrameKind, Place)>> {
    let mut offset = header::HEADER_LEN as u64;
    let next = |offset: &mut u64| {
        let mut bytes = [0; frame::HEADER_LEN];
        read_exact(&*part.source, &mut bytes, *offset)?;
        let header = FrameHeader::read(&bytes, *offset)?;
        let place = Place { offset: *offset, len: (frame::HEADER_LEN + header.len) as u32 };
        *offset = place.end();
        Ok::<_, Error>((header.kind()?, place))
    };
    std::iter::from_fn(move || (offset < part.len).then(|| next(&mut offset).within(&part.name)))
}

fn events(part: &Store, place: Place) -> Result<Vec<Event>> {
    part.frame(place, FrameKind::Journal, journal::read).within(&part.name)
}

fn record(event: &Event) -> Option<&Record> {
    match event {
        Event::Entry(record) | Event::Open(record) | Event::Link { record, .. } => Some(record),
        Event::Close(_) | Event::Abandon => None,
    }
}

/// The first path at which the part would replace something of the earlier parts.
fn clash(part: &Store, earlier: &Catalog, skip_files: bool) -> Result<Option<Vec<u8>>> {
    let is_folder = |path: &[u8]| earlier.get(path).map(|old| old.meta.kind == Kind::Directory);
    let mut checked = Vec::new();
    for frame in frames(part) {
        let (FrameKind::Journal, place) = frame? else { continue };
        for Record { path, meta, .. } in events(part, place)?.iter().filter_map(record) {
            if skip_files && meta.kind == Kind::File {
                continue;
            }
            let parent = &path[..memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1)];
            if parent != checked {
                let mut folders = memchr::memchr_iter(b'/', parent).map(|end| &parent[..end]);
                if let Some(folder) = folders.find(|folder| is_folder(folder) == Some(false)) {
                    return Ok(Some(folder.to_vec()));
                }
                checked = parent.to_vec();
            }
            if is_folder(path).is_some_and(|folder| !folder || meta.kind != Kind::Directory) {
                return Ok(Some(path.clone()));
            }
        }
    }
    Ok(None)
}

fn clash_error(path: &[u8], part: &Archive, number: usize, open: Opener) -> Error {
    let holds = |other: &Archive| other.stat(OsStr::from_bytes(path)).is_ok();
    let other = (0..number).rev().filter_map(|number| open(number).ok()).find(holds);
    let other = other.as_ref().map_or("an earlier part", |other| &other.store.name);
    Error::invalid(format_args!("the name is also in {other}")).within(Escaped(path)).within(&part.store.name)
}

/// An extent of a text of `len` bytes, once that text starts at `base`.
fn moved(extent: Extent, base: u64, len: u64) -> Result<Extent> {
    if extent.start.saturating_add(extent.len) > len {
        return Err(Error::damaged("a file lies outside the archive's text"));
    }
    Ok(Extent { start: extent.start + base, ..extent })
}

struct Merger<'a> {
    sink: Sink<Output<'a>>,
    /// The length of the text so far.
    base: u64,
    /// The number of each dictionary, by its hash.
    dictionaries: HashMap<blake3::Hash, u32>,
}

impl Merger<'_> {
    /// Copies one part. If it is a piece of a file, the caller has named that file.
    fn copy(&mut self, part: &Store, is_piece: bool) -> Result<()> {
        let totals = part.root.totals();
        if totals.bytes > MAX_TEXT_LEN - self.base {
            return Err(Error::invalid("the files are longer together than the format's limit"));
        }
        let (mut numbers, mut blocks) = (HashMap::<u32, u32>::from([(0, 0)]), 0);
        for frame in frames(part) {
            match frame? {
                (FrameKind::Journal, place) => {
                    for event in events(part, place)? {
                        if !is_piece || record(&event).is_some_and(|record| record.meta.kind != Kind::File) {
                            let event = self.move_event(event, totals.bytes).within(&part.name)?;
                            self.sink.catalog(&event).within(&part.name)?;
                            self.sink.journal(event)?;
                        }
                    }
                }
                (FrameKind::Block, place) => {
                    let (head, body) = read_block(part, blocks, place)
                        .within(format_args!("{}: block {blocks}", part.name))?;
                    let dictionary = match numbers.get(&head.dictionary) {
                        Some(&number) => number,
                        None => self.dictionary(part, head.dictionary)?,
                    };
                    numbers.insert(head.dictionary, dictionary);
                    let mut payload = Vec::with_capacity(body.len() + 32);
                    Head { start: head.start + self.base, dictionary, ..head }.write(&mut payload);
                    payload.extend_from_slice(&body);
                    self.sink.block(payload)?;
                    blocks += 1;
                }
                _ => {}
            }
        }
        if blocks != totals.blocks {
            return Err(Error::damaged("the index lists more blocks than there are").within(&part.name));
        }
        for &(_, extent) in part.root.keys.iter().filter(|_| !is_piece) {
            if let Some(keys) = part.keys(extent).within(&part.name)? {
                self.sink.keys(Extent { start: extent.start + self.base, ..extent }, &keys)?;
            }
        }
        self.base += totals.bytes;
        Ok(())
    }

    fn move_event(&self, mut event: Event, len: u64) -> Result<Event> {
        match &mut event {
            Event::Entry(record) | Event::Link { record, .. } if record.extent.len == 0 => {}
            Event::Entry(Record { extent, .. })
            | Event::Open(Record { extent, .. })
            | Event::Link { record: Record { extent, .. }, .. }
            | Event::Close(extent) => *extent = moved(*extent, self.base, len)?,
            Event::Abandon => {}
        }
        Ok(event)
    }

    /// The number that a part's dictionary has in the result. It is copied when first needed.
    fn dictionary(&mut self, part: &Store, number: u32) -> Result<u32> {
        let stored = part.stored_dictionary(number).within(&part.name)?;
        let hash = blake3::hash(&stored);
        if hash != part.root.dictionaries[number as usize - 1].hash {
            return Err(Error::damaged(format_args!("dictionary {number} fails its hash")).within(&part.name));
        }
        if !self.dictionaries.contains_key(&hash) {
            self.dictionaries.insert(hash, self.sink.dictionary(&stored)?);
        }
        Ok(self.dictionaries[&hash])
    }
}

/// A block's head and the rest of its payload, which holds wherever the block is moved.
fn read_block(part: &Store, number: u64, place: Place) -> Result<(Head, Vec<u8>)> {
    let row = part.block(number)?.row;
    part.frame(place, FrameKind::Block, |payload| {
        // This also checks that no copy reaches before the part, where other parts will lie.
        if (summarize(payload)?.0, place) != (row.head, row.place) {
            return Err(Error::damaged("the block disagrees with the index"));
        }
        let mut cursor = Cursor::new(payload);
        Ok((Head::read(&mut cursor)?, cursor.rest().to_vec()))
    })
}
