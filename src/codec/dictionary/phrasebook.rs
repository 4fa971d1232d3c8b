//! The phrases that a block can name: a base dictionary's, and after them perhaps a layer's.

use std::hint::select_unpredictable;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::base::Dictionary;
use super::layer::Layer;
use super::layer_rules::StoredRules;
use super::phrases::Phrases;
use crate::codec::bits::cpu::{Cpu, SLACK, wide_copy};
use crate::codec::bits::huge::prefetch;
use crate::error::{Error, Result};

/// A reader that decodes this many whole blocks of a layer in a row is likely to go on.
const IN_ORDER: u32 = 3;
/// Past any of these, following rules gives way to expanding them all, which also checks them.
const MAX_DEPTH: usize = 64;
const MAX_PARTS: usize = 1 << 19;
const MAX_TEXT: usize = 8 << 20;

/// Where some text lies: in one of four [`Sources`], with [`SLACK`] readable bytes after it.
#[derive(Clone, Copy, Default)]
pub struct Piece {
    /// The source in the top two bits, and the offset in the rest.
    pub place: u32,
    pub len: u32,
}

impl Piece {
    const BASE: u32 = 0;
    const LAYER: u32 = 1 << 30;
    const SPELT: u32 = 2 << 30;
    /// The decoder's own output.
    pub const OUTPUT: u32 = 3 << 30;
}

/// Where the pieces of one look-up lie. It holds until the next look-up.
#[derive(Clone, Copy)]
pub struct Sources([*const u8; 4]);

impl Sources {
    #[inline(always)]
    fn new(base: &[u8], layer: &[u8], spelt: *const u8) -> Sources {
        Sources([
            base.as_ptr(),
            layer.as_ptr().wrapping_sub(Piece::LAYER as usize),
            spelt.wrapping_sub(Piece::SPELT as usize),
            std::ptr::null(),
        ])
    }

    #[inline(always)]
    pub fn with_output(mut self, output: *const u8) -> Sources {
        self.0[3] = output.wrapping_sub(Piece::OUTPUT as usize);
        self
    }

    #[inline(always)]
    pub fn start(&self, place: u32) -> *const u8 {
        self.0[place as usize >> 30].wrapping_add(place as usize)
    }
}

/// The working memory of a look-up.
#[derive(Default)]
pub struct Lookup {
    /// The phrases to look up. Following rules adds their parts, a level at a time.
    pub ids: Vec<u32>,
    /// Where the text of each is.
    pub pieces: Vec<Piece>,
    /// The places of the rules in `ids`, and where the parts of each start.
    rules: Vec<u32>,
    starts: Vec<u32>,
    /// Where each level starts in `ids`, and in `rules`.
    levels: Vec<(usize, usize)>,
    places: Vec<u32>,
    /// Text that is in no table.
    spelt: Vec<u8>,
}

/// One reader's view of a dictionary.
pub struct Phrasebook {
    pub base: Arc<Dictionary>,
    pub layer: Option<Arc<Layer>>,
    /// The texts of the layer's rules.
    expanded: OnceLock<Arc<Phrases>>,
    whole_blocks: AtomicU32,
}

#[cold]
fn no_such_phrase() -> Error {
    Error::damaged("a codeword or a rule names no phrase")
}

impl Phrasebook {
    pub fn plain(base: Arc<Dictionary>) -> Phrasebook {
        Phrasebook { base, layer: None, expanded: OnceLock::new(), whole_blocks: AtomicU32::new(0) }
    }

    pub fn new(base: Arc<Dictionary>, layer: Option<Arc<Layer>>) -> Result<Phrasebook> {
        let Some(layer) = layer else { return Ok(Phrasebook::plain(base)) };
        layer.check_base(&base.preface)?;
        let expanded = layer.expanded().map(OnceLock::from).unwrap_or_default();
        Ok(Phrasebook { layer: Some(layer), expanded, ..Phrasebook::plain(base) })
    }

    pub fn len(&self) -> usize {
        self.base.preface.phrases as usize + self.layer.as_ref().map_or(0, |layer| layer.rules.len)
    }

    /// Expands and checks all the rules.
    pub fn expand(&self) -> Result<()> {
        let base = self.base.phrases()?;
        if let Some(layer) = self.layer.as_ref().filter(|_| self.expanded.get().is_none()) {
            let phrases = layer.expand(base)?;
            self.expanded.get_or_init(|| phrases);
        }
        Ok(())
    }

    /// All the phrases as one dictionary.
    pub(crate) fn joined(&self) -> Result<Arc<Dictionary>> {
        self.expand()?;
        let Some(layer) = self.expanded.get() else { return Ok(Arc::clone(&self.base)) };
        Ok(Arc::new(Dictionary::of_phrases(Phrases::new(self.base.phrases()?.iter().chain(layer.iter())))))
    }

    /// Says that a whole block is about to be decoded.
    pub(crate) fn expect_block(&self) -> Result<()> {
        match &self.layer {
            Some(layer) if self.expanded.get().is_none() => {
                let is_due = self.whole_blocks.fetch_add(1, Relaxed) + 1 >= IN_ORDER && !layer.is_busy();
                if is_due || layer.expanded().is_some() { self.expand() } else { Ok(()) }
            }
            _ => Ok(()),
        }
    }

    /// Says that a block has been passed without being decoded, so whole ones are not coming in a row.
    pub fn skip_block(&self) {
        self.whole_blocks.store(0, Relaxed);
    }

    /// Whether a look-up follows rules, and so gains by taking many phrases at once.
    pub(super) fn follows_rules(&self) -> bool {
        self.layer.is_some() && self.expanded.get().is_none()
    }

    /// Finds the text of each of `lookup.ids`.
    #[inline(always)]
    pub(crate) fn look_up(&self, cpu: Cpu, lookup: &mut Lookup) -> Result<Sources> {
        let count = lookup.ids.len();
        if lookup.ids.iter().fold(0, |most, &id| most.max(id)) as usize >= self.len() {
            return Err(no_such_phrase());
        }
        if self.follows_rules() || self.base.expanded().is_none() {
            if let Some(sources) = self.follow(cpu, lookup) {
                return Ok(sources);
            }
            lookup.ids.truncate(count);
            self.expand()?;
        }
        let base = self.base.phrases()?;
        let layer = self.expanded.get().map_or(base, |layer| layer);
        let (first_rule, offsets) = (base.len() as u32, [base.raw().0, layer.raw().0]);
        let sources = Sources::new(base.raw().1, layer.raw().1, std::ptr::null());
        lookup.pieces.resize(lookup.pieces.len().max(count), Piece::default());
        for (&id, piece) in lookup.ids.iter().zip(&mut lookup.pieces) {
            let is_rule = id >= first_rule;
            let (offsets, index) =
                (offsets[usize::from(is_rule)], id - select_unpredictable(is_rule, first_rule, 0));
            let (from, to) = (offsets[index as usize], offsets[index as usize + 1]);
            *piece = Piece {
                place: from | select_unpredictable(is_rule, Piece::LAYER, Piece::BASE),
                len: to - from,
            };
        }
        Ok(sources)
    }

    /// The same without expanding the dictionaries, unless that is too much work.
    #[inline(always)]
    fn follow(&self, cpu: Cpu, lookup: &mut Lookup) -> Option<Sources> {
        lookup.rules.clear();
        lookup.starts.clear();
        lookup.levels.clear();
        if let Some(layer) = &self.layer {
            lookup.descend(cpu, &layer.rules, self.base.expanded().map_or(&[], |base| base.raw().0))?;
            layer.count_followed(lookup.rules.len());
        }
        let Lookup { ids, pieces, spelt, .. } = lookup;
        pieces.resize(pieces.len().max(ids.len()), Piece::default());
        let (first_rule, mut spelt_len) = (self.base.preface.phrases, 0);
        // A rule stands as phrase 0 until it is put together.
        let leaves = ids.iter().map(|&id| select_unpredictable(id < first_rule, id, 0));
        if self.base.expanded().is_none() {
            let mut pieces = pieces.iter_mut();
            spelt.clear();
            let spelling = self.base.spell(leaves.clone(), spelt, |text| {
                if let Some(piece) = pieces.next() {
                    *piece = Piece { place: text.start as u32 | Piece::SPELT, len: text.len() as u32 };
                }
            });
            spelt_len = spelling.map_or(0, |()| spelt.len());
        }
        let mut base_bytes = &[][..];
        if spelt_len == 0 {
            let offsets;
            (offsets, base_bytes) = self.base.phrases().ok()?.raw();
            for (id, piece) in leaves.zip(&mut *pieces) {
                let (from, to) = (offsets[id as usize], offsets[id as usize + 1]);
                prefetch(base_bytes, from as usize);
                *piece = Piece { place: from | Piece::BASE, len: to - from };
            }
        }
        lookup.ascend(base_bytes, spelt_len)
    }
}

impl Lookup {
    /// Adds the parts of the rules among the ids, then those of the rules among them, and so on. Each
    /// level goes in passes, so that its cache misses overlap.
    #[inline(always)]
    fn descend(&mut self, cpu: Cpu, layer: &StoredRules, base_offsets: &[u32]) -> Option<()> {
        let Lookup { ids, rules, starts, levels, .. } = self;
        let mut level = 0..ids.len();
        while !level.is_empty() {
            let (first, mut end, mut most) = (rules.len(), rules.len(), 0);
            levels.push((level.start, first));
            rules.resize(first + level.len(), 0);
            for (&id, at) in ids[level.clone()].iter().zip(level.start as u32..) {
                rules[end] = at;
                end += usize::from(id as usize >= layer.base_len);
                most = most.max(id);
            }
            rules.truncate(end);
            if most as usize >= layer.base_len + layer.len || levels.len() > MAX_DEPTH {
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
                starts.push(ids.len() as u32);
                layer.append_parts(&rule, ids);
            }
            level = level.end..ids.len();
        }
        starts.push(ids.len() as u32);
        Some(())
    }

    /// Writes each level's pieces out in a row, from the deepest up. A rule's text is then the stretch
    /// that its parts have taken. `len` bytes have been spelt so far.
    #[inline(always)]
    fn ascend(&mut self, base: &[u8], mut len: usize) -> Option<Sources> {
        let Lookup { ids, pieces, rules, starts, levels, places, spelt } = self;
        places.resize(places.len().max(ids.len() + 1), 0);
        let mut end = ids.len();
        for pair in levels.windows(2).rev() {
            let [(_, first_rule), (start, end_rule)] = [pair[0], pair[1]];
            let level = &pieces[start..end];
            let total = len + level.iter().map(|piece| piece.len as usize).sum::<usize>();
            if total > MAX_TEXT {
                return None;
            } else if spelt.len() < total + SLACK {
                spelt.resize(2 * total + SLACK, 0);
            }
            let text = spelt.as_mut_ptr();
            let sources = Sources::new(base, &[], text);
            for (piece, place) in level.iter().zip(&mut places[start..end]) {
                *place = len as u32;
                // SAFETY: a piece is a phrase of the base, or text that was spelt before this level.
                // The level ends at `total`, and slack follows that and the base.
                unsafe { wide_copy(sources.start(piece.place), text.add(len), piece.len as usize) };
                len += piece.len as usize;
            }
            places[end] = len as u32;
            for (&at, parts) in rules[first_rule..end_rule].iter().zip(starts[first_rule..].windows(2)) {
                let (from, to) = (places[parts[0] as usize], places[parts[1] as usize]);
                pieces[at as usize] = Piece { place: from | Piece::SPELT, len: to - from };
            }
            end = start;
        }
        spelt.resize(spelt.len().max(len + SLACK), 0);
        Some(Sources::new(base, &[], spelt.as_ptr()))
    }
}
