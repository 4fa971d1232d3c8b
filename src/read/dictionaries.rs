//! An archive's dictionaries, loaded when first needed and kept within a bound on memory.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use hashbrown::HashMap;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::frames::read_dictionary;
use super::index::Index;
use crate::codec::bits::huge;
use crate::codec::dictionary::base::{Dictionary, DictionaryHeader};
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within};
use crate::util::parallel::lock;

/// One dictionary is given at most this part of the memory.
const LARGEST_SHARE: u64 = 3;
/// Freed memory is given back after so many layers, as taking it again is slow.
const TIDY_EVERY: u32 = 4;

#[derive(Clone)]
enum Loaded {
    Base(Arc<Dictionary>),
    Layer(Arc<Layer>),
}

impl Loaded {
    fn preface(&self) -> DictionaryHeader {
        match self {
            Loaded::Base(base) => base.preface,
            Loaded::Layer(layer) => layer.preface,
        }
    }

    fn memory(&self) -> usize {
        match self {
            Loaded::Base(base) => base.memory(),
            Loaded::Layer(layer) => layer.memory(),
        }
    }
}

/// A dictionary, and the memory that it held when it was put in the cache.
type Cached = (Loaded, usize);

/// Even the largest must stay, or each block would load it again. So none weighs more than this.
#[derive(Clone)]
struct Bytes(u64);

impl Weighter<u128, Cached> for Bytes {
    fn weight(&self, _: &u128, cached: &Cached) -> u64 {
        (cached.1 as u64 + 256).min(self.0)
    }
}

/// Loaded dictionaries. Several archives may share one, and then know them by their hashes.
#[derive(Clone)]
pub struct DictionaryCache {
    cache: Arc<Cache<u128, Cached, Bytes>>,
    memory: u64,
}

impl DictionaryCache {
    /// For so many bytes.
    pub fn new(memory: u64) -> DictionaryCache {
        let memory = memory.max(1 << 10);
        DictionaryCache {
            cache: super::cache::new(256, memory, Bytes(memory / LARGEST_SHARE)).into(),
            memory,
        }
    }
}

pub struct Dictionaries {
    cache: DictionaryCache,
    is_shared: bool,
    /// Why each dictionary is damaged, once that is known: its blocks then fail without another try.
    faults: Mutex<HashMap<u32, Error>>,
    forgotten: AtomicU32,
}

impl Dictionaries {
    pub fn new(memory: u64) -> Dictionaries {
        Dictionaries { is_shared: false, ..Dictionaries::on(&DictionaryCache::new(memory)) }
    }

    pub fn on(cache: &DictionaryCache) -> Dictionaries {
        Dictionaries {
            cache: cache.clone(),
            is_shared: true,
            faults: Mutex::default(),
            forgotten: AtomicU32::new(0),
        }
    }

    /// A cached layer holds its expansion, which depends on its base, so its key covers both.
    fn key(&self, index: &Index, number: u32) -> u128 {
        if !self.is_shared {
            return number.into();
        }
        let hash = |number: u32| match number.checked_sub(1) {
            Some(at) => u128::from_le_bytes(index.contents.dictionaries[at as usize].hash.as_chunks().0[0]),
            None => 0,
        };
        hash(number) ^ hash(index.preface(number).base.unwrap_or(0)).rotate_left(1)
    }

    /// The phrases of dictionary `number`, which is 0 or which the root must list.
    pub fn phrasebook(&self, index: &Index, number: u32) -> Result<Phrasebook> {
        let layer = match self.get(index, number)? {
            Loaded::Base(base) => return Ok(Phrasebook::plain(base)),
            Loaded::Layer(layer) => layer,
        };
        let base = self.base(index, layer.preface.base.unwrap_or(0))?;
        let within = |error: Error| error.within(format_args!("dictionary {number}"));
        layer.check_base(&base.preface).map_err(within)?;
        if layer.is_hot() {
            // A quarter stays free for layers as they are stored, which serve far more text.
            let room = (self.cache.memory / 4 * 3).saturating_sub(self.cache.cache.weight());
            let room = room.min(self.cache.memory / LARGEST_SHARE);
            base.phrases().and_then(|base| layer.settle(base, room as usize)).map_err(within)?;
        }
        Phrasebook::new(base, Some(layer))
    }

    pub fn base(&self, index: &Index, number: u32) -> Result<Arc<Dictionary>> {
        match self.get(index, number)? {
            Loaded::Base(base) => Ok(base),
            Loaded::Layer(_) => {
                Err(Error::damaged(format_args!("dictionary {number} is a layer, and no base")))
            }
        }
    }

    /// Loads the first `most` dictionaries and expands the bases, until the memory is nearly full.
    #[cfg(feature = "mount")]
    pub fn preload(&self, index: &Index, most: usize) -> Result<()> {
        for number in 1..=index.contents.dictionaries.len().min(most) as u32 {
            if self.cache.cache.weight() > self.cache.memory / 8 * 7 {
                break;
            }
            if let Loaded::Base(base) = self.get(index, number)? {
                base.phrases()?;
                // This tells the cache how much it has grown.
                self.get(index, number)?;
            }
        }
        Ok(())
    }

    pub fn has(&self, index: &Index, number: u32) -> bool {
        self.cache.cache.contains_key(&self.key(index, number))
    }

    /// Frees a layer that a reader has gone through in order, and so will hardly need again.
    pub fn forget(&self, index: &Index, number: u32) {
        // Tables of all sizes leave gaps in the heap, which would add up over a long text.
        if self.cache.cache.remove(&self.key(index, number)).is_some()
            && self.forgotten.fetch_add(1, Relaxed) % TIDY_EVERY == TIDY_EVERY - 1
        {
            huge::release_freed();
        }
    }

    fn get(&self, index: &Index, number: u32) -> Result<Loaded> {
        if number == 0 {
            return Ok(Loaded::Base(Dictionary::single_bytes()));
        }
        let key = self.key(index, number);
        let (loaded, memory) = self.cache.cache.get_or_insert_with(&key, || {
            if let Some(fault) = lock(&self.faults).get(&number) {
                return Err(fault.clone());
            }
            let loaded = load(index, number, self.is_shared).inspect_err(|error| {
                if error.is_bad_archive() {
                    lock(&self.faults).insert(number, error.clone());
                }
            })?;
            let memory = loaded.memory();
            Ok((loaded, memory))
        })?;
        if loaded.preface() != index.preface(number) {
            return Err(Error::damaged(format_args!("dictionary {number} disagrees with the index")));
        }
        // It grows when its rules are expanded.
        if loaded.memory() != memory {
            self.cache.cache.insert(key, (loaded.clone(), loaded.memory()));
        }
        Ok(loaded)
    }
}

fn load(index: &Index, number: u32, is_shared: bool) -> Result<Loaded> {
    let (stored, listed) =
        (index.stored_dictionary(number)?, &index.contents.dictionaries[number as usize - 1]);
    // Other archives will take it for what its hash says.
    if is_shared && blake3::hash(&stored) != listed.hash {
        return Err(Error::damaged(format_args!("dictionary {number} fails its hash")));
    }
    let loaded = match listed.preface.base {
        None => Dictionary::load(&stored).map(|base| Loaded::Base(base.into())),
        Some(_) => Layer::load(stored).map(|layer| Loaded::Layer(layer.into())),
    };
    loaded.within(format_args!("dictionary {number}"))
}

impl Index {
    /// The preface of dictionary `number`, which may be 0.
    pub fn preface(&self, number: u32) -> DictionaryHeader {
        number.checked_sub(1).map_or(DictionaryHeader::SINGLE_BYTES, |index| {
            self.contents.dictionaries[index as usize].preface
        })
    }

    /// The bytes of dictionary `number`, which counts from 1 and which the root must list.
    pub fn stored_dictionary(&self, number: u32) -> Result<Vec<u8>> {
        let mut damaged = false;
        let stored = self.read_dictionary(number, |_| damaged = true)?;
        if damaged {
            log::warn!("dictionary {number} is damaged; restoring it from its parity");
        }
        Ok(stored)
    }

    /// The same, where `on_gap` hears of the damage that its parity makes up for.
    pub fn read_dictionary(&self, number: u32, on_gap: impl FnMut(Error)) -> Result<Vec<u8>> {
        let run = self.contents.dictionaries[number as usize - 1].place;
        read_dictionary(&*self.source, run, number, on_gap).within(format_args!("dictionary {number}"))
    }
}
