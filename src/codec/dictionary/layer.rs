//! A layer: a dictionary that adds the rules of one region to a base dictionary.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::base::{Codec, DictionaryHeader};
use super::layer_rules::{Sequences, StoredRules};
use super::phrases::MAX_PHRASES;
use crate::codec::bits::varint::{self, Cursor};
use crate::error::{Error, Result};

pub struct Layer {
    pub header: DictionaryHeader,
    pub rules: StoredRules,
    /// How many rules have been expanded on demand. The cache uses it to decide when to expand them all.
    on_demand_work: AtomicUsize,
}

impl Layer {
    /// The stored form of `rules`, over the `base_len` phrases of dictionary number `base`.
    pub fn store(rules: &Sequences, base: u32, base_len: usize) -> Vec<u8> {
        let mut stored = Vec::new();
        DictionaryHeader { codec: Codec::Repair, phrases: rules.len() as u32, fit: 0, base: Some(base) }
            .write(&mut stored);
        varint::put(&mut stored, base_len as u64);
        rules.write(base_len, &mut stored);
        stored
    }

    /// Rewrites a stored layer for another archive, in which its base has the number `base`.
    pub fn moved(stored: &[u8], base: u32) -> Result<Vec<u8>> {
        let mut cursor = Cursor::new(stored);
        let mut moved = Vec::with_capacity(stored.len() + 4);
        DictionaryHeader { base: Some(base), ..DictionaryHeader::read(&mut cursor)? }.write(&mut moved);
        moved.extend_from_slice(cursor.rest());
        Ok(moved)
    }

    pub fn load(stored: Vec<u8>) -> Result<Layer> {
        let mut cursor = Cursor::new(&stored);
        let header = DictionaryHeader::read(&mut cursor)?;
        if header.base.is_none() {
            return Err(Error::damaged("a base dictionary is stored where a layer is expected"));
        }
        let base_len = cursor.count(MAX_PHRASES, "the phrases of a layer's base")?;
        let start = cursor.position();
        let rules = StoredRules::new(stored, start, base_len, header.phrases as usize)?;
        Ok(Layer { header, rules, on_demand_work: AtomicUsize::new(0) })
    }

    /// Fails unless a dictionary with this header can be the base of this layer.
    pub fn check_base(&self, base: &DictionaryHeader) -> Result<()> {
        if !base.takes_layers() || base.phrases as usize != self.rules.base_len {
            return Err(Error::damaged("a layer does not fit its base"));
        }
        Ok(())
    }

    /// The number of rules that reads have expanded on demand since the last reset.
    pub fn on_demand_work(&self) -> usize {
        self.on_demand_work.load(Relaxed)
    }

    pub fn reset_on_demand_work(&self) {
        self.on_demand_work.store(0, Relaxed);
    }

    pub(super) fn add_on_demand_work(&self, rules: usize) {
        self.on_demand_work.fetch_add(rules, Relaxed);
    }
}
