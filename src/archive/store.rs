//! An archive's index and dictionaries, read when first needed and shared by all threads.

use std::borrow::Cow;
use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::source::Source;
use crate::block::dictionary::{Dictionary, Preface};
use crate::error::{Error, Result, Within};
use crate::format::frame::{self, FrameKind, Place};
use crate::format::header::{self, END_LEN, HEADER_LEN};
use crate::format::index::{self, MAX_ROOT, Root, Totals};
use crate::format::pages::{self, Node, Row};
use crate::format::record::{self, Extent};
use crate::format::shards;

const NODE_CACHE: u64 = 24 << 20;
const DICTIONARY_CACHE: u64 = 40 << 20;
/// The first pages of rows to be read stay for good and need no lock: some 30 GB of text in 18 MiB.
const PINNED_PAGES: usize = 256;
const ROW_CACHE: u64 = 8 << 20;

/// Weighs what the caches hold, in bytes.
#[derive(Clone)]
struct Bytes;

impl Weighter<usize, Arc<[Node]>> for Bytes {
    fn weight(&self, _: &usize, nodes: &Arc<[Node]>) -> u64 {
        nodes
            .iter()
            .map(|node| size_of::<Node>() + 16 + node.name.len() + record::weight(&node.meta))
            .sum::<usize>() as u64
    }
}

impl Weighter<usize, Arc<Dictionary>> for Bytes {
    // Even the largest must stay, or each block would load it again.
    fn weight(&self, _: &usize, dictionary: &Arc<Dictionary>) -> u64 {
        (dictionary.memory() as u64).min(DICTIONARY_CACHE / 2)
    }
}

impl Weighter<usize, Arc<Rows>> for Bytes {
    fn weight(&self, _: &usize, page: &Arc<Rows>) -> u64 {
        (size_of::<Rows>() + page.rows.len() * (size_of::<Row>() + 16)) as u64
    }
}

fn cache<V: Clone>(items: usize, bytes: u64) -> Cache<usize, V, Bytes>
where
    Bytes: Weighter<usize, V>,
{
    let options =
        OptionsBuilder::new().shards(1).estimated_items_capacity(items).weight_capacity(bytes).build();
    let options = options.expect("both capacities are set");
    Cache::with_options(options, Bytes, DefaultHashBuilder::default(), DefaultLifecycle::default())
}

/// A page of rows, with the keys that are searched kept dense.
struct Rows {
    rows: Vec<Row>,
    ends: Vec<u64>,
    newlines_at_ends: Vec<u64>,
}

/// A block as the index has it.
#[derive(Clone, Copy, Debug)]
pub struct Located {
    pub number: u64,
    pub row: Row,
    /// The newlines in all the text before it.
    pub newlines_before: u64,
}

pub struct Store {
    /// Tells this archive from every other that the process has opened.
    pub id: u64,
    /// What errors call the archive.
    pub name: String,
    pub source: Box<dyn Source>,
    /// Where the archive ends. An unfinished append may have left bytes after it.
    pub len: u64,
    pub root: Root,
    pinned_rows: Vec<OnceLock<Arc<Rows>>>,
    pinned: AtomicUsize,
    other_rows: Cache<usize, Arc<Rows>, Bytes>,
    /// Why each dictionary is damaged, once that is known: its blocks then fail without another try.
    dictionary_faults: Vec<OnceLock<Error>>,
    nodes: Cache<usize, Arc<[Node]>, Bytes>,
    dictionaries: Cache<usize, Arc<Dictionary>, Bytes>,
}

/// Fills `buffer`; running out of bytes means that the archive was cut.
pub fn read_exact(source: &dyn Source, buffer: &mut [u8], offset: u64) -> Result<()> {
    source.read_at(buffer, offset).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            Error::truncated(format_args!("the file ends before byte {}", offset + buffer.len() as u64))
        }
        _ => error.into(),
    })
}

fn read_place(source: &dyn Source, place: Place) -> Result<Vec<u8>> {
    let mut bytes = vec![0; place.len as usize];
    read_exact(source, &mut bytes, place.offset)?;
    Ok(bytes)
}

/// Checks the header, and returns where the archive ends.
pub fn committed_len(source: &dyn Source) -> Result<u64> {
    let read = || {
        let header =
            read_place(source, Place { offset: 0, len: source.len()?.min(HEADER_LEN as u64) as u32 })?;
        header::read_header(&header)
    };
    // An append sets the header before the file grows, and rewrites it in place: so the length is
    // taken first, and a header that may have been torn is read again.
    let len = source.len()?;
    match read().or_else(|_| read())? {
        0 => Ok(len),
        committed if committed <= len || committed <= source.len()? => Ok(committed),
        committed => Err(Error::truncated(format_args!(
            "{len} bytes are left of {committed}; `vfar recover` saves what is intact"
        ))),
    }
}

/// Reads the root of the archive that ends at `len`.
pub fn read_root(source: &dyn Source, len: u64) -> Result<Root> {
    if len < (HEADER_LEN + END_LEN) as u64 {
        return Err(Error::truncated("the file ends before its index"));
    }
    let end = Place { offset: len - END_LEN as u64, len: END_LEN as u32 };
    let offset = header::read_end(&read_place(source, end)?, end.offset)?;
    let size = end.offset.checked_sub(offset).filter(|&size| size <= (frame::HEADER_LEN + MAX_ROOT) as u64);
    let size = size.ok_or_else(|| Error::damaged("the end frame does not point to a root"))?;
    let bytes = read_place(source, Place { offset, len: size as u32 })?;
    Root::read(frame::payload(&bytes, offset, FrameKind::Root)?, offset)
}

impl Store {
    pub fn open(source: Box<dyn Source>, name: String) -> Result<Store> {
        let len = committed_len(&*source).within(&name)?;
        let root = read_root(&*source, len).within(&name)?;
        Ok(Store::with_root(source, name, len, root))
    }

    pub fn with_root(source: Box<dyn Source>, name: String, len: u64, root: Root) -> Store {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Store {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            pinned_rows: root.block_pages.iter().map(|_| OnceLock::new()).collect(),
            pinned: AtomicUsize::new(0),
            other_rows: cache(128, ROW_CACHE),
            dictionary_faults: root.dictionaries.iter().map(|_| OnceLock::new()).collect(),
            nodes: cache(512, NODE_CACHE),
            dictionaries: cache(16, DICTIONARY_CACHE),
            name,
            source,
            len,
            root,
        }
    }

    /// Reads and checks one frame, and parses its payload.
    pub fn frame<T>(
        &self,
        place: Place,
        kind: FrameKind,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        parse(frame::payload(&read_place(&*self.source, place)?, place.offset, kind)?)
    }

    fn totals_before(&self, page: usize) -> Totals {
        page.checked_sub(1).map(|page| self.root.block_pages[page].1).unwrap_or_default()
    }

    fn rows(&self, page: usize) -> Result<Cow<'_, Arc<Rows>>> {
        if let Some(rows) = self.pinned_rows[page].get() {
            return Ok(Cow::Borrowed(rows));
        }
        if self.pinned.load(Ordering::Relaxed) >= PINNED_PAGES {
            return self.other_rows.get_or_insert_with(&page, || self.read_rows(page)).map(Cow::Owned);
        }
        let rows = self.read_rows(page)?;
        self.pinned.fetch_add(1, Ordering::Relaxed);
        Ok(Cow::Borrowed(self.pinned_rows[page].get_or_init(|| rows)))
    }

    fn read_rows(&self, page: usize) -> Result<Arc<Rows>> {
        let (before, (place, after)) = (self.totals_before(page), self.root.block_pages[page]);
        let count = (after.blocks - before.blocks) as usize;
        let parse = |payload: &[u8]| pages::read_rows(payload, place.offset, count, before.bytes);
        let rows = self.frame(place, FrameKind::BlockPage, parse).within("index")?;
        let mut newlines = before.newlines;
        let newlines_at_ends =
            rows.iter().map(|row| (newlines += u64::from(row.head.newlines), newlines).1).collect();
        let ends: Vec<u64> = rows.iter().map(|row| row.head.end()).collect();
        let known = |row: &Row| row.head.dictionary as usize <= self.root.dictionaries.len();
        if (ends[count - 1], newlines) != (after.bytes, after.newlines) || !rows.iter().all(known) {
            return Err(Error::damaged("a page of the index disagrees with its root"));
        }
        Ok(Arc::new(Rows { rows, ends, newlines_at_ends }))
    }

    /// Finds the first page for which `before` is false, and the row in it that `find` picks.
    fn locate(
        &self,
        before: impl Fn(&Totals) -> bool,
        find: impl Fn(&Rows, Totals) -> usize,
    ) -> Result<Located> {
        let page = self.root.block_pages.partition_point(|page| before(&page.1));
        if page == self.pinned_rows.len() {
            return Err(Error::damaged("something points past the last block"));
        }
        let (rows, first) = (self.rows(page)?, self.totals_before(page));
        let index = find(&rows, first);
        let row = rows.rows[index];
        let newlines_before = rows.newlines_at_ends[index] - u64::from(row.head.newlines);
        Ok(Located { number: first.blocks + index as u64, row, newlines_before })
    }

    pub fn block(&self, number: u64) -> Result<Located> {
        self.locate(|totals| totals.blocks <= number, |_, first| (number - first.blocks) as usize)
    }

    /// The block that holds this offset of the text.
    pub fn block_at(&self, offset: u64) -> Result<Located> {
        self.locate(
            |totals| totals.bytes <= offset,
            |rows, _| rows.ends.partition_point(|&end| end <= offset),
        )
    }

    /// The block that holds the text's `nth` newline, counting from 1.
    pub fn block_of_newline(&self, nth: u64) -> Result<Located> {
        self.locate(
            |totals| totals.newlines < nth,
            |rows, _| rows.newlines_at_ends.partition_point(|&end| end < nth),
        )
    }

    /// The page that holds entry `id`, and the entry's place in it.
    pub fn node(&self, id: u64) -> Result<(Arc<[Node]>, usize)> {
        let pages = &self.root.entry_pages;
        let page = pages.partition_point(|page| page.1 <= id);
        let &(place, end) =
            pages.get(page).ok_or_else(|| Error::invalid(format_args!("there is no entry {id}")))?;
        let first = page.checked_sub(1).map_or(0, |page| pages[page].1);
        let parse = |payload: &[u8]| {
            pages::read_nodes(payload, first..end, self.root.entries(), self.root.totals().bytes)
        };
        let load = || self.frame(place, FrameKind::EntryPage, parse).map(Arc::from).within("index");
        Ok((self.nodes.get_or_insert_with(&page, load)?, (id - first) as usize))
    }

    /// The bytes of dictionary `number`, which counts from 1 and which the root must list.
    pub fn stored_dictionary(&self, number: u32) -> Result<Vec<u8>> {
        let place = self.root.dictionaries[number as usize - 1].place;
        shards::assemble(&read_place(&*self.source, place)?, place.offset, number)
            .within(format_args!("dictionary {number}"))
    }

    /// The preface of dictionary `number`, which may be 0.
    pub fn preface(&self, number: u32) -> Preface {
        match number.checked_sub(1) {
            None => Dictionary::single_bytes().preface,
            Some(index) => self.root.dictionaries[index as usize].preface,
        }
    }

    /// Dictionary `number`, which may be 0.
    pub fn dictionary(&self, number: u32) -> Result<Arc<Dictionary>> {
        if number == 0 {
            return Ok(Dictionary::single_bytes());
        }
        let fault = &self.dictionary_faults[number as usize - 1];
        fault.get().cloned().map_or(Ok(()), Err)?;
        let loaded = self.dictionaries.get_or_insert_with(&(number as usize), || {
            let loaded = Dictionary::load(&self.stored_dictionary(number)?)
                .within(format_args!("dictionary {number}"))?;
            if loaded.preface != self.preface(number) {
                return Err(Error::damaged(format_args!("dictionary {number} disagrees with the index")));
            }
            Ok(Arc::new(loaded))
        });
        loaded.inspect_err(|error| drop(error.is_bad_archive().then(|| fault.set(error.clone()))))
    }

    /// The key index of a sorted extent, if it has one.
    pub fn keys(&self, extent: Extent) -> Result<Option<Vec<u8>>> {
        let Ok(found) = self.root.keys.binary_search_by_key(&extent, |keys| keys.1) else { return Ok(None) };
        self.frame(self.root.keys[found].0, FrameKind::Keys, |payload| match index::read_keys(payload)? {
            (stated, keys) if stated == extent => Ok(Some(keys.to_vec())),
            _ => Err(Error::damaged("a key index belongs to another file")),
        })
    }
}
