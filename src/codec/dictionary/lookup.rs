//! Finds the text of many phrases at once, for the decoders.
//!
//! If the dictionaries are expanded, each phrase is a range of a table. Otherwise the rules that the phrases
//! need are expanded on demand into a scratch table, one level of the grammar at a time.
//!
//! The decoders copy phrases with unchecked, fixed-width loads. This file upholds the invariant that makes
//! that sound: every [`Location`] that it hands out lies inside its table, with [`SLACK`] readable bytes
//! after it.

use std::hint::select_unpredictable;
use std::marker::PhantomData;

use super::layer_rules::StoredRules;
use super::phrasebook::Phrasebook;
use super::phrases::Phrases;
use crate::codec::bits::cpu::{Cpu, SLACK, wide_copy};
use crate::codec::bits::huge::prefetch;
use crate::error::{Error, Result};

// Beyond any of these limits, a look-up expands all the rules instead, which also checks them.
/// The most levels of rules within rules.
const MAX_DEPTH: usize = 64;
/// The most phrases and parts of rules.
const MAX_PARTS: usize = 1 << 19;
/// The most bytes in the scratch table.
const MAX_SCRATCH: usize = 8 << 20;

/// A location has this many bits for the offset in a table, and two for which table it is.
const OFFSET_BITS: u32 = 30;
const BASE: u32 = 0;
const LAYER: u32 = 1 << OFFSET_BITS;
const SCRATCH: u32 = 2 << OFFSET_BITS;
/// Marks an offset in the decoder's own output; see [`Tables::with_output`].
pub const OUTPUT: u32 = 3 << OFFSET_BITS;

/// Where some text is, in one of the four [`Tables`].
#[derive(Clone, Copy, Default)]
pub struct Location {
    /// The table in the top two bits, and the offset in the others.
    pub start: u32,
    pub len: u32,
}

/// The addresses of the four tables, each less its tag, so that finding a location needs no mask and no
/// branch.
#[derive(Clone, Copy)]
pub struct Tables<'a>([*const u8; 4], PhantomData<&'a [u8]>);

impl<'a> Tables<'a> {
    #[inline(always)]
    fn new(base: &'a [u8], layer: &'a [u8], scratch: &'a [u8]) -> Tables<'a> {
        let empty = Tables([std::ptr::null(); 4], PhantomData);
        empty.with(BASE, base).with(LAYER, layer).with(SCRATCH, scratch)
    }

    /// Panics if an offset in the table could spill into the tag.
    #[inline(always)]
    fn with(mut self, tag: u32, table: *const [u8]) -> Tables<'a> {
        assert!(table.len() < 1 << OFFSET_BITS);
        self.0[(tag >> OFFSET_BITS) as usize] = table.cast::<u8>().wrapping_sub(tag as usize);
        self
    }

    /// Adds the decoder's output as the fourth table. It panics if that has 2^30 bytes or more.
    #[inline(always)]
    pub fn with_output(self, output: *const [u8]) -> Tables<'a> {
        self.with(OUTPUT, output)
    }

    /// The address that the `start` of a [`Location`] stands for.
    #[inline(always)]
    pub fn address(&self, start: u32) -> *const u8 {
        self.0[(start >> OFFSET_BITS) as usize].wrapping_add(start as usize)
    }
}

/// The result of a look-up. It borrows the dictionaries and the scratch table, so they cannot change under
/// it.
pub struct Found<'a> {
    tables: Tables<'a>,
    locations: &'a mut Vec<Location>,
    count: usize,
}

impl<'a> Found<'a> {
    /// The tables, and the location of each phrase that was asked for. Each of those locations lies inside
    /// its table, with [`SLACK`] readable bytes after it. After them come `spare` arbitrary ones, for the
    /// caller to overwrite.
    #[inline(always)]
    pub fn into_parts(self, spare: usize) -> (Tables<'a>, &'a mut [Location]) {
        let len = self.count + spare;
        grow(self.locations, len);
        (self.tables, &mut self.locations[..len])
    }
}

/// The working memory of a look-up.
#[derive(Default)]
pub struct Lookup {
    /// The phrases to look up. On-demand expansion appends the parts of their rules, a level at a time.
    pub ids: Vec<u32>,
    /// Where the text of each of `ids` is.
    locations: Vec<Location>,
    /// The positions in `ids` of the layer's rules.
    rules: Vec<u32>,
    /// For each of `rules`, the position in `ids` of its first part.
    first_parts: Vec<u32>,
    /// Where each level starts in `ids`, and in `rules`.
    levels: Vec<(usize, usize)>,
    /// For each of `ids` below the top level, the offset in `scratch` that its text was copied to.
    copied_to: Vec<u32>,
    scratch: Vec<u8>,
}

#[inline(always)]
fn grow<T: Clone + Default>(buffer: &mut Vec<T>, len: usize) {
    buffer.resize(buffer.len().max(len), T::default());
}

impl Lookup {
    /// Finds the text of each of `self.ids`, and leaves other numbers there.
    #[inline(always)]
    pub fn find<'a>(&'a mut self, cpu: Cpu, phrases: &'a Phrasebook) -> Result<Found<'a>> {
        let count = self.ids.len();
        if self.ids.iter().fold(0, |most, &id| most.max(id)) as usize >= phrases.len() {
            return Err(no_such_phrase());
        }
        if phrases.has_unexpanded_layer() || phrases.base.expanded().is_none() {
            if let Some(base) = self.expand_on_demand(cpu, phrases) {
                let tables = Tables::new(base, &[], &self.scratch);
                return Ok(Found { tables, locations: &mut self.locations, count });
            }
            self.ids.truncate(count);
            // Tell the cache, or else each later read would expand the layer again.
            if let Some(layer) = &phrases.layer {
                layer.add_on_demand_work(layer.rules.len);
            }
            phrases.expand()?;
        }
        let base = phrases.base.phrases()?;
        let tables = self.locate(base, phrases.expansion().unwrap_or(base));
        Ok(Found { tables, locations: &mut self.locations, count })
    }

    /// Looks the ids up in expanded dictionaries. [`Phrases`] guarantees the slack after each phrase.
    #[inline(always)]
    fn locate<'a>(&mut self, base: &'a Phrases, layer: &'a Phrases) -> Tables<'a> {
        let first_rule = base.len() as u32;
        let offsets = [base.raw().0, layer.raw().0];
        grow(&mut self.locations, self.ids.len());
        for (&id, location) in self.ids.iter().zip(&mut self.locations) {
            let is_rule = id >= first_rule;
            let offsets = offsets[usize::from(is_rule)];
            let index = (id - select_unpredictable(is_rule, first_rule, 0)) as usize;
            let (from, to) = (offsets[index], offsets[index + 1]);
            *location = Location { start: from | select_unpredictable(is_rule, LAYER, BASE), len: to - from };
        }
        Tables::new(base.raw().1, layer.raw().1, &[])
    }

    /// Expands only the rules that the ids need, and returns the base's table. `None` means that this would
    /// exceed a limit, or that a rule is invalid.
    #[inline(always)]
    fn expand_on_demand<'a>(&mut self, cpu: Cpu, phrases: &'a Phrasebook) -> Option<&'a [u8]> {
        let base = &*phrases.base;
        self.rules.clear();
        self.first_parts.clear();
        self.levels.clear();
        if let Some(layer) = &phrases.layer {
            self.list_parts(cpu, &layer.rules, base.expanded().map_or(&[], |base| base.raw().0))?;
            layer.add_on_demand_work(self.rules.len());
        }
        let Lookup { ids, locations, scratch, .. } = self;
        grow(locations, ids.len());
        // A rule of the layer gets the location of phrase 0 for now, which saves a branch.
        let leaves = ids.iter().map(|&id| select_unpredictable(id < base.header.phrases, id, 0));
        if base.expanded().is_none() {
            let mut located = 0;
            scratch.clear();
            let expanded = base.expand_on_demand(leaves.clone(), scratch, |text| {
                locations[located] = Location { start: text.start as u32 | SCRATCH, len: text.len() as u32 };
                located += 1;
            });
            if expanded.is_some() && located == ids.len() {
                let len = scratch.len();
                return self.join_parts(&[], len).map(|()| &[][..]);
            }
        }
        let (offsets, bytes) = base.phrases().ok()?.raw();
        for (id, location) in leaves.zip(&mut *locations) {
            let (from, to) = (offsets[id as usize], offsets[id as usize + 1]);
            prefetch(bytes, from as usize);
            *location = Location { start: from | BASE, len: to - from };
        }
        self.join_parts(bytes, 0).map(|()| bytes)
    }

    /// Appends the parts of the rules among the ids, then the parts of the rules among those, and so on. Each
    /// level takes several passes, so that its cache misses overlap.
    #[inline(always)]
    fn list_parts(&mut self, cpu: Cpu, layer: &StoredRules, base_offsets: &[u32]) -> Option<()> {
        let Lookup { ids, rules, first_parts, levels, .. } = self;
        let mut level = 0..ids.len();
        while !level.is_empty() {
            let first = rules.len();
            let mut end = first;
            let mut largest = 0;
            levels.push((level.start, first));
            rules.resize(first + level.len(), 0);
            for (&id, at) in ids[level.clone()].iter().zip(level.start as u32..) {
                rules[end] = at;
                end += usize::from(id as usize >= layer.base_len);
                largest = largest.max(id);
            }
            rules.truncate(end);
            if largest as usize >= layer.base_len + layer.len || levels.len() > MAX_DEPTH {
                return None;
            }
            for &at in &rules[first..] {
                layer.prefetch_chunk(ids[at as usize] as usize - layer.base_len);
            }
            for &id in &ids[level.clone()] {
                prefetch(base_offsets, base_offsets.len().min(id as usize));
            }
            for &at in &rules[first..] {
                layer.prefetch_rule(ids[at as usize] as usize - layer.base_len);
            }
            for &at in &rules[first..] {
                let rule = layer.rule(cpu, ids[at as usize] as usize - layer.base_len);
                if ids.len() + rule.others as usize > MAX_PARTS {
                    return None;
                }
                first_parts.push(ids.len() as u32);
                layer.append_parts(&rule, ids);
            }
            level = level.end..ids.len();
        }
        first_parts.push(ids.len() as u32);
        Some(())
    }

    /// Copies the text of each level to the scratch table in order, from the deepest level up. A rule's text
    /// is then the range that its parts were copied to. The first `len` bytes of the scratch table are in
    /// use.
    #[inline(always)]
    fn join_parts(&mut self, base: &[u8], mut len: usize) -> Option<()> {
        let Lookup { ids, locations, rules, first_parts, levels, copied_to, scratch } = self;
        grow(copied_to, ids.len() + 1);
        let mut end = ids.len();
        for pair in levels.windows(2).rev() {
            let [(_, first_rule), (start, end_rule)] = [pair[0], pair[1]];
            let level = &locations[start..end];
            let total = len + level.iter().map(|location| location.len as usize).sum::<usize>();
            if total > MAX_SCRATCH {
                return None;
            } else if scratch.len() < total + SLACK {
                scratch.resize(2 * total + SLACK, 0);
            }
            let text = &raw mut scratch[..];
            let tables = Tables::new(base, &[], &[]).with(SCRATCH, text);
            for (location, copied_to) in level.iter().zip(&mut copied_to[start..end]) {
                *copied_to = len as u32;
                // SAFETY: the source is a phrase of `base`, which slack follows, or text in the scratch table
                // that ends at or before the start of this level. The level ends at `total`, and the table
                // was just grown to have slack after that.
                unsafe {
                    wide_copy(
                        tables.address(location.start),
                        text.cast::<u8>().add(len),
                        location.len as usize,
                    );
                }
                len += location.len as usize;
            }
            copied_to[end] = len as u32;
            for (&at, parts) in rules[first_rule..end_rule].iter().zip(first_parts[first_rule..].windows(2)) {
                let (from, to) = (copied_to[parts[0] as usize], copied_to[parts[1] as usize]);
                locations[at as usize] = Location { start: from | SCRATCH, len: to - from };
            }
            end = start;
        }
        grow(scratch, len + SLACK);
        Some(())
    }
}

#[cold]
fn no_such_phrase() -> Error {
    Error::damaged("a codeword or a rule names no phrase")
}
