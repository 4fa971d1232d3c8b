//! Finds the literals of a pattern in a block by running an automaton over its codewords, without decoding
//! it.
//!
//! The effect of each dictionary phrase on the automaton is computed once, and cached in a table for that
//! dictionary. See `automaton` for what an effect is.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use super::automaton::{Automaton, ShiftAnd, Trie};
use super::literals::Literals;
use crate::codec::bits::cpu::kernel;
use crate::codec::bits::huge::{self, prefetch};
use crate::codec::bits::radix::GROUP_LCM;
use crate::codec::decode::vf::View;
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::layer_rules::LAST;
use crate::codec::head::Coding;
use crate::read::open_block::OpenBlock;
use crate::util::parallel::lock;

/// How many bases and how many layers have their tables cached. Blocks are searched in storage order, so the
/// threads work in at most two regions at a time.
const CACHED_BASES: usize = 2;
const CACHED_LAYERS: usize = 2;
/// The distance, in parts of rules, at which effects are prefetched.
const PREFETCH_DISTANCE: usize = 16;

/// The sorted ranges of a block's literal text in which one of the pattern's literals may end.
pub type Hits = Vec<Range<u32>>;

/// A side of a boundary, which is where a block or a back-reference starts or ends.
#[derive(Clone, Copy)]
pub enum Side {
    Before,
    After,
}

/// Creates a [`Scanner`] for each thread, and hides the type of automaton. An engine caches tables by
/// dictionary number, so it must be used with only one archive.
pub trait Engine: Send + Sync {
    fn scanner(&self) -> Box<dyn Scanner + '_>;
}

pub trait Scanner {
    /// The hits of the loaded block. `None` if there are more than `most`, or if the block does not consist
    /// of valid codewords. The caller then decodes the block, which gives its text or an error.
    fn scan(&mut self, open: &OpenBlock, most: usize) -> Option<Hits>;

    /// Returns false only if no literal can start before the loaded block and continue into it.
    fn may_enter(&mut self, open: &OpenBlock) -> bool;

    /// Whether a literal is in this text.
    fn is_in(&self, text: &[u8]) -> bool;

    /// Returns false only if no literal can cross a boundary that has `text` on the given side.
    fn may_cross(&self, side: Side, text: &[u8]) -> bool;
}

/// The fastest engine that supports these literals, or `None` if there are too many.
pub fn engine(literals: &Literals) -> Option<Box<dyn Engine>> {
    fn boxed<A: Automaton + 'static>(automaton: A, literals: &Literals) -> Box<dyn Engine> {
        let has_digits = literals.strings.iter().flatten().any(u8::is_ascii_digit);
        Box::new(AutomatonEngine {
            automaton,
            has_digits,
            bases: TableCache::default(),
            layers: TableCache::default(),
        })
    }
    let few = ShiftAnd::new(literals).map(|automaton| boxed(automaton, literals));
    few.or_else(|| Trie::new(literals).map(|automaton| boxed(automaton, literals)))
}

/// The effect of every phrase of a dictionary. A layer's table includes the phrases of its base.
struct EffectTable<E> {
    all: Vec<E>,
    /// A bit for each phrase that is not idle. Most phrases are idle, and these bits fit in the CPU cache,
    /// which the effects do not.
    is_active: Vec<u64>,
}

impl<E> EffectTable<E> {
    fn new(all: Vec<E>, is_idle: fn(&E) -> bool) -> EffectTable<E> {
        let bits =
            |some: &[E]| some.iter().rev().fold(0, |bits, effect| bits << 1 | u64::from(!is_idle(effect)));
        EffectTable { is_active: all.chunks(64).map(bits).collect(), all }
    }
}

/// An LRU cache of tables, keyed by dictionary number, with the most recently used first.
struct TableCache<T>(Mutex<Vec<(u32, LazyTable<T>)>>);

/// A table that one thread computes while the others wait. `None` means that the dictionary is damaged.
type LazyTable<T> = Arc<OnceLock<Option<Arc<T>>>>;

impl<T> Default for TableCache<T> {
    fn default() -> Self {
        TableCache(Mutex::default())
    }
}

impl<T> TableCache<T> {
    fn get(&self, number: u32, capacity: usize, make: impl FnOnce() -> Option<T>) -> Option<Arc<T>> {
        let mut all = lock(&self.0);
        let entry = all
            .iter()
            .position(|entry| entry.0 == number)
            .map(|found| all.remove(found).1)
            .unwrap_or_default();
        all.truncate(capacity - 1);
        all.insert(0, (number, Arc::clone(&entry)));
        drop(all);
        entry.get_or_init(|| make().map(Arc::new)).clone()
    }
}

struct AutomatonEngine<A: Automaton> {
    automaton: A,
    /// Whether a literal contains a digit. Delta coding changes only digits, so other literals can still be
    /// found in a delta-coded block.
    has_digits: bool,
    bases: TableCache<EffectTable<A::Effect>>,
    layers: TableCache<EffectTable<A::Effect>>,
}

impl<A: Automaton> AutomatonEngine<A> {
    fn base(&self, open: &OpenBlock) -> Option<Arc<EffectTable<A::Effect>>> {
        let phrases = open.phrases();
        let number = phrases.layer.as_ref().and_then(|layer| layer.header.base);
        self.bases.get(number.unwrap_or(open.block.head.dictionary), CACHED_BASES, || {
            let effects = phrases.base.phrases().ok()?.iter().map(|phrase| self.automaton.effect(phrase));
            Some(EffectTable::new(effects.collect(), A::is_idle))
        })
    }

    /// Computes the table of a layer. The effect of each rule is composed from the effects of its parts.
    fn layer(&self, layer: &Layer, base: &[A::Effect]) -> Option<EffectTable<A::Effect>> {
        let parts = layer.rules.parts().ok()?;
        let len = base.len() + layer.rules.len;
        let mut effects = huge::with_capacity(len);
        effects.extend_from_slice(base);
        effects.resize(len, A::EMPTY);
        let mut rule = base.len();
        let mut effect = A::EMPTY;
        for (at, &part) in parts.iter().enumerate() {
            prefetch(&effects, (parts[(at + PREFETCH_DISTANCE).min(parts.len() - 1)] & !LAST) as usize);
            effect = self.automaton.join(&effect, effects[..rule].get((part & !LAST) as usize)?);
            effects[rule] = effect;
            effect = select_unpredictable(part >= LAST, A::EMPTY, effect);
            rule += usize::from(part >= LAST);
        }
        Some(EffectTable::new(effects, A::is_idle))
    }

    fn table(&self, open: &OpenBlock) -> Option<Arc<EffectTable<A::Effect>>> {
        let Some(layer) = &open.phrases().layer else { return self.base(open) };
        self.layers
            .get(open.block.head.dictionary, CACHED_LAYERS, || self.layer(layer, &self.base(open)?.all))
    }
}

impl<A: Automaton> Engine for AutomatonEngine<A> {
    fn scanner(&self) -> Box<dyn Scanner + '_> {
        Box::new(AutomatonScanner {
            shared: self,
            effects: Vec::new(),
            codewords: Vec::new(),
            spans: Default::default(),
            table: None,
        })
    }
}

struct AutomatonScanner<'a, A: Automaton> {
    shared: &'a AutomatonEngine<A>,
    /// The effect of each import, then of each span.
    effects: Vec<A::Effect>,
    codewords: Vec<u32>,
    spans: [Vec<u32>; 2],
    /// The number and the table of the dictionary that was used last.
    table: Option<(u32, Arc<EffectTable<A::Effect>>)>,
}

impl<A: Automaton> Scanner for AutomatonScanner<'_, A> {
    fn scan(&mut self, open: &OpenBlock, most: usize) -> Option<Hits> {
        let (view, body) = open.block.codewords()?;
        let len = open.block.outline.literal_len;
        let table = self.table_for(open)?;
        let automaton = &self.shared.automaton;
        kernel!(scan_codewords, |_| {
            if open.block.head.coding == Coding::Direct {
                unpack(view, body, &mut self.codewords);
                return run(automaton, &table.all, &self.codewords, len, most);
            }
            self.import_active(view, &table)?;
            if !automaton.can_match(&self.effects) {
                return Some(Vec::new());
            }
            self.effects.clear();
            self.effects.extend(self.spans[0].iter().map(|&id| table.all[id as usize]));
            unpack(view, body, &mut self.codewords);
            self.join_spans(view, len)?;
            run(automaton, &self.effects, &self.codewords, len, most)
        },)
    }

    fn may_enter(&mut self, open: &OpenBlock) -> bool {
        let mut first_effect = || {
            let (view, body) = open.block.codewords()?;
            let table = self.table_for(open)?;
            table.all.get(view.first_phrase(body)? as usize).copied()
        };
        first_effect().is_none_or(|effect| self.shared.automaton.may_continue(&effect))
    }

    fn is_in(&self, text: &[u8]) -> bool {
        self.shared.automaton.is_in(text)
    }

    fn may_cross(&self, side: Side, text: &[u8]) -> bool {
        let automaton = &self.shared.automaton;
        let mut state = A::START;
        let effect = automaton.effect(text);
        match side {
            Side::Before => automaton.step(&mut state, &effect) || state != A::START,
            Side::After => automaton.may_complete(&effect),
        }
    }
}

impl<A: Automaton> AutomatonScanner<'_, A> {
    /// The table for the loaded block, if its codewords can be scanned.
    fn table_for(&mut self, open: &OpenBlock) -> Option<Arc<EffectTable<A::Effect>>> {
        let head = open.block.head;
        if (open.phrases().layer.is_some() && head.coding != Coding::Compact)
            || (self.shared.has_digits && !open.block.counts()?.deltas.is_empty())
        {
            return None;
        }
        let table = match self.table.take().filter(|last| last.0 == head.dictionary) {
            Some(last) => last.1,
            None => self.shared.table(open)?,
        };
        self.table = Some((head.dictionary, Arc::clone(&table)));
        Some(table)
    }

    /// Puts the block's imports in `spans[0]`, and the effects of those that are not idle in `effects`.
    #[inline(always)]
    fn import_active(&mut self, view: &View, table: &EffectTable<A::Effect>) -> Option<()> {
        let [ids, active] = &mut self.spans;
        view.imports(ids);
        if ids.iter().fold(0, |most, &id| most.max(id)) as usize >= table.all.len() {
            return None;
        }
        active.resize(ids.len(), 0);
        let active = &mut active[..];
        let mut count = 0;
        for &id in &*ids {
            active[count] = id;
            count += (table.is_active[id as usize / 64] >> (id % 64) & 1) as usize;
        }
        self.effects.clear();
        self.effects.extend(active[..count].iter().map(|&id| table.all[id as usize]));
        Some(())
    }

    /// Appends the effect of each span. An effect of length 0 has not been computed yet.
    #[inline(always)]
    fn join_spans(&mut self, view: &View, len: usize) -> Option<()> {
        let automaton = &self.shared.automaton;
        let [starts, ends] = &mut self.spans;
        view.spans(starts, ends);
        let imports = self.effects.len();
        self.effects.resize(imports + starts.len(), A::EMPTY);
        let effects = &mut self.effects[..];
        let codewords = &self.codewords[..];
        // Spans are sorted by their starts, so a span may use a later one that lies inside it. Valid spans
        // need less work than twice the text's length. The limit stops a cycle in a damaged block.
        let mut waiting = Vec::new();
        let mut work = 2 * len;
        for first in 0..starts.len() {
            if A::len(&effects[imports + first]) > 0 {
                continue;
            }
            let mut span = first;
            let mut from = starts[first];
            let mut effect = A::EMPTY;
            loop {
                let mut rest = codewords.get(from as usize..ends[span] as usize)?;
                work = work.checked_sub(1)?;
                while let [symbol, after @ ..] = rest
                    && let next = effects.get(*symbol as usize)?
                    && A::len(next) > 0
                {
                    effect = automaton.join(&effect, next);
                    rest = after;
                }
                let reached = ends[span] - rest.len() as u32;
                work = work.saturating_sub((reached - from) as usize);
                if let Some(&unknown) = rest.first() {
                    if waiting.len() == starts.len() {
                        return None;
                    }
                    waiting.push((span, reached, effect));
                    span = (unknown as usize).checked_sub(imports)?;
                    from = starts[span];
                    effect = A::EMPTY;
                    continue;
                }
                effects[imports + span] = effect;
                let Some(outer) = waiting.pop() else { break };
                (span, from, effect) = outer;
            }
        }
        Some(())
    }
}

#[inline(always)]
fn unpack(view: &View, body: &[u8], codewords: &mut Vec<u32>) {
    codewords.resize(view.counts.codewords.next_multiple_of(GROUP_LCM), 0);
    view.counts.packing.unpack(view.code(body), 0, codewords);
    codewords.truncate(view.counts.codewords);
}

/// Runs the automaton over the codewords of a text of `len` bytes. Returns `None` if there are more than
/// `most` hits, or if the codewords are invalid.
#[inline(always)]
fn run<A: Automaton>(
    automaton: &A,
    effects: &[A::Effect],
    codewords: &[u32],
    len: usize,
    most: usize,
) -> Option<Hits> {
    let mut hits = Hits::new();
    let mut state = A::START;
    let mut at = 0u64;
    for &codeword in codewords {
        let effect = effects.get(codeword as usize)?;
        let start = at;
        at += u64::from(A::len(effect));
        if automaton.step(&mut state, effect) {
            add_hit(&mut hits, start..at.min(len as u64), most)?;
        }
    }
    // Only the last phrase may run past the text.
    let last = codewords.last().map_or(0, |&last| A::len(&effects[last as usize]));
    (at >= len as u64 && at - u64::from(last) < len as u64).then_some(hits)
}

#[cold]
#[inline(never)]
fn add_hit(hits: &mut Hits, Range { start, end }: Range<u64>, most: usize) -> Option<()> {
    match hits.last_mut() {
        Some(last) if u64::from(last.end) == start => last.end = end as u32,
        _ => hits.push(start as u32..end as u32),
    }
    (hits.len() <= most).then_some(())
}
