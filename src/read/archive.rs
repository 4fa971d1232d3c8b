//! The [`Archive`] type: an index and caches that all threads share, and the look-ups that readers build on.
//!
//! Its other public methods are beside the types that they return or use: `read_at` in `range_reader`,
//! `open_file` in `file`, `stat` and `walk` in `paths`, and so on.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::cache::Cache;
use super::dictionaries::{Dictionaries, Expand};
use super::index::{BlockPage, BlockRef, Index};
use super::index_pages::{IndexPages, PageLimits};
use super::pool::Pool;
use crate::codec::decode::block::summarize;
use crate::codec::dictionary::base::{Dictionary, DictionaryHeader};
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::Head;
use crate::error::{Error, Result, Within};
use crate::format::frame::FrameKind;
use crate::format::index::{self, Contents, Tally, Totals};
use crate::format::pages::Node;
use crate::format::record::Extent;
use crate::source::bytes::Source;

/// The memory that an archive's caches may take.
#[derive(Clone, Copy, Debug)]
pub struct CacheLimits {
    /// The budget for dictionaries, their expansions and decoded blocks.
    pub cache_bytes: u64,
    pages: PageLimits,
}

impl CacheLimits {
    /// For random reads. The pinned pages take 18 MiB and cover some 16 GB of text.
    pub const DEFAULT: CacheLimits = CacheLimits {
        cache_bytes: 96 << 20,
        pages: PageLimits { pinned_block_pages: 256, block_page_bytes: 8 << 20, entry_page_bytes: 24 << 20 },
    };
    /// For commands that work in storage order and must stay within 128 MiB. Only back-references return to
    /// earlier dictionaries.
    const BULK: CacheLimits = CacheLimits {
        cache_bytes: 28 << 20,
        pages: PageLimits { pinned_block_pages: 4, block_page_bytes: 1 << 20, entry_page_bytes: 6 << 20 },
    };
}

/// A cache, and idle readers, that several archives can use in place of their own.
#[derive(Clone)]
pub struct DictionaryCache {
    cache: Arc<Cache>,
    idle: Arc<IdleReaders>,
}

#[derive(Default)]
pub(super) struct IdleReaders {
    pub range_readers: Pool,
    pub cursors: Pool,
}

impl DictionaryCache {
    /// A cache with a budget of this many bytes.
    pub fn new(bytes: u64) -> DictionaryCache {
        DictionaryCache { cache: Arc::new(Cache::new(bytes)), idle: Arc::default() }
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
/// let archive = vfar::Archive::from_bytes(bytes, "poems.vfa")?;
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
    /// Tells this index from every other that the process has read. Entries and cached blocks carry it.
    id: u64,
    name: String,
    index: Index,
    limits: CacheLimits,
    pages: IndexPages,
    memory: DictionaryCache,
    dictionaries: Dictionaries,
}

impl Drop for Store {
    fn drop(&mut self) {
        // The pools may be shared and live on, and their readers may hold large blocks of this archive.
        self.memory.idle.range_readers.clear();
        self.memory.idle.cursors.clear();
    }
}

impl std::fmt::Debug for Archive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Archive").field(&self.name()).finish()
    }
}

impl Archive {
    /// Returns a handle to the same archive with a cache of `bytes` bytes, in place of the default 96 MiB.
    /// An [`Entry`](crate::Entry) from either handle works with the other.
    ///
    /// The cache holds dictionaries and decoded blocks. The default serves random reads over some 1.5 GB of
    /// text. Beyond that, a read may first have to load a dictionary, which takes about a millisecond.
    pub fn with_dictionary_memory(&self, bytes: u64) -> Archive {
        self.with_caches(CacheLimits { cache_bytes: bytes, ..self.store.limits }, None)
    }

    /// The number of blocks. In order, they hold the deduplicated contents of all files.
    pub fn block_count(&self) -> u64 {
        self.contents().totals().blocks
    }
}

// The errors of these methods do not name the archive. Their callers add its name, and the file's.
impl Archive {
    pub(super) fn new(index: Index, name: &str, limits: CacheLimits) -> Archive {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Archive::build(NEXT_ID.fetch_add(1, Ordering::Relaxed), index, name, limits, None)
    }

    fn build(
        id: u64,
        index: Index,
        name: &str,
        limits: CacheLimits,
        shared: Option<&DictionaryCache>,
    ) -> Archive {
        let memory = shared.cloned().unwrap_or_else(|| DictionaryCache::new(limits.cache_bytes));
        let store = Store {
            id,
            name: name.to_owned(),
            pages: IndexPages::new(&index, limits.pages),
            dictionaries: Dictionaries::new(Arc::clone(&memory.cache), shared.is_some()),
            memory,
            limits,
            index,
        };
        Archive { store: Arc::new(store) }
    }

    fn with_caches(&self, limits: CacheLimits, shared: Option<&DictionaryCache>) -> Archive {
        Archive::build(self.id(), self.store.index.clone(), self.name(), limits, shared)
    }

    /// Replaces the caches with empty ones, to free their memory.
    pub(crate) fn emptied(self) -> Archive {
        self.with_caches(self.store.limits, None)
    }

    /// Applies the memory limits of bulk commands. A remote source keeps its downloads on disk instead.
    pub(crate) fn with_bulk_limits(self) -> Archive {
        self.source().keep_downloads();
        self.with_caches(CacheLimits::BULK, None)
    }

    /// Returns a handle to the same archive that uses a cache which other archives share.
    pub(crate) fn with_shared_cache(&self, cache: &DictionaryCache) -> Archive {
        self.with_caches(self.store.limits, Some(cache))
    }

    pub(crate) fn id(&self) -> u64 {
        self.store.id
    }

    pub(crate) fn cache(&self) -> &Cache {
        &self.store.memory.cache
    }

    pub(super) fn idle_readers(&self) -> &IdleReaders {
        &self.store.memory.idle
    }

    pub(crate) fn index(&self) -> &Index {
        &self.store.index
    }

    pub(crate) fn source(&self) -> &dyn Source {
        &*self.store.index.source
    }

    /// The name that errors give the archive.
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

    /// Every block in order. The pages of the index that this reads are not cached.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = Result<BlockRef>> {
        self.store.index.blocks(0)
    }

    /// Finds the first page whose running totals are not `before` the wanted block, and in it the row that
    /// `find` picks.
    fn locate(
        &self,
        before: impl Fn(&Totals) -> bool,
        find: impl Fn(&BlockPage) -> usize,
    ) -> Result<BlockRef> {
        let page = self.contents().block_pages.partition_point(|page| before(&page.1));
        if page == self.contents().block_pages.len() {
            return Err(Error::damaged("something points past the last block"));
        }
        let page = self.store.pages.block_page(self.index(), page)?;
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

    /// The range of the text that one page of the index covers. If [`Archive::block_at`] fails for `offset`,
    /// it fails for all of this range.
    pub(crate) fn page_range(&self, offset: u64) -> Range<u64> {
        let pages = &self.contents().block_pages;
        let page = pages.partition_point(|page| page.1.bytes <= offset);
        self.store.index.totals_before(page).bytes..pages.get(page).map_or(u64::MAX, |page| page.1.bytes)
    }

    /// A block's payload with `head` in place of its own, for use in another archive.
    pub(crate) fn moved_block(&self, block: &BlockRef, head: Head) -> Result<Vec<u8>> {
        let moved = self.source().read_frame(block.row.place, FrameKind::Block, |payload| {
            // This also checks that no back-reference points before the start of the text, where it would
            // find another archive's text after a merge.
            if summarize(payload)?.0 != block.row.head {
                return Err(Error::damaged("the block disagrees with the index"));
            }
            head.replace_in(payload)
        });
        moved.in_part(format_args!("block {}", block.number))
    }

    /// Finds a block by a number that a user gave. The error names the archive.
    pub(crate) fn locate_block(&self, number: u64) -> Result<BlockRef> {
        let count = self.block_count();
        if number >= count {
            let cause = format_args!("there is no block {number}: the archive has {count}, numbered from 0");
            return Err(Error::invalid(cause).within(self.name()));
        }
        self.block(number).within(self.name())
    }

    /// The page that holds entry `id`, and the entry's position in it.
    pub(super) fn node(&self, id: u64) -> Result<(Arc<Vec<Node>>, usize)> {
        self.store.pages.entry_page(self.index(), id)
    }

    /// The stored bytes of dictionary `number`, which counts from 1. Damage that its parity repairs is
    /// logged.
    pub(crate) fn stored_dictionary(&self, number: u32) -> Result<Vec<u8>> {
        self.store.index.stored_dictionary(number)
    }

    /// The stored bytes of dictionary `number`, which counts from 1. Each damaged range goes to `on_gap`.
    pub(crate) fn read_dictionary(&self, number: u32, on_gap: impl FnMut(Error)) -> Result<Vec<u8>> {
        self.store.index.read_dictionary(number, on_gap)
    }

    /// The header of dictionary `number`, which may be 0.
    pub(crate) fn dictionary_header(&self, number: u32) -> DictionaryHeader {
        self.store.index.dictionary_header(number)
    }

    /// Base dictionary `number`, which may be 0.
    pub(crate) fn base(&self, number: u32) -> Result<Arc<Dictionary>> {
        self.store.dictionaries.base(self.index(), number)
    }

    /// The phrases for blocks that name dictionary `number`, which may be 0.
    pub(super) fn phrasebook(&self, number: u32, expand: Expand) -> Result<Phrasebook> {
        self.store.dictionaries.phrasebook(self.index(), number, expand)
    }

    /// The phrases of dictionary `number`, with every rule of it and of its base expanded and checked.
    /// Readers use the expansion for as long as the caller holds the result.
    pub(crate) fn expanded_phrasebook(&self, number: u32) -> Result<Phrasebook> {
        let phrasebook = self.phrasebook(number, Expand::Always)?;
        phrasebook.expand().map(|()| phrasebook)
    }

    /// Loads as many dictionaries as fit the cache. From a server, it loads only the first.
    #[cfg(feature = "mount")]
    pub(crate) fn preload_dictionaries(&self) -> Result<()> {
        let count = if self.source().is_remote() { 1 } else { self.contents().dictionaries.len() };
        self.store.dictionaries.preload(self.index(), count)
    }

    pub(crate) fn has_loaded(&self, dictionary: u32) -> bool {
        self.store.dictionaries.is_loaded(self.index(), dictionary)
    }

    /// The extent that has a key index and covers more than half of `file`, if there is one.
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
