//! Loads an archive's dictionaries into the cache, and decides when a layer is expanded.
//!
//! A layer can be used as it is stored, by expanding on demand the rules that a read needs. Expanding all
//! its rules at once takes milliseconds and eight times the memory, and makes later reads faster.
//!
//! - A cursor that has a long way to go expands the layer at once, and holds the expansion itself.
//! - For other reads, the cache expands a layer once they have expanded an eighth as many rules on demand. It
//!   does so only at the expense of entries that went unused in that time. So reads that are spread over more
//!   layers than fit do not keep evicting each other's expansions.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use hashbrown::HashMap;

use super::cache::{Cache, Cached, Key, Work};
use super::frames::read_dictionary;
use super::index::Index;
use crate::codec::dictionary::base::{Dictionary, DictionaryHeader};
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::error::{Error, Result, Within};
use crate::util::parallel::lock;

/// The cache expands a layer once reads have expanded this fraction of its rules on demand. That takes about
/// ten whole blocks, or a hundred short reads.
const ON_DEMAND_FRACTION: usize = 8;
/// The typical size of an expanded rule: its text and its offset.
const EXPANDED_RULE_BYTES: u64 = 48;

/// Whether a caller wants a layer's rules to be expanded in bulk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expand {
    /// The cache decides, and keeps the expansion.
    IfWorthwhile,
    /// The caller keeps the expansion. If another thread is making it, the caller goes without for now.
    UnlessBusy,
    /// The caller keeps the expansion, and waits for it. This checks every rule.
    Always,
}

struct CachedLayer {
    layer: Arc<Layer>,
    /// The expansion, if the cache keeps it.
    retained: OnceLock<Arc<Phrases>>,
    /// The expansion, for as long as any reader holds it.
    shared: Mutex<Weak<Phrases>>,
    /// Held while the layer is being expanded.
    expanding: Mutex<()>,
    /// The cache's time when the layer's count of on-demand work was last zero.
    counting_since: AtomicU64,
}

impl Cached for Dictionary {
    fn memory(&self) -> usize {
        Dictionary::memory(self)
    }
}

impl Cached for CachedLayer {
    fn memory(&self) -> usize {
        self.layer.rules.memory() + self.retained.get().map_or(0, |phrases| phrases.memory())
    }
}

impl CachedLayer {
    fn expansion(&self) -> Option<Arc<Phrases>> {
        self.retained.get().cloned().or_else(|| lock(&self.shared).upgrade())
    }
}

/// One archive's access to the dictionaries in a cache.
pub struct Dictionaries {
    cache: Arc<Cache>,
    /// Other archives use the cache too, so dictionaries are known by their hashes and not their numbers.
    is_shared: bool,
    /// The error of each dictionary that is known to be damaged, so that it is not read again.
    faults: Mutex<HashMap<u32, Error>>,
}

impl Dictionaries {
    pub fn new(cache: Arc<Cache>, is_shared: bool) -> Dictionaries {
        Dictionaries { cache, is_shared, faults: Mutex::default() }
    }

    fn key(&self, index: &Index, number: u32) -> Key {
        let id = |number: u32| match number.checked_sub(1).filter(|_| self.is_shared) {
            Some(at) => u128::from_le_bytes(index.contents.dictionaries[at as usize].hash.as_chunks().0[0]),
            None => number.into(),
        };
        match index.dictionary_header(number).base {
            None => Key::Base(id(number)),
            Some(base) => Key::Layer { layer: id(number), base: id(base) },
        }
    }

    pub fn is_loaded(&self, index: &Index, number: u32) -> bool {
        number == 0 || self.cache.contains(self.key(index, number))
    }

    /// Base dictionary `number`, which is 0 or a number that the index lists.
    pub fn base(&self, index: &Index, number: u32) -> Result<Arc<Dictionary>> {
        if number == 0 {
            return Ok(Dictionary::single_bytes());
        } else if index.dictionary_header(number).base.is_some() {
            return Err(Error::damaged(format_args!("dictionary {number} is a layer, not a base")));
        }
        let base = self.load(index, number, Work::LoadBase, |stored| Dictionary::load(&stored))?;
        check_header(index, number, base.header).map(|()| base)
    }

    /// The phrases of dictionary `number`, which is 0 or a number that the index lists.
    pub fn phrasebook(&self, index: &Index, number: u32, expand: Expand) -> Result<Phrasebook> {
        let Some(base) = index.dictionary_header(number).base else {
            return self.base(index, number).map(Phrasebook::plain);
        };
        let cached = self.load(index, number, Work::LoadLayer, |stored| {
            Ok(CachedLayer {
                layer: Layer::load(stored)?.into(),
                retained: OnceLock::new(),
                shared: Mutex::default(),
                expanding: Mutex::default(),
                counting_since: AtomicU64::new(0),
            })
        })?;
        check_header(index, number, cached.layer.header)?;
        let place = format_args!("dictionary {number}");
        let book =
            Phrasebook::new(self.base(index, base)?, Some(Arc::clone(&cached.layer))).in_part(place)?;
        let expansion = match (cached.expansion(), expand) {
            (Some(expansion), _) => Ok(Some(expansion)),
            (None, Expand::IfWorthwhile) => {
                self.expand_if_worthwhile(self.key(index, number), &cached, &book)
            }
            (None, expand) => self.expand(&cached, &book, expand),
        };
        Ok(book.with_expansion(expansion.in_part(place)?))
    }

    fn expand(
        &self,
        cached: &CachedLayer,
        book: &Phrasebook,
        expand: Expand,
    ) -> Result<Option<Arc<Phrases>>> {
        let _expanding = match cached.expanding.try_lock() {
            Ok(guard) => guard,
            Err(_) if expand == Expand::Always => lock(&cached.expanding),
            Err(_) => return Ok(None),
        };
        if let Some(expansion) = cached.expansion() {
            return Ok(Some(expansion));
        }
        self.cache.record(Work::ExpandLayer);
        let expansion = Arc::new(cached.layer.rules.expand(book.base.phrases()?)?);
        *lock(&cached.shared) = Arc::downgrade(&expansion);
        Ok(Some(expansion))
    }

    fn expand_if_worthwhile(
        &self,
        key: Key,
        cached: &Arc<CachedLayer>,
        book: &Phrasebook,
    ) -> Result<Option<Arc<Phrases>>> {
        let layer = &cached.layer;
        let work = layer.on_demand_work();
        if work == 0 {
            cached.counting_since.store(self.cache.now(), Relaxed);
        }
        if work <= layer.rules.len / ON_DEMAND_FRACTION {
            return Ok(None);
        }
        layer.reset_on_demand_work();
        let since = cached.counting_since.swap(self.cache.now(), Relaxed);
        let bytes = layer.rules.len as u64 * EXPANDED_RULE_BYTES;
        // The cache would undercount a larger expansion, and so exceed its budget.
        if bytes > self.cache.max_weight() || !self.cache.make_room(bytes, since) {
            return Ok(None);
        }
        let expansion = self.expand(cached, book, Expand::UnlessBusy)?;
        if let Some(expansion) = &expansion {
            cached.retained.get_or_init(|| Arc::clone(expansion));
            self.cache.insert(key, Arc::clone(cached) as Arc<dyn Cached>);
        }
        Ok(expansion)
    }

    /// Loads the first `count` dictionaries and expands the bases, until the cache is nearly full.
    #[cfg(feature = "mount")]
    pub fn preload(&self, index: &Index, count: usize) -> Result<()> {
        for number in 1..=index.contents.dictionaries.len().min(count) as u32 {
            if self.cache.weight() > self.cache.budget() - self.cache.block_budget() {
                break;
            }
            self.phrasebook(index, number, Expand::IfWorthwhile)?.base.phrases()?;
        }
        Ok(())
    }

    fn load<T: Cached>(
        &self,
        index: &Index,
        number: u32,
        work: Work,
        parse: impl FnOnce(Vec<u8>) -> Result<T>,
    ) -> Result<Arc<T>> {
        let read = || {
            self.cache.record(work);
            let stored = index.stored_dictionary(number)?;
            // Other archives will rely on the hash in the key.
            if self.is_shared
                && blake3::hash(&stored) != index.contents.dictionaries[number as usize - 1].hash
            {
                index.source.distrust(index.contents.dictionaries[number as usize - 1].place);
                return Err(Error::damaged(format_args!("dictionary {number} fails its hash")));
            }
            parse(stored).in_part(format_args!("dictionary {number}"))
        };
        self.cache.get_or_load(self.key(index, number), || {
            if let Some(fault) = lock(&self.faults).get(&number) {
                return Err(fault.clone());
            }
            read().inspect_err(|error| {
                if error.is_bad_archive() {
                    lock(&self.faults).insert(number, error.clone());
                }
            })
        })
    }
}

fn check_header(index: &Index, number: u32, header: DictionaryHeader) -> Result<()> {
    if header != index.dictionary_header(number) {
        return Err(Error::damaged(format_args!("dictionary {number} disagrees with the index")));
    }
    Ok(())
}

impl Index {
    /// The header of dictionary `number`, which is 0 or a number that the index lists.
    pub fn dictionary_header(&self, number: u32) -> DictionaryHeader {
        let listed = number.checked_sub(1).map(|at| &self.contents.dictionaries[at as usize]);
        listed.map_or(DictionaryHeader::SINGLE_BYTES, |listed| listed.header)
    }

    /// The stored bytes of dictionary `number`, which counts from 1. Damage that its parity repairs is
    /// logged.
    pub fn stored_dictionary(&self, number: u32) -> Result<Vec<u8>> {
        let mut damaged = false;
        let stored = self.read_dictionary(number, |_| damaged = true)?;
        if damaged {
            log::warn!("dictionary {number} is damaged; restoring it from its parity");
        }
        Ok(stored)
    }

    /// The stored bytes of dictionary `number`, which counts from 1. Each damaged range goes to `on_gap`.
    pub fn read_dictionary(&self, number: u32, on_gap: impl FnMut(Error)) -> Result<Vec<u8>> {
        let run = self.contents.dictionaries[number as usize - 1].place;
        read_dictionary(&*self.source, run, number, on_gap).in_part(format_args!("dictionary {number}"))
    }
}
