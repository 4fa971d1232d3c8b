//! An archive's dictionaries, loaded when first needed and kept within a bound on memory.

use std::sync::{Arc, Mutex};

use hashbrown::HashMap;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::frames::read_dictionary;
use super::index::Index;
use crate::block::dictionary::{Dictionary, Preface};
use crate::block::layer::Layer;
use crate::block::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within};
use crate::parallel::lock;

#[derive(Clone)]
enum Loaded {
    Base(Arc<Dictionary>),
    Layer(Arc<Layer>),
}

impl Loaded {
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

impl Weighter<u32, Cached> for Bytes {
    fn weight(&self, _: &u32, cached: &Cached) -> u64 {
        (cached.1 as u64 + 256).min(self.0)
    }
}

pub struct Dictionaries {
    cache: Cache<u32, Cached, Bytes>,
    memory: u64,
    /// Why each dictionary is damaged, once that is known: its blocks then fail without another try.
    faults: Mutex<HashMap<u32, Error>>,
}

impl Dictionaries {
    pub fn new(memory: u64) -> Dictionaries {
        let memory = memory.max(1 << 10);
        Dictionaries {
            cache: super::cache::new(256, memory, Bytes(memory / 3)),
            memory,
            faults: Mutex::default(),
        }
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
            let room = (self.memory / 4 * 3).saturating_sub(self.cache.weight());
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
            if self.cache.weight() > self.memory / 8 * 7 {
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

    pub fn has(&self, number: u32) -> bool {
        self.cache.contains_key(&number)
    }

    /// Frees a layer that a reader has gone through in order, and so will hardly need again.
    pub fn forget(&self, number: u32) {
        self.cache.remove(&number);
    }

    fn get(&self, index: &Index, number: u32) -> Result<Loaded> {
        if number == 0 {
            return Ok(Loaded::Base(Dictionary::single_bytes()));
        }
        let (loaded, memory) = self.cache.get_or_insert_with(&number, || {
            if let Some(fault) = lock(&self.faults).get(&number) {
                return Err(fault.clone());
            }
            let loaded = load(index, number).inspect_err(|error| {
                if error.is_bad_archive() {
                    lock(&self.faults).insert(number, error.clone());
                }
            })?;
            let memory = loaded.memory();
            Ok((loaded, memory))
        })?;
        // It grows when its rules are expanded.
        if loaded.memory() != memory {
            self.cache.insert(number, (loaded.clone(), loaded.memory()));
        }
        Ok(loaded)
    }
}

fn load(index: &Index, number: u32) -> Result<Loaded> {
    let (stored, listed) = (index.stored_dictionary(number)?, index.preface(number));
    let loaded = match listed.base {
        None => Dictionary::load(&stored).map(|base| (base.preface, Loaded::Base(base.into()))),
        Some(_) => Layer::load(stored).map(|layer| (layer.preface, Loaded::Layer(layer.into()))),
    };
    match loaded.within(format_args!("dictionary {number}"))? {
        (preface, loaded) if preface == listed => Ok(loaded),
        _ => Err(Error::damaged(format_args!("dictionary {number} disagrees with the index"))),
    }
}

impl Index {
    /// The preface of dictionary `number`, which may be 0.
    pub fn preface(&self, number: u32) -> Preface {
        number
            .checked_sub(1)
            .map_or(Preface::SINGLE_BYTES, |index| self.contents.dictionaries[index as usize].preface)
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
