//! An archive's index and dictionaries, read when first needed and shared by all threads.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::cache;
use super::dictionaries::{Dictionaries, DictionaryCache};
use super::index::{BlockPage, BlockRef, Index};
use crate::codec::decode::block::summarize;
use crate::codec::dictionary::base::{Dictionary, DictionaryHeader};
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::Head;
use crate::error::{Error, Result, Within};
use crate::format::frame::FrameKind;
use crate::format::index::{self, Contents, Tally, Totals};
use crate::format::pages::{Node, Row};
use crate::format::record::{self, Extent};
use crate::source::bytes::Source;

/// What an archive's caches may hold.
#[derive(Clone, Copy)]
struct CacheLimits {
    dictionaries: u64,
    /// The first pages of rows to be read stay for good, and need no lock. Others share some bytes.
    pinned_pages: usize,
    rows: u64,
    nodes: u64,
}

/// The pinned pages list some 16 GB of text, in 18 MiB.
const AT_RANDOM: CacheLimits =
    CacheLimits { dictionaries: 96 << 20, pinned_pages: 256, rows: 8 << 20, nodes: 24 << 20 };
/// A reader that goes through the text in order seldom comes back, and then not far.
const IN_ORDER: CacheLimits =
    CacheLimits { dictionaries: 12 << 20, pinned_pages: 4, rows: 1 << 20, nodes: 6 << 20 };

/// Weighs what the caches hold, in bytes.
#[derive(Clone)]
struct Bytes;

impl Weighter<usize, Arc<Vec<Node>>> for Bytes {
    fn weight(&self, _: &usize, nodes: &Arc<Vec<Node>>) -> u64 {
        nodes
            .iter()
            .map(|node| size_of::<Node>() + 16 + node.name.len() + record::weight(&node.meta))
            .sum::<usize>() as u64
    }
}

impl Weighter<usize, Arc<BlockPage>> for Bytes {
    fn weight(&self, _: &usize, page: &Arc<BlockPage>) -> u64 {
        (size_of::<BlockPage>() + page.rows.len() * (size_of::<Row>() + 16)) as u64
    }
}

/// An open archive. It is `Send + Sync`, and clones share one index and its dictionaries.
///
/// Opening reads only the two ends of the file. Every later read checks the checksums of what it
/// touches, so it returns the right bytes or an error.
///
/// ```
/// # let mut bytes = Vec::new();
/// # let mut writer = vfar::Writer::new(&mut bytes, &Default::default())?;
/// # writer.add_file("poems/tiger.txt", &vfar::Metadata::new(vfar::Kind::File), &b"burning bright"[..])?;
/// # writer.finish()?;
/// let archive = vfar::Archive::from_reader(std::io::Cursor::new(bytes), "poems.vfa")?;
/// let entry = archive.stat("poems/tiger.txt")?;
/// let mut word = [0; 6];
/// archive.read_at(&entry, &mut word, 8)?;
/// assert_eq!(&word, b"bright");
/// assert_eq!(archive.walk().count(), 2);
/// # Ok::<(), vfar::Error>(())
/// ```
#[derive(Clone)]
pub struct Archive {
    store: Arc<Store>,
}

struct Store {
    id: u64,
    name: String,
    index: Index,
    room: CacheLimits,
    pinned_rows: Vec<OnceLock<Arc<BlockPage>>>,
    pinned: AtomicUsize,
    other_rows: Cache<usize, Arc<BlockPage>, Bytes>,
    nodes: Cache<usize, Arc<Vec<Node>>, Bytes>,
    dictionaries: Dictionaries,
}

impl std::fmt::Debug for Archive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Archive").field(&self.name()).finish()
    }
}

// The errors of these operations do not name the archive: their callers add that, with the file.
impl Archive {
    pub(super) fn new(index: Index, name: &str) -> Archive {
        Archive::with_room(index, name, AT_RANDOM)
    }

    fn with_room(index: Index, name: &str, room: CacheLimits) -> Archive {
        Archive::with_dictionaries(index, name, room, Dictionaries::new(room.dictionaries))
    }

    fn with_dictionaries(index: Index, name: &str, room: CacheLimits, dictionaries: Dictionaries) -> Archive {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let store = Store {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            name: name.to_owned(),
            pinned_rows: index.contents.block_pages.iter().map(|_| OnceLock::new()).collect(),
            pinned: AtomicUsize::new(0),
            other_rows: cache::new(128, room.rows, Bytes),
            nodes: cache::new(512, room.nodes, Bytes),
            dictionaries,
            room,
            index,
        };
        Archive { store: Arc::new(store) }
    }

    /// The same archive, without the memory that this one's caches hold.
    pub(crate) fn emptied(self) -> Archive {
        self.reopened(self.store.room)
    }

    /// The same archive, for a reader that goes through it in order.
    pub(crate) fn for_one_pass(self) -> Archive {
        self.source().expect_one_pass();
        self.reopened(IN_ORDER)
    }

    /// The same archive, with its dictionaries among those of others.
    pub(crate) fn with_shared_cache(&self, cache: &DictionaryCache) -> Archive {
        Archive::with_dictionaries(
            self.store.index.clone(),
            self.name(),
            self.store.room,
            Dictionaries::on(cache),
        )
    }

    /// The same archive, with this many bytes for the dictionaries that it keeps loaded, in place of
    /// 96 MiB. That much serves random reads over some 1.5 GB of text. Beyond it, a read may first have
    /// to load a dictionary, which takes about a millisecond.
    pub fn with_dictionary_memory(&self, bytes: u64) -> Archive {
        self.reopened(CacheLimits { dictionaries: bytes, ..self.store.room })
    }

    fn reopened(&self, room: CacheLimits) -> Archive {
        Archive::with_room(self.store.index.clone(), self.name(), room)
    }

    /// Tells this archive from every other that the process has opened.
    pub(super) fn id(&self) -> u64 {
        self.store.id
    }

    pub(crate) fn index(&self) -> &Index {
        &self.store.index
    }

    pub(crate) fn source(&self) -> &dyn Source {
        &*self.store.index.source
    }

    /// What errors call the archive.
    pub(crate) fn name(&self) -> &str {
        &self.store.name
    }

    /// Where the archive ends. An unfinished append may have left bytes after it.
    pub(crate) fn len(&self) -> u64 {
        self.store.index.len
    }

    pub(crate) fn contents(&self) -> &Contents {
        &self.store.index.contents
    }

    pub(crate) fn tally(&self) -> Tally {
        self.store.index.tally
    }

    pub(crate) fn text_len(&self) -> u64 {
        self.contents().totals().bytes
    }

    /// Every block, read past the caches.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = Result<BlockRef>> {
        self.store.index.blocks(0)
    }

    fn block_page(&self, page: usize) -> Result<Cow<'_, Arc<BlockPage>>> {
        let store = &*self.store;
        if let Some(rows) = store.pinned_rows[page].get() {
            return Ok(Cow::Borrowed(rows));
        }
        let read = || store.index.block_page(page).map(Arc::new);
        if store.pinned.load(Ordering::Relaxed) >= store.room.pinned_pages {
            return store.other_rows.get_or_insert_with(&page, read).map(Cow::Owned);
        }
        let rows = read()?;
        store.pinned.fetch_add(1, Ordering::Relaxed);
        Ok(Cow::Borrowed(store.pinned_rows[page].get_or_init(|| rows)))
    }

    /// Finds the first page for which `before` is false, and the row in it that `find` picks.
    fn locate(
        &self,
        before: impl Fn(&Totals) -> bool,
        find: impl Fn(&BlockPage) -> usize,
    ) -> Result<BlockRef> {
        let page = self.contents().block_pages.partition_point(|page| before(&page.1));
        if page == self.contents().block_pages.len() {
            return Err(Error::damaged("something points past the last block"));
        }
        let page = self.block_page(page)?;
        Ok(page.block(find(&page)))
    }

    pub(crate) fn block(&self, number: u64) -> Result<BlockRef> {
        self.locate(|totals| totals.blocks <= number, |page| (number - page.first) as usize)
    }

    /// The block that holds this offset of the text.
    pub(crate) fn block_at(&self, offset: u64) -> Result<BlockRef> {
        self.locate(|totals| totals.bytes <= offset, |page| page.ends.partition_point(|&end| end <= offset))
    }

    /// The block that holds the text's `nth` newline, counting from 1.
    pub(super) fn block_of_newline(&self, nth: u64) -> Result<BlockRef> {
        self.locate(
            |totals| totals.newlines < nth,
            |page| page.newlines_at_ends.partition_point(|&end| end < nth),
        )
    }

    /// The text that cannot be found if [`Archive::block_at`] fails for this offset.
    pub(crate) fn page_range(&self, offset: u64) -> Range<u64> {
        let pages = &self.contents().block_pages;
        let page = pages.partition_point(|page| page.1.bytes <= offset);
        self.store.index.totals_before(page).bytes..pages.get(page).map_or(u64::MAX, |page| page.1.bytes)
    }

    /// A block's payload for another archive, where it has this `head`.
    pub(crate) fn moved_block(&self, block: &BlockRef, head: Head) -> Result<Vec<u8>> {
        let moved = self.source().read_frame(block.row.place, FrameKind::Block, |payload| {
            // This also checks that no copy reaches before the text, where another's may come to lie.
            if summarize(payload)?.0 != block.row.head {
                return Err(Error::damaged("the block disagrees with the index"));
            }
            head.replace_in(payload)
        });
        moved.within(format_args!("block {}", block.number))
    }

    /// The page that holds entry `id`, and the entry's place in it.
    pub(super) fn node(&self, id: u64) -> Result<(Arc<Vec<Node>>, usize)> {
        let index = &self.store.index;
        let tier = &index.tiers[index.tier_of(id)];
        let (number, page) = (id - tier.first_id, tier.entries.page_of(id - tier.first_id));
        if number >= tier.entries.entries() {
            return Err(Error::invalid(format_args!("there is no entry {id}")));
        }
        let within = number - tier.entries.ids(page).start;
        let read = || tier.entry_page(self.source(), page, self.text_len()).map(Arc::new);
        Ok((self.store.nodes.get_or_insert_with(&((id - within) as usize), read)?, within as usize))
    }

    /// The bytes of dictionary `number`, which counts from 1 and which the root must list.
    pub(crate) fn stored_dictionary(&self, number: u32) -> Result<Vec<u8>> {
        self.store.index.stored_dictionary(number)
    }

    /// The same, where `on_gap` hears of the damage that its parity makes up for.
    pub(crate) fn read_dictionary(&self, number: u32, on_gap: impl FnMut(Error)) -> Result<Vec<u8>> {
        self.store.index.read_dictionary(number, on_gap)
    }

    /// The preface of dictionary `number`, which may be 0.
    pub(crate) fn preface(&self, number: u32) -> DictionaryHeader {
        self.store.index.preface(number)
    }

    /// Base dictionary `number`, which may be 0.
    pub(crate) fn base(&self, number: u32) -> Result<Arc<Dictionary>> {
        self.store.dictionaries.base(&self.store.index, number)
    }

    /// The phrases for blocks that name dictionary `number`, which may be 0.
    pub(crate) fn phrasebook(&self, number: u32) -> Result<Phrasebook> {
        self.store.dictionaries.phrasebook(&self.store.index, number)
    }

    /// Loads as many dictionaries as stay in memory; from a server, only the first.
    #[cfg(feature = "mount")]
    pub(crate) fn preload_dictionaries(&self) -> Result<()> {
        let most = if self.source().is_remote() { 1 } else { usize::MAX };
        self.store.dictionaries.preload(&self.store.index, most)
    }

    pub(super) fn has_loaded(&self, dictionary: u32) -> bool {
        self.store.dictionaries.has(&self.store.index, dictionary)
    }

    pub(super) fn forget_layer(&self, number: u32) {
        self.store.dictionaries.forget(&self.store.index, number);
    }

    /// The part of a file that has a key index. It is most of the file.
    pub(crate) fn sorted_part(&self, file: Extent) -> Option<Extent> {
        let listed = &self.contents().keys;
        let first = listed.get(listed.partition_point(|keys| keys.1.start < file.start))?.1;
        (first.end() <= file.end() && first.len > file.len / 2).then_some(first)
    }

    /// The key index of a sorted extent, if it has one.
    pub(crate) fn keys(&self, extent: Extent) -> Result<Option<Vec<u8>>> {
        let listed = &self.contents().keys;
        let Ok(found) = listed.binary_search_by_key(&extent, |keys| keys.1) else { return Ok(None) };
        self.source().read_frame(listed[found].0, FrameKind::Keys, |payload| {
            match index::read_keys(payload)? {
                (stated, keys) if stated == extent => Ok(Some(keys.to_vec())),
                _ => Err(Error::damaged("a key index belongs to another file")),
            }
        })
    }
}
