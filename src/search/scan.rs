//! Runs a matcher over a block's codewords, without its text.

use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use hashbrown::HashMap;

use super::automaton::{Automaton, ShiftAnd, Trie};
use super::literals::Literals;
use crate::archive::reader::Slot;
use crate::bits::huge;
use crate::block::head::Coding;
use crate::block::vf::{View, fastest};

/// Codewords unpacked at a time are a multiple of every group size.
const GROUPS: usize = 12;
/// The dictionaries whose effects are kept.
const KEPT: usize = 2;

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
        Box::new(Shared { automaton, tables: Mutex::default() })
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

type SharedTable<A> = Arc<Table<<A as Automaton>::Effect>>;

struct Shared<A: Automaton> {
    automaton: A,
    /// By dictionary number, the last used first.
    tables: Mutex<Vec<(u32, SharedTable<A>)>>,
}

impl<A: Automaton> Shared<A> {
    fn table(&self, slot: &Slot) -> SharedTable<A> {
        let number = slot.block.head.dictionary;
        let mut tables = self.tables.lock().expect("making a table does not panic");
        let table = match tables.iter().position(|table| table.0 == number) {
            Some(found) => tables.remove(found).1,
            None => {
                tables.truncate(KEPT - 1);
                Arc::new(Table::new(
                    slot.dictionary().phrases.iter().map(|phrase| self.automaton.effect(phrase)),
                ))
            }
        };
        tables.insert(0, (number, table.clone()));
        table
    }
}

impl<A: Automaton> Engine for Shared<A> {
    fn scanner(&self) -> Box<dyn Scanner + '_> {
        Box::new(Local {
            shared: self,
            effects: Vec::new(),
            codewords: Vec::new(),
            spans: Default::default(),
        })
    }
}

struct Local<'a, A: Automaton> {
    shared: &'a Shared<A>,
    /// The effect of each import, then of each span.
    effects: Vec<A::Effect>,
    codewords: Vec<u32>,
    spans: [Vec<u32>; 2],
}

impl<A: Automaton> Scanner for Local<'_, A> {
    fn scan(&mut self, slot: &Slot, most: usize) -> Option<Hits> {
        let (view, body) = slot.block.codewords()?;
        let (table, len) = (self.shared.table(slot), slot.block.outline.own_len);
        let automaton = &self.shared.automaton;
        fastest(
            #[inline(always)]
            || {
                if slot.block.head.coding == Coding::Direct {
                    unpack(view, body, &mut self.codewords);
                    return run(automaton, &table.all, &self.codewords, len, most);
                }
                self.import(view, body, &table)?;
                if !automaton.can_match(&self.effects) {
                    return Some(Vec::new());
                }
                unpack(view, body, &mut self.codewords);
                self.join_spans(view, body, len)?;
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
    fn import(&mut self, view: &View, body: &[u8], table: &Table<A::Effect>) -> Option<()> {
        let ids = &mut self.spans[0];
        view.imports(body, ids);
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
        Some(())
    }

    /// Appends the effect of each span. One of length 0 is not known yet.
    #[inline(always)]
    fn join_spans(&mut self, view: &View, body: &[u8], len: usize) -> Option<()> {
        let (automaton, [starts, ends]) = (&self.shared.automaton, &mut self.spans);
        view.spans(body, starts, ends);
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
