//! Runs a matcher over a block's codewords, without its text.

use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use hashbrown::HashMap;

use super::automaton::{Automaton, ShiftAnd, Trie};
use super::literals::Literals;
use crate::archive::reader::Slot;
use crate::bits::cpu::fastest;
use crate::bits::huge;
use crate::bits::radix::GROUPS;
use crate::block::head::Coding;
use crate::block::layer::Layer;
use crate::block::vf::View;
use crate::parallel::lock;

/// The base dictionaries whose effects are kept, and the layers.
const KEPT_BASES: usize = 2;
const KEPT_LAYERS: usize = 4;

/// The ranges of a block's own text in which a literal may end, in order.
pub type Hits = Vec<Range<u32>>;

/// A side of a seam.
#[derive(Clone, Copy)]
pub enum Side {
    Before,
    After,
}

/// Makes a [`Scanner`] for each thread, whatever the sort of matcher.
pub trait Engine: Send + Sync {
    fn scanner(&self) -> Box<dyn Scanner + '_>;
}

pub trait Scanner {
    /// The hits of the loaded block. `None` if there are more than `most`, or if the block is not
    /// sound codewords: decoding it then gives its text or its error.
    fn scan(&mut self, slot: &Slot, most: usize) -> Option<Hits>;

    /// Whether a literal is in this text.
    fn is_in(&self, text: &[u8]) -> bool;

    /// False only if no literal crosses the seam that this text is on that side of.
    fn may_cross(&self, side: Side, text: &[u8]) -> bool;
}

/// The fastest engine that can hold these literals.
pub fn engine(literals: &Literals) -> Option<Box<dyn Engine>> {
    fn boxed<A: Automaton + 'static>(automaton: A) -> Box<dyn Engine> {
        Box::new(Shared { automaton, bases: Recent::default(), layers: Recent::default() })
    }
    ShiftAnd::new(literals).map(boxed).or_else(|| Trie::new(literals).map(boxed))
}

/// The effect of every phrase of a dictionary.
struct Table<E> {
    all: Vec<E>,
    /// The same as indexes into the distinct effects, if those are few. Looking up a block's imports
    /// is mostly cache misses, and this form fits the cache.
    compact: Option<(Vec<u16>, Vec<E>)>,
}

impl<E: Copy + Eq + Hash> Table<E> {
    fn new(effects: impl ExactSizeIterator<Item = E>) -> Table<E> {
        let mut all = huge::with_capacity(effects.len());
        all.extend(effects);
        let (mut numbers, mut distinct) = (HashMap::new(), Vec::new());
        let number = |&effect: &E| {
            *numbers.entry(effect).or_insert_with(|| {
                distinct.push(effect);
                u16::try_from(distinct.len() - 1).ok()
            })
        };
        let indexes: Option<Vec<u16>> = all.iter().map(number).collect();
        Table { compact: indexes.map(|indexes| (indexes, distinct)), all }
    }
}

/// What has been worked out for some dictionaries, by their numbers, the last used first. `None` is
/// for one that is damaged.
struct Recent<T>(Mutex<Vec<(u32, Made<T>)>>);

type Made<T> = Arc<OnceLock<Option<Arc<T>>>>;

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Recent(Mutex::default())
    }
}

impl<T> Recent<T> {
    fn get(&self, number: u32, kept: usize, make: impl FnOnce() -> Option<T>) -> Option<Arc<T>> {
        let mut all = lock(&self.0);
        let made =
            all.iter().position(|made| made.0 == number).map(|found| all.remove(found).1).unwrap_or_default();
        all.truncate(kept - 1);
        all.insert(0, (number, Arc::clone(&made)));
        drop(all);
        made.get_or_init(|| make().map(Arc::new)).clone()
    }
}

struct Shared<A: Automaton> {
    automaton: A,
    bases: Recent<Table<A::Effect>>,
    layers: Recent<Vec<A::Effect>>,
}

impl<A: Automaton> Shared<A> {
    fn base(&self, slot: &Slot) -> Option<Arc<Table<A::Effect>>> {
        let phrases = slot.phrases();
        let number = phrases.layer.as_ref().and_then(|layer| layer.preface.base);
        self.bases.get(number.unwrap_or(slot.block.head.dictionary), KEPT_BASES, || {
            Some(Table::new(phrases.base.phrases().ok()?.iter().map(|phrase| self.automaton.effect(phrase))))
        })
    }

    /// The effect of each rule, from those of its parts.
    fn layer(&self, layer: &Layer, base: &[A::Effect]) -> Option<Vec<A::Effect>> {
        let (rules, mut effects) = (layer.rules.sequences().ok()?, Vec::with_capacity(layer.rules.len));
        for rule in 0..rules.len() {
            let mut effect = A::EMPTY;
            for part in rules.get(rule).iter().map(|&part| part as usize) {
                let (table, index) =
                    if part < base.len() { (base, part) } else { (&effects[..], part - base.len()) };
                effect = self.automaton.join(&effect, table.get(index)?);
            }
            effects.push(effect);
        }
        Some(effects)
    }
}

impl<A: Automaton> Engine for Shared<A> {
    fn scanner(&self) -> Box<dyn Scanner + '_> {
        Box::new(Local {
            shared: self,
            effects: Vec::new(),
            codewords: Vec::new(),
            spans: Default::default(),
            layer: None,
        })
    }
}

struct Local<'a, A: Automaton> {
    shared: &'a Shared<A>,
    /// The effect of each import, then of each span.
    effects: Vec<A::Effect>,
    codewords: Vec<u32>,
    spans: [Vec<u32>; 2],
    /// The number and the effects of the last layer.
    layer: Option<(u32, Arc<Vec<A::Effect>>)>,
}

impl<A: Automaton> Scanner for Local<'_, A> {
    fn scan(&mut self, slot: &Slot, most: usize) -> Option<Hits> {
        let (view, body) = slot.block.codewords()?;
        let (table, len, number) =
            (self.shared.base(slot)?, slot.block.outline.own_len, slot.block.head.dictionary);
        match &slot.phrases().layer {
            None => self.layer = None,
            Some(_) if slot.block.head.coding != Coding::Compact => return None,
            Some(_) if self.layer.as_ref().is_some_and(|last| last.0 == number) => {}
            Some(layer) => {
                let effects =
                    self.shared.layers.get(number, KEPT_LAYERS, || self.shared.layer(layer, &table.all));
                self.layer = Some((number, effects?));
            }
        }
        let automaton = &self.shared.automaton;
        fastest(
            #[inline(always)]
            |_| {
                if slot.block.head.coding == Coding::Direct {
                    unpack(view, body, &mut self.codewords);
                    return run(automaton, &table.all, &self.codewords, len, most);
                }
                self.import(view, &table)?;
                if !automaton.can_match(&self.effects) {
                    return Some(Vec::new());
                }
                unpack(view, body, &mut self.codewords);
                self.join_spans(view, len)?;
                run(automaton, &self.effects, &self.codewords, len, most)
            },
        )
    }

    fn is_in(&self, text: &[u8]) -> bool {
        self.shared.automaton.is_in(text)
    }

    fn may_cross(&self, side: Side, text: &[u8]) -> bool {
        let (automaton, mut state) = (&self.shared.automaton, A::START);
        let effect = automaton.effect(text);
        match side {
            Side::Before => automaton.step(&mut state, &effect) || state != A::START,
            Side::After => automaton.may_complete(&effect),
        }
    }
}

impl<A: Automaton> Local<'_, A> {
    #[inline(always)]
    fn import(&mut self, view: &View, table: &Table<A::Effect>) -> Option<()> {
        view.imports(&mut self.spans[0]);
        let (ids, rules) =
            self.spans[0].split_at(self.spans[0].partition_point(|&id| (id as usize) < table.all.len()));
        if ids.iter().fold(0, |most, &id| most.max(id)) as usize >= table.all.len() {
            return None;
        }
        self.effects.clear();
        match &table.compact {
            Some((indexes, distinct)) => {
                self.effects.extend(ids.iter().map(|&id| distinct[usize::from(indexes[id as usize])]));
            }
            None => self.effects.extend(ids.iter().map(|&id| table.all[id as usize])),
        }
        for &id in rules {
            self.effects.push(*self.layer.as_ref()?.1.get((id as usize).wrapping_sub(table.all.len()))?);
        }
        Some(())
    }

    /// Appends the effect of each span. One of length 0 is not known yet.
    #[inline(always)]
    fn join_spans(&mut self, view: &View, len: usize) -> Option<()> {
        let (automaton, [starts, ends]) = (&self.shared.automaton, &mut self.spans);
        view.spans(starts, ends);
        let imports = self.effects.len();
        self.effects.resize(imports + starts.len(), A::EMPTY);
        let (effects, codewords) = (&mut self.effects[..], &self.codewords[..]);
        // Spans are in the order of their starts, so one may use a later one that lies inside it.
        // Sound spans take less work than the text is long, and a cycle runs out of it.
        let (mut waiting, mut work) = (Vec::new(), 2 * len);
        for first in 0..starts.len() {
            if A::len(&effects[imports + first]) > 0 {
                continue;
            }
            let (mut span, mut from, mut effect) = (first, starts[first], A::EMPTY);
            loop {
                let mut rest = codewords.get(from as usize..ends[span] as usize)?;
                work = work.checked_sub(1)?;
                while let [symbol, after @ ..] = rest
                    && let next = effects.get(*symbol as usize)?
                    && A::len(next) > 0
                {
                    (effect, rest) = (automaton.join(&effect, next), after);
                }
                let reached = ends[span] - rest.len() as u32;
                work = work.saturating_sub((reached - from) as usize);
                if let Some(&unknown) = rest.first() {
                    if waiting.len() == starts.len() {
                        return None;
                    }
                    waiting.push((span, reached, effect));
                    span = (unknown as usize).checked_sub(imports)?;
                    (from, effect) = (starts[span], A::EMPTY);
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
    codewords.resize(view.counts.codewords.next_multiple_of(GROUPS), 0);
    view.counts.packing.unpack(view.code(body), 0, codewords);
    codewords.truncate(view.counts.codewords);
}

#[inline(always)]
fn run<A: Automaton>(
    automaton: &A,
    effects: &[A::Effect],
    codewords: &[u32],
    len: usize,
    most: usize,
) -> Option<Hits> {
    let (mut hits, mut state, mut at) = (Hits::new(), A::START, 0u64);
    for &codeword in codewords {
        let effect = effects.get(codeword as usize)?;
        let start = at;
        at += u64::from(A::len(effect));
        if automaton.step(&mut state, effect) {
            note(&mut hits, start..at.min(len as u64), most)?;
        }
    }
    // Only the last phrase may run past the text.
    let last = codewords.last().map_or(0, |&last| A::len(&effects[last as usize]));
    (at >= len as u64 && at - u64::from(last) < len as u64).then_some(hits)
}

#[cold]
#[inline(never)]
fn note(hits: &mut Hits, Range { start, end }: Range<u64>, most: usize) -> Option<()> {
    match hits.last_mut() {
        Some(last) if u64::from(last.end) == start => last.end = end as u32,
        _ => hits.push(start as u32..end as u32),
    }
    (hits.len() <= most).then_some(())
}
