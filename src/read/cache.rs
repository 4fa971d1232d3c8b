//! The cache of dictionaries, their expansions and decoded blocks. They share one budget of bytes.
//!
//! The policy:
//!
//! - Eviction is LRU.
//! - Decoded blocks take at most a quarter of the budget, and at most 16 MiB. Otherwise one pass over
//!   the text would evict every dictionary, and a dictionary costs some twenty times more to load.
//! - An entry that wants to grow, as a layer does when it is expanded, may evict only entries that
//!   have gone unused for a time that it names. See [`Cache::make_room`].
//! - A dictionary counts as at most half of the budget. So the last base and layer stay however large they
//!   are, where each block would otherwise load them again.
//!
//! A hit takes only a shared lock. For that, entries carry a time stamp instead of a place in a list,
//! and eviction searches for the oldest. There are at most a few thousand entries.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError, RwLock, RwLockWriteGuard};

use hashbrown::{HashMap, HashSet};

use crate::util::parallel::lock;

const MAX_BLOCK_BUDGET: u64 = 16 << 20;
/// No entry counts for less than this, which bounds the number of entries.
const MIN_WEIGHT: u64 = 16 << 10;
/// Room for four entries: a base and a layer, and those of a back-reference's target.
const MIN_BUDGET: u64 = 4 * MIN_WEIGHT;

/// Names an entry. It must cover everything that the entry's value depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key {
    Base(u128),
    /// A layer holds its expansion, which is made from the phrases of its base.
    Layer {
        layer: u128,
        base: u128,
    },
    /// The literal text of a block that back-references point to.
    LiteralText {
        archive: u64,
        block: u64,
    },
    /// All the text of a block, with its back-references resolved.
    #[cfg(feature = "mount")]
    BlockText {
        archive: u64,
        block: u64,
    },
}

impl Key {
    fn is_block(self) -> bool {
        !matches!(self, Key::Base(_) | Key::Layer { .. })
    }
}

/// A value that can be cached. Each variant of [`Key`] goes with one type.
pub trait Cached: Any + Send + Sync {
    /// The bytes that the value holds now. If that grows, the cache notices at the next hit.
    fn memory(&self) -> usize;
}

/// The expensive things that the cache is there to avoid.
#[derive(Clone, Copy)]
pub enum Work {
    LoadBase,
    LoadLayer,
    ExpandLayer,
    /// Reading a block from the source, checking it, and parsing its lists.
    OpenBlock,
}

struct Entry {
    value: Arc<dyn Cached>,
    weight: u64,
    last_used: AtomicU64,
}

#[derive(Default)]
struct Group {
    entries: HashMap<Key, Entry>,
    weight: u64,
}

impl Group {
    fn insert(&mut self, key: Key, entry: Entry) {
        self.remove(key);
        self.weight += entry.weight;
        self.entries.insert(key, entry);
    }

    fn remove(&mut self, key: Key) {
        self.weight -= self.entries.remove(&key).map_or(0, |entry| entry.weight);
    }

    /// The time stamp and the key of the least recently used entry.
    fn oldest(&self) -> Option<(u64, Key)> {
        let stamps = self.entries.iter().map(|(&key, entry)| (entry.last_used.load(Relaxed), key));
        stamps.min_by_key(|&(last_used, _)| last_used)
    }
}

#[derive(Default)]
struct Groups {
    dictionaries: Group,
    blocks: Group,
}

impl Groups {
    fn of(&self, key: Key) -> &Group {
        if key.is_block() { &self.blocks } else { &self.dictionaries }
    }

    fn of_mut(&mut self, key: Key) -> &mut Group {
        if key.is_block() { &mut self.blocks } else { &mut self.dictionaries }
    }

    fn weight(&self) -> u64 {
        self.dictionaries.weight + self.blocks.weight
    }

    fn evict_down_to(&mut self, weight: u64) {
        while self.weight() > weight {
            let oldest = self.dictionaries.oldest().into_iter().chain(self.blocks.oldest());
            let (_, key) = oldest.min_by_key(|&(last_used, _)| last_used).expect("something has weight");
            self.of_mut(key).remove(key);
        }
    }
}

pub struct Cache {
    budget: u64,
    groups: RwLock<Groups>,
    /// Advances at each insertion and each call of [`Cache::now`]. Hits only read it, so that threads do
    /// not compete for its cache line.
    clock: AtomicU64,
    /// The keys whose values some thread is loading. Other threads wait for that one.
    loading: Mutex<HashSet<Key>>,
    load_ended: Condvar,
    counts: [AtomicU64; 4],
}

impl Cache {
    pub fn new(budget: u64) -> Cache {
        Cache {
            budget: budget.max(MIN_BUDGET),
            groups: RwLock::default(),
            clock: AtomicU64::new(0),
            loading: Mutex::default(),
            load_ended: Condvar::new(),
            counts: Default::default(),
        }
    }

    #[cfg(any(test, feature = "mount"))]
    pub fn budget(&self) -> u64 {
        self.budget
    }

    /// The most that one dictionary counts as.
    pub fn max_weight(&self) -> u64 {
        self.budget / 2
    }

    /// The part of the budget that decoded blocks may take.
    pub fn block_budget(&self) -> u64 {
        (self.budget / 4).min(MAX_BLOCK_BUDGET)
    }

    /// The part of the budget that is in use.
    #[cfg(any(test, feature = "mount"))]
    pub fn weight(&self) -> u64 {
        self.groups.read().unwrap_or_else(PoisonError::into_inner).weight()
    }

    /// A time that is later than every use of an entry so far.
    pub fn now(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed) + 1
    }

    pub fn record(&self, work: Work) {
        self.counts[work as usize].fetch_add(1, Relaxed);
    }

    pub fn count(&self, work: Work) -> u64 {
        self.counts[work as usize].load(Relaxed)
    }

    /// Whether the key is present. This does not count as a use.
    pub fn contains(&self, key: Key) -> bool {
        self.groups.read().unwrap_or_else(PoisonError::into_inner).of(key).entries.contains_key(&key)
    }

    pub fn get<T: Cached>(&self, key: Key) -> Option<Arc<T>> {
        let groups = self.groups.read().unwrap_or_else(PoisonError::into_inner);
        let entry = groups.of(key).entries.get(&key)?;
        entry.last_used.store(self.clock.load(Relaxed), Relaxed);
        let value = Arc::clone(&entry.value);
        let has_changed = entry.weight != self.weigh(key, &*value);
        drop(groups);
        if has_changed {
            self.insert(key, Arc::clone(&value));
        }
        let value: Arc<dyn Any + Send + Sync> = value;
        Some(value.downcast().expect("each variant of the key goes with one type"))
    }

    /// Returns the cached value, or else loads and inserts it. Errors are not cached.
    pub fn get_or_load<T: Cached, E>(
        &self,
        key: Key,
        load: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        if let Some(value) = self.get(key) {
            return Ok(value);
        }
        let _claim = self.claim(key);
        if let Some(value) = self.get(key) {
            return Ok(value);
        }
        let value = Arc::new(load()?);
        self.insert(key, Arc::clone(&value) as Arc<dyn Cached>);
        Ok(value)
    }

    /// Inserts a value, or weighs it again if it is present.
    pub fn insert(&self, key: Key, value: Arc<dyn Cached>) {
        let weight = self.weigh(key, &*value);
        if key.is_block() && weight > self.block_budget() {
            return;
        }
        let mut groups = self.write();
        // The second tick puts later hits after this insertion.
        let last_used = AtomicU64::new(self.clock.fetch_add(2, Relaxed) + 1);
        groups.of_mut(key).insert(key, Entry { value, weight, last_used });
        while groups.blocks.weight > self.block_budget()
            && let Some((_, oldest)) = groups.blocks.oldest()
        {
            groups.blocks.remove(oldest);
        }
        groups.evict_down_to(self.budget);
    }

    /// Frees `bytes` of the budget, if that takes only entries that have not been used since the time
    /// `unused_since`. Otherwise it evicts nothing and returns false.
    pub fn make_room(&self, bytes: u64, unused_since: u64) -> bool {
        let mut groups = self.write();
        let entries = groups.dictionaries.entries.values().chain(groups.blocks.entries.values());
        let in_use = entries.filter(|entry| entry.last_used.load(Relaxed) >= unused_since);
        let fits = in_use.map(|entry| entry.weight).sum::<u64>() + bytes <= self.budget;
        if fits {
            groups.evict_down_to(self.budget - bytes);
        }
        fits
    }

    fn weigh(&self, key: Key, value: &dyn Cached) -> u64 {
        let weight = (value.memory() as u64).max(MIN_WEIGHT);
        if key.is_block() { weight } else { weight.min(self.max_weight()) }
    }

    fn write(&self) -> RwLockWriteGuard<'_, Groups> {
        self.groups.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until no other thread is loading `key`, and keeps others from doing so.
    fn claim(&self, key: Key) -> Claim<'_> {
        let waited = self.load_ended.wait_while(lock(&self.loading), |loading| loading.contains(&key));
        waited.unwrap_or_else(PoisonError::into_inner).insert(key);
        Claim { cache: self, key }
    }
}

struct Claim<'a> {
    cache: &'a Cache,
    key: Key,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        lock(&self.cache.loading).remove(&self.key);
        self.cache.load_ended.notify_all();
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if self.count(Work::OpenBlock) > 0 {
            log::debug!(
                "blocks opened: {}; bases loaded: {}; layers loaded: {}; layers expanded: {}",
                self.count(Work::OpenBlock),
                self.count(Work::LoadBase),
                self.count(Work::LoadLayer),
                self.count(Work::ExpandLayer),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    struct Value(AtomicU64);

    impl Cached for Value {
        fn memory(&self) -> usize {
            self.0.load(Relaxed) as usize
        }
    }

    /// A full cache of 8 MiB, with bases 0 to 7 inserted in that order.
    fn full_cache() -> Cache {
        let cache = Cache::new(8 * MIB);
        for number in 0..8 {
            cache.insert(Key::Base(number), Arc::new(Value(MIB.into())));
        }
        cache
    }

    fn bases(cache: &Cache) -> Vec<u128> {
        (0..20).filter(|&number| cache.contains(Key::Base(number))).collect()
    }

    #[test]
    fn the_least_recently_used_entry_is_evicted_also_when_another_grows() {
        let cache = full_cache();
        let first = cache.get::<Value>(Key::Base(0)).unwrap();
        cache.insert(Key::Base(8), Arc::new(Value(MIB.into())));
        assert_eq!(bases(&cache), [0, 2, 3, 4, 5, 6, 7, 8]);
        first.0.store(2 * MIB, Relaxed);
        cache.get::<Value>(Key::Base(0));
        assert_eq!(bases(&cache), [0, 3, 4, 5, 6, 7, 8]);
        assert_eq!(cache.weight(), 8 * MIB);
    }

    #[test]
    fn any_number_of_blocks_evicts_only_a_quarter_of_the_dictionaries() {
        let cache = full_cache();
        for block in 0..1000 {
            cache.insert(Key::LiteralText { archive: 1, block }, Arc::new(Value((MIB / 16).into())));
        }
        assert_eq!(bases(&cache), [2, 3, 4, 5, 6, 7]);
        assert!(cache.contains(Key::LiteralText { archive: 1, block: 999 }));
    }

    #[test]
    fn room_is_made_only_from_entries_that_have_gone_unused() {
        let cache = full_cache();
        let since = cache.now();
        for number in 0..6 {
            cache.get::<Value>(Key::Base(number));
        }
        assert!(!cache.make_room(3 * MIB, since));
        assert_eq!(bases(&cache).len(), 8);
        assert!(cache.make_room(2 * MIB, since));
        assert_eq!(bases(&cache), [0, 1, 2, 3, 4, 5]);
    }

    #[test]
    fn threads_that_miss_together_load_once() {
        let cache = Cache::new(MIB);
        let start = std::sync::Barrier::new(8);
        let load = || {
            cache.record(Work::LoadBase);
            std::thread::yield_now();
            Ok::<_, ()>(Value(1.into()))
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    start.wait();
                    cache.get_or_load(Key::Base(1), load).unwrap();
                });
            }
        });
        assert_eq!(cache.count(Work::LoadBase), 1);
    }
}
