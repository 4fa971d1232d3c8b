//! A stored layer, and what its readers share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::base::{Codec, DictionaryHeader};
use super::layer_rules::{Sequences, StoredRules};
use super::phrases::{MAX_PHRASES, Phrases};
use crate::codec::bits::varint::{self, Cursor};
use crate::error::{Error, Result};
use crate::util::parallel::lock;

pub struct Layer {
    pub preface: DictionaryHeader,
    pub rules: StoredRules,
    /// The rules' texts, for as long as some reader holds them.
    expanded: Mutex<Weak<Phrases>>,
    /// The same, kept with the layer.
    pinned: OnceLock<Arc<Phrases>>,
    /// The rules that reads have followed since that was last considered.
    followed: AtomicUsize,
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

    /// A stored layer for another archive, where its base has the number `base`.
    pub fn moved(stored: &[u8], base: u32) -> Result<Vec<u8>> {
        let (mut cursor, mut moved) = (Cursor::new(stored), Vec::with_capacity(stored.len() + 4));
        DictionaryHeader { base: Some(base), ..DictionaryHeader::read(&mut cursor)? }.write(&mut moved);
        moved.extend_from_slice(cursor.rest());
        Ok(moved)
    }

    pub fn load(stored: Vec<u8>) -> Result<Layer> {
        let mut cursor = Cursor::new(&stored);
        let preface = DictionaryHeader::read(&mut cursor)?;
        if preface.base.is_none() {
            return Err(Error::damaged("a base dictionary stands where a layer should"));
        }
        let (base_len, start) =
            (cursor.count(MAX_PHRASES, "the phrases of a layer's base")?, cursor.position());
        let rules = StoredRules::new(stored, start, base_len, preface.phrases as usize)?;
        Ok(Layer {
            preface,
            rules,
            expanded: Mutex::default(),
            pinned: OnceLock::new(),
            followed: AtomicUsize::new(0),
        })
    }

    /// Fails unless the layer can lie over a dictionary with this preface.
    pub fn check_base(&self, base: &DictionaryHeader) -> Result<()> {
        if !base.takes_layers() || base.phrases as usize != self.rules.base_len {
            return Err(Error::damaged("a layer does not fit its base"));
        }
        Ok(())
    }

    /// The rules' texts, if they are at hand.
    pub(super) fn expanded(&self) -> Option<Arc<Phrases>> {
        self.pinned.get().cloned().or_else(|| self.expanded.try_lock().ok()?.upgrade())
    }

    pub(super) fn expand(&self, base: &Phrases) -> Result<Arc<Phrases>> {
        let mut shared = lock(&self.expanded);
        let phrases = shared.upgrade().map_or_else(|| self.rules.expand(base).map(Arc::new), Ok)?;
        *shared = Arc::downgrade(&phrases);
        Ok(phrases)
    }

    /// Whether another thread is expanding the layer.
    pub(super) fn is_busy(&self) -> bool {
        self.expanded.try_lock().is_err()
    }

    pub(super) fn count_followed(&self, rules: usize) {
        self.followed.fetch_add(rules, Relaxed);
    }

    /// Whether following its rules has cost about as much as expanding them would.
    pub fn is_hot(&self) -> bool {
        // Following one rule takes about as long as expanding four.
        self.followed.load(Relaxed) > self.rules.len / 4
    }

    /// Starts that count again, and keeps the rules' texts if there is `room` for them.
    pub fn settle(&self, base: &Phrases, room: usize) -> Result<()> {
        /// Typical of the text and the offset of one rule.
        const RULE_BYTES: usize = 48;
        self.followed.store(0, Relaxed);
        if self.rules.len * RULE_BYTES <= room {
            let phrases = self.expand(base)?;
            self.pinned.get_or_init(|| phrases);
        }
        Ok(())
    }

    /// The bytes of memory held.
    pub fn memory(&self) -> usize {
        self.rules.memory() + self.pinned.get().map_or(0, |phrases| phrases.memory())
    }
}
