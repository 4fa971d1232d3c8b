//! Keeps parsed pages of the index, so that finding a block or an entry seldom reads the source.

use std::borrow::Cow;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::index::{BlockPage, Index};
use crate::error::{Error, Result};
use crate::format::pages::{Node, Row};
use crate::format::record;

/// How many pages of the index stay in memory.
#[derive(Clone, Copy, Debug)]
pub struct PageLimits {
    /// This many block pages, the first to be read, are never evicted. Reading them takes no lock.
    pub pinned_block_pages: usize,
    /// The bytes for all other block pages.
    pub block_page_bytes: u64,
    pub entry_page_bytes: u64,
}

/// Weighs a page in bytes.
#[derive(Clone)]
struct PageWeighter;

impl Weighter<usize, Arc<Vec<Node>>> for PageWeighter {
    fn weight(&self, _: &usize, nodes: &Arc<Vec<Node>>) -> u64 {
        /// What the allocator adds to a name.
        const OVERHEAD: usize = 16;
        let weight =
            |node: &Node| size_of::<Node>() + OVERHEAD + node.name.len() + record::weight(&node.meta);
        nodes.iter().map(weight).sum::<usize>() as u64
    }
}

impl Weighter<usize, Arc<BlockPage>> for PageWeighter {
    fn weight(&self, _: &usize, page: &Arc<BlockPage>) -> u64 {
        (size_of::<BlockPage>() + page.rows.len() * (size_of::<Row>() + 2 * size_of::<u64>())) as u64
    }
}

type PageCache<T> = Cache<usize, Arc<T>, PageWeighter>;

/// A cache for about `pages` pages. It has one shard, so that a single page may take much of the budget.
fn page_cache<T>(pages: usize, bytes: u64) -> PageCache<T>
where
    PageWeighter: Weighter<usize, Arc<T>>,
{
    let options =
        OptionsBuilder::new().shards(1).estimated_items_capacity(pages).weight_capacity(bytes).build();
    let options = options.expect("both capacities are set");
    Cache::with_options(options, PageWeighter, DefaultHashBuilder::default(), DefaultLifecycle::default())
}

pub struct IndexPages {
    max_pinned: usize,
    pinned_count: AtomicUsize,
    pinned: Vec<OnceLock<Arc<BlockPage>>>,
    /// By the page's number.
    block_pages: PageCache<BlockPage>,
    /// By the id of the page's first entry.
    entry_pages: PageCache<Vec<Node>>,
}

impl IndexPages {
    pub fn new(index: &Index, limits: PageLimits) -> IndexPages {
        IndexPages {
            max_pinned: limits.pinned_block_pages,
            pinned_count: AtomicUsize::new(0),
            pinned: index.contents.block_pages.iter().map(|_| OnceLock::new()).collect(),
            block_pages: page_cache(128, limits.block_page_bytes),
            entry_pages: page_cache(512, limits.entry_page_bytes),
        }
    }

    pub fn block_page(&self, index: &Index, number: usize) -> Result<Cow<'_, Arc<BlockPage>>> {
        if let Some(page) = self.pinned[number].get() {
            return Ok(Cow::Borrowed(page));
        }
        let read = || index.block_page(number).map(Arc::new);
        if self.pinned_count.load(Relaxed) >= self.max_pinned {
            return self.block_pages.get_or_insert_with(&number, read).map(Cow::Owned);
        }
        let page = read()?;
        self.pinned_count.fetch_add(1, Relaxed);
        Ok(Cow::Borrowed(self.pinned[number].get_or_init(|| page)))
    }

    /// The page that holds entry `id`, and the entry's position in it.
    pub fn entry_page(&self, index: &Index, id: u64) -> Result<(Arc<Vec<Node>>, usize)> {
        let tier = &index.tiers[index.tier_of(id)];
        let number = id - tier.first_id;
        if number >= tier.entries.entries() {
            return Err(Error::invalid(format_args!("there is no entry {id}")));
        }
        let page = tier.entries.page_of(number);
        let position = number - tier.entries.ids(page).start;
        let read = || tier.entry_page(&*index.source, page, index.contents.totals().bytes).map(Arc::new);
        Ok((self.entry_pages.get_or_insert_with(&((id - position) as usize), read)?, position as usize))
    }
}
