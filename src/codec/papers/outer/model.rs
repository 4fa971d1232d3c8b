//! The outer coder's statistics, which are stored with a dictionary: which first bytes follow which endings
//! of phrases, and how common each phrase is.

use std::cmp::Reverse;

use hashbrown::HashMap;

use super::codeword::{CLASSES, Codeword, outermost_phrases};
use super::tables::{MAX_LEVEL, Tables, levels};
use crate::codec::bits::range::{Decoder, Encoder};
use crate::codec::bits::varint::Cursor;
use crate::codec::bits::{huge, zstd};
use crate::codec::dictionary::phrases::Phrases;
use crate::error::{Error, Result};

/// The most contexts, besides the empty one. A context's table has at most nine rows, so row numbers fit in
/// 16 bits.
const MAX_CONTEXTS: usize = 4095;
/// The symbol for a byte that its context's table lacks.
const ESCAPE: u16 = 256;
/// The approximate number of bits that one stored entry of a table takes.
const ENTRY_BITS: f64 = 10.0;

/// The last zero, one or two bytes of a phrase, after a leading 1 bit that marks their number.
type Ending = u32;
const EMPTY: Ending = 1;
const ENDINGS: usize = 1 << 17;

fn ending(phrase: &[u8]) -> Ending {
    phrase[phrase.len().saturating_sub(2)..].iter().fold(EMPTY, |ending, &byte| ending << 8 | u32::from(byte))
}

/// The ending without its first byte.
fn shorter(ending: Ending) -> Ending {
    if ending >> 16 == 1 { ending & 0xff | 0x100 } else { EMPTY }
}

/// Gathers the statistics of a [`Model`] from the blocks of a sample.
pub struct ModelTrainer<'a> {
    phrases: &'a Phrases,
    /// For each phrase, how many blocks use it, and the last that did.
    blocks: Vec<(u32, u32)>,
    block: u32,
    /// How often a codeword with an ending is followed by one with a first byte.
    followers: HashMap<Ending, [u32; 256]>,
}

impl<'a> ModelTrainer<'a> {
    pub fn new(phrases: &'a Phrases) -> ModelTrainer<'a> {
        ModelTrainer { phrases, blocks: vec![(0, 0); phrases.len()], block: 0, followers: HashMap::new() }
    }

    pub fn add(&mut self, codewords: &[Codeword]) {
        self.block += 1;
        let mut before = EMPTY;
        for (codeword, (first, last)) in codewords.iter().zip(outermost_phrases(codewords)) {
            if let Some(phrase) = codeword.phrase() {
                let (count, block) = &mut self.blocks[phrase as usize];
                *count += u32::from(std::mem::replace(block, self.block) != self.block);
            }
            self.followers.entry(before).or_insert([0; 256])[self.phrases.get(first)[0] as usize] += 1;
            before = ending(self.phrases.get(last));
        }
    }

    /// The stored form of the model.
    pub fn finish(self) -> Vec<u8> {
        let class = |&(blocks, _): &(u32, u32)| ((blocks + 1).ilog2() as u8).min(CLASSES as u8 - 1);
        let classes: Vec<u8> = self.blocks.iter().map(class).collect();
        let mut heads = Vec::new();
        let mut bytes = Vec::new();
        let mut deltas = Vec::new();
        for (ending, counts) in choose_contexts(self.followers) {
            let mut counts = counts.to_vec();
            // Bytes that were seen once suggest how often new ones will come.
            counts.push(1 + counts.iter().filter(|&&count| count == 1).count() as u32 / 2);
            let levels = levels(&counts);
            let mut entries: Vec<u8> = (0..=255).filter(|&byte| levels[byte as usize] > 0).collect();
            entries.sort_by_key(|&byte| Reverse(levels[byte as usize]));
            let len = ending.ilog2() as usize / 8;
            heads.push(len as u8);
            heads.extend(&ending.to_be_bytes()[4 - len..]);
            heads.push(levels[ESCAPE as usize]);
            crate::codec::bits::varint::put(&mut heads, entries.len() as u64);
            let mut above = MAX_LEVEL;
            for byte in entries {
                bytes.push(byte);
                deltas.push(above - levels[byte as usize]);
                above = levels[byte as usize];
            }
        }
        let mut stored = Vec::new();
        for column in [classes, heads, bytes, deltas] {
            zstd::put_column(&mut stored, &column, 19);
        }
        stored
    }
}

/// Returns, in order, the endings whose own table saves more than it costs. The counts of every other ending
/// are added to those of its shorter ending.
fn choose_contexts(mut counts: HashMap<Ending, [u32; 256]>) -> Vec<(Ending, [u32; 256])> {
    let add = |to: &mut HashMap<Ending, [u32; 256]>, ending, counts: &[u32; 256]| {
        to.entry(ending).or_insert([0; 256]).iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
    };
    add(&mut counts, EMPTY, &[0; 256]);
    for (len, most) in [(2, MAX_CONTEXTS - 256), (1, 256)] {
        let endings: Vec<Ending> = counts.keys().copied().filter(|ending| ending >> (8 * len) == 1).collect();
        let mut pooled = HashMap::new();
        endings.iter().for_each(|&ending| add(&mut pooled, shorter(ending), &counts[&ending]));
        let gain = |ending| gain(&counts[&ending], &pooled[&shorter(ending)]) as i64;
        let mut ranked: Vec<_> = endings.iter().map(|&ending| (Reverse(gain(ending)), ending)).collect();
        ranked.sort_unstable();
        let kept = ranked.partition_point(|&(Reverse(gain), _)| gain > 0).min(most);
        for &(_, ending) in &ranked[kept..] {
            let dropped = counts.remove(&ending).expect("each ending is ranked once");
            add(&mut counts, shorter(ending), &dropped);
        }
    }
    let mut contexts: Vec<_> = counts.into_iter().collect();
    contexts.sort_unstable_by_key(|&(ending, _)| ending);
    contexts
}

/// The bits that are saved by coding the counts `own` with their own table instead of the table for `pooled`.
fn gain(own: &[u32; 256], pooled: &[u32; 256]) -> f64 {
    let total = |counts: &[u32; 256]| f64::from(counts.iter().sum::<u32>());
    let scale = total(pooled) / total(own);
    let seen =
        own.iter().zip(pooled).filter(|&(&own, _)| own > 0).map(|(&a, &b)| (f64::from(a), f64::from(b)));
    seen.map(|(own, pooled)| own * (scale * own / pooled).log2() - ENTRY_BITS).sum::<f64>() - 3.0 * ENTRY_BITS
}

/// The statistics that are stored with a dictionary.
pub struct Model {
    /// For each context, the table of the first bytes that follow it. The empty context's table comes first.
    followers: Tables,
    /// The phrases are sorted by first byte, class and number, and a phrase's position in that order is its
    /// *member* number. A group is the phrases with one first byte and class. This is where each group
    /// starts.
    groups: Vec<u32>,
    /// Where each member's text starts and ends among the bytes of all phrases.
    pub(super) texts: Vec<[u32; 2]>,
    /// The context after each member. Every decoding step depends on this, so it is a separate, small array.
    pub(super) next_contexts: Vec<u16>,
    classes: Vec<u8>,
    contexts: Vec<u16>,
}

impl Model {
    pub fn load(cursor: &mut Cursor, phrases: &Phrases) -> Result<Model> {
        let classes = zstd::column(cursor, phrases.len())?;
        if classes.len() != phrases.len() || classes.iter().any(|&class| class as usize >= CLASSES) {
            return Err(Error::damaged("the outer model lacks a valid class for a phrase"));
        }
        let (followers, contexts) = read_contexts(cursor)?;
        let group = |id: usize| phrases.get(id as u32)[0] as usize * CLASSES + classes[id] as usize;
        let mut groups = vec![0u32; 256 * CLASSES + 1];
        (0..phrases.len()).for_each(|id| groups[group(id) + 1] += 1);
        (1..groups.len()).for_each(|i| groups[i] += groups[i - 1]);
        let mut texts = huge::table([0; 2], phrases.len());
        let mut next_contexts = vec![0; phrases.len()];
        let mut next = groups.clone();
        for (id, (phrase, bounds)) in phrases.iter().zip(phrases.raw().0.windows(2)).enumerate() {
            let member = &mut next[group(id)];
            texts[*member as usize] = [bounds[0], bounds[1]];
            next_contexts[*member as usize] = contexts[ending(phrase) as usize];
            *member += 1;
        }
        Ok(Model { followers, groups, texts, next_contexts, classes, contexts })
    }

    /// The bytes of memory that the model holds.
    pub fn memory(&self) -> usize {
        self.followers.memory() + self.texts.len() * 11 + self.groups.len() * 4 + self.contexts.len() * 2
    }

    /// Returns a phrase's class, its index in its group, and the size of that group.
    pub(super) fn find(&self, phrases: &Phrases, phrase: u32) -> (usize, u32, u32) {
        let class = self.classes[phrase as usize].into();
        let (first, count) = self.group(phrases.get(phrase)[0], class);
        let members = &self.texts[first as usize..][..count as usize];
        let start = phrases.raw().0[phrase as usize];
        (class, members.partition_point(|text| text[0] < start) as u32, count)
    }

    pub(super) fn context_after(&self, phrase: &[u8]) -> u16 {
        self.contexts[ending(phrase) as usize]
    }

    /// The first member of a group, and how many it has.
    #[inline(always)]
    pub(super) fn group(&self, first_byte: u8, class: usize) -> (u32, u32) {
        let group = first_byte as usize * CLASSES + class;
        (self.groups[group], self.groups[group + 1] - self.groups[group])
    }

    pub(super) fn encode_first_byte(&self, context: u16, byte: u8, encoder: &mut Encoder) {
        if !self.followers.encode(context.into(), byte.into(), encoder) {
            self.followers.encode(context.into(), ESCAPE, encoder);
            encoder.uniform(byte.into(), 256);
        }
    }

    #[inline(always)]
    pub(super) fn decode_first_byte(&self, context: u16, decoder: &mut Decoder) -> Option<u8> {
        match self.followers.decode(context.into(), decoder)? {
            ESCAPE => Some(decoder.uniform(256)? as u8),
            byte => Some(byte as u8),
        }
    }
}

/// Reads the tables of the contexts. Also returns, for every ending, the table of its longest context.
fn read_contexts(cursor: &mut Cursor) -> Result<(Tables, Vec<u16>)> {
    let heads = zstd::column(cursor, (MAX_CONTEXTS + 1) * 6)?;
    let bytes = zstd::column(cursor, (MAX_CONTEXTS + 1) * 256)?;
    let deltas = zstd::column(cursor, bytes.len())?;
    let [mut heads, mut bytes, mut deltas] = [&heads, &bytes, &deltas].map(|column| Cursor::new(column));
    let mut tables = Tables::default();
    let mut named = Vec::new();
    while !heads.rest().is_empty() {
        let ending = ending(heads.bytes(2, "the length of a context")?);
        let escape = heads.byte()?;
        let count = heads.count(256, "the size of a context's table")?;
        let mut entries = Vec::with_capacity(count + 1);
        let mut level = MAX_LEVEL;
        for (&byte, &delta) in bytes.take(count)?.iter().zip(deltas.take(count)?) {
            level = level.saturating_sub(delta);
            entries.push((byte.into(), level));
        }
        entries.push((ESCAPE, escape));
        let in_order = named.last().map_or(ending == EMPTY, |&(last, _)| last < ending);
        if !in_order || named.len() > MAX_CONTEXTS || level == 0 || !(1..=MAX_LEVEL).contains(&escape) {
            return Err(Error::damaged("a context of the outer model is out of order or past a limit"));
        }
        named.push((ending, tables.add(&entries) as u16));
    }
    if named.is_empty() {
        return Err(Error::damaged("the outer model has no context"));
    }
    bytes.end().and(deltas.end())?;
    let mut contexts = vec![0; ENDINGS];
    // Shorter contexts come first, so longer ones overwrite them.
    for (ending, table) in named {
        contexts[ending as usize] = table;
        if ending >> 8 == 1 {
            (0x100..0x200).for_each(|before| contexts[before << 8 | ending as usize & 0xff] = table);
        }
    }
    Ok((tables, contexts))
}
