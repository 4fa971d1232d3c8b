//! The stored form of a layer's rules, and their expansion.
//!
//! An archive has many layers, and a random read needs only a few rules of one. So the rules are stored in
//! chunks of 32 that can be read in place, and loading a layer only notes where each chunk starts.

use std::hint::select_unpredictable;

use super::phrases::{MAX_PHRASE_BYTES, MAX_PHRASE_LEN, MAX_PHRASES, Phrases};
use crate::codec::bits::cpu::{Cpu, SLACK, kernel, wide_copy};
use crate::codec::bits::huge::{self, prefetch, prefetch_at};
use crate::codec::bits::packed::{BitWriter, peek};
use crate::error::{Error, Result};

/// Marks the last part of a rule.
pub const LAST: u32 = 1 << 31;
/// Marks the first part of a rule while a chunk is unpacked.
const FIRST: u32 = 1 << 30;
/// The texts of this many parts are prefetched before they are copied.
const BATCH: usize = 192;
/// The rules in a chunk.
const CHUNK: usize = 32;
/// The bits that state a chunk's three widths.
const WIDTH_BITS: [u32; 3] = [5, 4, 5];
/// The most parts in all the rules of a layer.
const MAX_PARTS: usize = MAX_PHRASE_BYTES / 8;
const MAX_WIDTH: u8 = MAX_PHRASES.ilog2() as u8;

/// Rules of two or more parts each. A part is a phrase of the base, or an earlier rule.
pub struct Sequences {
    /// Rule `i` is `parts[ends[i]..ends[i + 1]]`.
    ends: Vec<u32>,
    parts: Vec<u32>,
}

impl Default for Sequences {
    fn default() -> Sequences {
        Sequences { ends: vec![0], parts: Vec::new() }
    }
}

impl Sequences {
    pub fn push(&mut self, parts: impl IntoIterator<Item = u32>) {
        self.parts.extend(parts);
        self.ends.push(self.parts.len() as u32);
    }

    pub fn len(&self) -> usize {
        self.ends.len() - 1
    }

    pub fn get(&self, rule: usize) -> &[u32] {
        &self.parts[self.ends[rule] as usize..self.ends[rule + 1] as usize]
    }

    /// The rules' texts.
    pub fn expand(&self, base: &Phrases) -> Result<Phrases> {
        let mut parts = self.parts.clone();
        for &end in &self.ends[1..] {
            parts[end as usize - 1] |= LAST;
        }
        expand(base, &parts)
    }

    /// Appends the stored form. It is shortest where first parts ascend, and the other parts are small.
    pub fn write(&self, base_len: usize, out: &mut Vec<u8>) {
        let mut bits = BitWriter::default();
        let mut before = 0;
        let mask = first_mask(base_len + self.len());
        for start in (0..self.len()).step_by(CHUNK) {
            let rules = (start..self.len().min(start + CHUNK)).map(|rule| self.get(rule));
            let (mut firsts, mut extras, mut sums) = (Vec::new(), Vec::new(), [0, 0]);
            for parts in rules.clone() {
                sums[0] += parts[0].wrapping_sub(std::mem::replace(&mut before, parts[0])) & mask;
                sums[1] += parts.len() as u32 - 2;
                firsts.push(sums[0]);
                extras.push(sums[1]);
            }
            let others = rules.flat_map(|parts| &parts[1..]);
            let other_width = others.clone().fold(1, |any, part| any | part).ilog2() + 1;
            // The narrowest width that keeps the high part within 64 bits is also the shortest.
            let [first_width, extra_width] =
                sums.map(|sum| (0..32).find(|width| sum >> width <= CHUNK as u32).unwrap_or(0));
            for (width, size) in [first_width, extra_width, other_width].into_iter().zip(WIDTH_BITS) {
                bits.put(width.into(), size);
            }
            let lists = [(&firsts, first_width), (&extras, extra_width)];
            for (values, width) in lists {
                for (value, before) in values.iter().zip([0].iter().chain(values)) {
                    bits.put_unary((value >> width) - (before >> width));
                }
            }
            for (values, width) in lists {
                for value in values {
                    bits.put(u64::from(value & ((1 << width) - 1)), width);
                }
            }
            for &part in others {
                bits.put(part.into(), other_width);
            }
        }
        out.extend(bits.finish());
    }
}

/// First parts are counted modulo the power of two that holds all phrases.
fn first_mask(phrases: usize) -> u32 {
    phrases.next_power_of_two() as u32 - 1
}

/// Where a chunk is. It has two Elias-Fano lists, of first parts and of counts of parts, and then the other
/// parts.
#[derive(Clone, Copy)]
struct RuleChunk {
    /// Where its first high part starts, in bits.
    start: u32,
    /// The first part of the rule before it.
    before: u32,
    /// The lengths of its two high parts.
    highs: [u8; 2],
    /// For first parts, for the counts of parts, and for the other parts.
    widths: [u8; 3],
    rules: u8,
}

/// Where the parts of a rule are.
#[derive(Clone, Copy, Default)]
pub struct Rule {
    pub first: u32,
    /// The parts after the first: their place in bits, their width, and how many they are.
    start: u32,
    width: u32,
    pub others: u32,
}

/// A layer's rules as they are stored. Their parts are not checked until they are used.
pub struct StoredRules {
    bytes: Vec<u8>,
    chunks: Vec<RuleChunk>,
    /// The number of phrases in the base.
    pub base_len: usize,
    /// The number of rules.
    pub len: usize,
    mask: u32,
}

/// The 64 bits from bit `at` on.
#[inline(always)]
fn word(bytes: &[u8], at: usize) -> u64 {
    peek(bytes, at) & 0xffff_ffff | peek(bytes, at + 32) << 32
}

#[inline(always)]
fn field(bytes: &[u8], at: usize, width: u32) -> u32 {
    (peek(bytes, at) & ((1 << width) - 1)) as u32
}

impl StoredRules {
    /// Takes `len` rules that fill `bytes` from `start` on.
    pub fn new(bytes: Vec<u8>, start: usize, base_len: usize, len: usize) -> Result<StoredRules> {
        if base_len == 0 {
            return Err(Error::damaged("a layer's base has no phrases"));
        } else if base_len + len > MAX_PHRASES || len > bytes.len() * 4 {
            return Err(Error::damaged("a layer has too many rules"));
        }
        let chunks = Vec::with_capacity(len.div_ceil(CHUNK));
        let mask = first_mask(base_len + len);
        let mut rules = StoredRules { bytes, chunks, base_len, len, mask };
        let end = kernel!(load_layer, |cpu| rules.find_chunks(cpu, start * 8));
        match end {
            Some(end) if end.div_ceil(8) == rules.bytes.len() => Ok(rules),
            _ => Err(Error::damaged("a layer's rules do not fill it")),
        }
    }

    /// Returns where the last chunk ends.
    #[inline(always)]
    fn find_chunks(&mut self, cpu: Cpu, mut at: usize) -> Option<usize> {
        let mut before = 0;
        for first in (0..self.len).step_by(CHUNK) {
            let rules = CHUNK.min(self.len - first) as u8;
            let mut widths = [0; 3];
            for (width, size) in widths.iter_mut().zip(WIDTH_BITS) {
                (*width, at) = (field(&self.bytes, at, size) as u8, at + size as usize);
            }
            let first_high = cpu.select(word(&self.bytes, at), u32::from(rules) - 1) as u8 + 1;
            let extra_high =
                cpu.select(word(&self.bytes, at + usize::from(first_high)), u32::from(rules) - 1) as u8 + 1;
            if first_high.max(extra_high) > 64
                || widths[0] > MAX_WIDTH
                || !(1..=MAX_WIDTH).contains(&widths[2])
            {
                return None;
            }
            let chunk =
                RuleChunk { start: at as u32, before, highs: [first_high, extra_high], widths, rules };
            let (last, extras) = self.find(cpu, &chunk, u32::from(rules) - 1);
            let others = (u32::from(rules) + extras) as usize;
            (before, at) = (last.first, chunk.others_start() + others * usize::from(widths[2]));
            if at > self.bytes.len() * 8 {
                return None;
            }
            self.chunks.push(chunk);
        }
        Some(at)
    }

    /// Rule `index` of a chunk, and how many parts beyond two each the chunk's rules have, up to and
    /// including it.
    #[inline(always)]
    fn find(&self, cpu: Cpu, chunk: &RuleChunk, index: u32) -> (Rule, u32) {
        let bytes = &self.bytes[..];
        let start = chunk.start as usize;
        let (first_width, extra_width, width) =
            (u32::from(chunk.widths[0]), u32::from(chunk.widths[1]), u32::from(chunk.widths[2]));
        let first_lows = start + usize::from(chunk.highs[0]) + usize::from(chunk.highs[1]);
        let extra_lows = first_lows + usize::from(chunk.rules) * first_width as usize;
        let value = |highs: u64, lows: usize, width: u32, index: u32| {
            (cpu.select(highs, index) - index) << width | field(bytes, lows + (index * width) as usize, width)
        };
        let first = chunk.before + value(word(bytes, start), first_lows, first_width, index);
        let highs = word(bytes, start + usize::from(chunk.highs[0]));
        let extras = value(highs, extra_lows, extra_width, index);
        let before = value(highs, extra_lows, extra_width, index.saturating_sub(1)) * u32::from(index > 0);
        let start = (chunk.others_start() as u32).wrapping_add((index + before) * width);
        // In a crafted layer, the running count may decrease.
        (Rule { first: first & self.mask, start, width, others: 1 + extras.saturating_sub(before) }, extras)
    }

    /// Rule number `rule`, which must be below the length.
    #[inline(always)]
    pub fn rule(&self, cpu: Cpu, rule: usize) -> Rule {
        self.find(cpu, &self.chunks[rule / CHUNK], (rule % CHUNK) as u32).0
    }

    /// One of a rule's parts after the first. Beyond its last part, the result is arbitrary.
    #[inline(always)]
    fn other_part(&self, rule: &Rule, index: u32) -> u32 {
        field(&self.bytes, rule.start as usize + (index * rule.width) as usize, rule.width)
    }

    #[inline(always)]
    pub fn prefetch_chunk(&self, rule: usize) {
        prefetch(&self.chunks, rule / CHUNK);
    }

    #[inline(always)]
    pub fn prefetch_rule(&self, rule: usize) {
        let start = self.chunks[rule / CHUNK].start as usize / 8;
        // Typically the lists take 48 bytes, and each rule 3.5 more.
        for ahead in [0, 48, 48 + rule % CHUNK * 7 / 2] {
            prefetch(&self.bytes, start + ahead);
        }
    }

    /// The parts of all the rules in order, with the last of each rule marked [`LAST`]. They are not checked.
    pub fn parts(&self) -> Result<Vec<u32>> {
        // Rules have about three parts on average.
        let mut parts = huge::with_capacity(self.len * 3 + self.len / 2);
        kernel!(unpack_layer, |_| self
            .chunks
            .iter()
            .try_for_each(|chunk| self.append_chunk(chunk, &mut parts)))?;
        Ok(parts)
    }

    /// Appends the parts of a whole chunk. In order, that needs no select and no branch on the length of a
    /// rule.
    #[inline(always)]
    fn append_chunk(&self, chunk: &RuleChunk, parts: &mut Vec<u32>) -> Result<()> {
        let bytes = &self.bytes[..];
        let start = chunk.start as usize;
        let rules = usize::from(chunk.rules);
        let values = |highs: usize, lows: usize, width: u8| {
            let (mut highs, mut values) = (word(bytes, highs), [0; CHUNK]);
            for (index, value) in values.iter_mut().enumerate().take(rules) {
                let low = field(bytes, lows + index * usize::from(width), width.into());
                *value = (highs.trailing_zeros() - index as u32) << width | low;
                highs &= highs - 1;
            }
            values
        };
        let first_lows = start + usize::from(chunk.highs[0]) + usize::from(chunk.highs[1]);
        let firsts = values(start, first_lows, chunk.widths[0]);
        let extra_lows = first_lows + rules * usize::from(chunk.widths[0]);
        let extras = values(start + usize::from(chunk.highs[0]), extra_lows, chunk.widths[1]);
        let (old, len) = (parts.len(), 2 * rules + extras[rules - 1] as usize);
        if !extras[..rules].is_sorted() {
            return Err(Error::damaged("a layer's running count of parts decreases"));
        } else if old + len > MAX_PARTS {
            return Err(too_long());
        }
        parts.resize(old + len, 0);
        let parts = &mut parts[old..];
        // First parts go in with a mark, and the others then fill the places between.
        let mut at = 0;
        for (rule, (first, extra)) in firsts.into_iter().zip(extras).enumerate().take(rules) {
            parts[at] = (chunk.before + first) & self.mask | FIRST;
            at = 2 * (rule + 1) + extra as usize;
            parts[at - 1] = LAST;
        }
        let (mut bit, width) = (chunk.others_start(), chunk.widths[2]);
        for part in parts {
            let is_first = *part & FIRST != 0;
            *part ^= select_unpredictable(is_first, FIRST, field(bytes, bit, width.into()));
            bit += select_unpredictable(is_first, 0, width.into());
        }
        Ok(())
    }

    #[inline(always)]
    pub fn append_parts(&self, rule: &Rule, parts: &mut Vec<u32>) {
        // Most rules are short, and a fixed number of parts needs no branch.
        let end = parts.len() + 1 + rule.others as usize;
        parts.extend([
            rule.first,
            self.other_part(rule, 0),
            self.other_part(rule, 1),
            self.other_part(rule, 2),
        ]);
        if rule.others > 3 {
            parts.extend((3..rule.others).map(|index| self.other_part(rule, index)));
        }
        parts.truncate(end);
    }

    /// The rules' texts, after checking that each is made of earlier phrases and is within the limits.
    pub fn expand(&self, base: &Phrases) -> Result<Phrases> {
        expand(base, &self.parts()?)
    }

    /// The bytes of memory held.
    pub fn memory(&self) -> usize {
        self.bytes.capacity() + size_of_val(&self.chunks[..])
    }
}

impl RuleChunk {
    #[inline(always)]
    fn others_start(&self) -> usize {
        let lows = usize::from(self.rules) * usize::from(self.widths[0] + self.widths[1]);
        self.start as usize + usize::from(self.highs[0]) + usize::from(self.highs[1]) + lows
    }
}

#[cold]
fn too_long() -> Error {
    Error::damaged(format_args!(
        "rules expand past the limit of {MAX_PHRASE_LEN} bytes each or {MAX_PHRASE_BYTES} in all"
    ))
}

/// The texts of the rules that have these parts.
fn expand(base: &Phrases, parts: &[u32]) -> Result<Phrases> {
    assert!(parts.last().is_none_or(|&part| part >= LAST));
    let (base_offsets, base_bytes) = base.raw();
    let rules = parts.iter().filter(|&&part| part >= LAST).count();
    let base_end = base_offsets[base.len()];
    // The offsets of both as if their bytes were joined, so that one table serves all parts.
    let mut offsets = Vec::with_capacity(base.len() + rules + 2);
    offsets.extend_from_slice(base_offsets);
    offsets.resize(base.len() + rules + 2, 0);
    // One loop over all parts has no branch at the end of each rule.
    let mut phrase = base.len();
    let mut end = u64::from(base_end);
    let mut is_sound = true;
    for &marked in parts {
        let part = (marked & !LAST) as usize;
        is_sound &= part < phrase;
        let part = part.min(phrase - 1);
        end += u64::from(offsets[part + 1].wrapping_sub(offsets[part]));
        offsets[phrase + 1] = end as u32;
        phrase += usize::from(marked >= LAST);
    }
    let own = &offsets[base.len()..=base.len() + rules];
    if !is_sound {
        return Err(Error::damaged("a layer's rule refers to itself or to a later rule"));
    } else if end - u64::from(base_end) > MAX_PHRASE_BYTES as u64
        || own.windows(2).any(|ends| (ends[1] - ends[0]) as usize > MAX_PHRASE_LEN)
    {
        return Err(too_long());
    }
    let len = (end - u64::from(base_end)) as usize;
    let mut bytes = huge::with_capacity::<u8>(len + SLACK);
    let text = bytes.as_mut_ptr();
    let tables = [base_bytes.as_ptr(), text.cast_const().wrapping_sub(base_end as usize)];
    kernel!(expand_layer, |_| {
        let mut at = 0;
        let mut sources = [(std::ptr::null(), 0); BATCH];
        for parts in parts.chunks(sources.len()) {
            for (&marked, source) in parts.iter().zip(&mut sources) {
                let part = (marked & !LAST) as usize;
                let (from, to) = (offsets[part] as usize, offsets[part + 1] as usize);
                *source = (tables[usize::from(part >= base.len())].wrapping_add(from), to - from);
                prefetch_at(source.0);
            }
            for &(source, len) in &sources[..parts.len()] {
                // SAFETY: the source is a phrase of the base or an earlier rule, which ends at or
                // before `at`. The lengths are those that were added up, and slack follows both tables.
                unsafe { wide_copy(source, text.add(at), len) };
                at += len;
            }
        }
    });
    // SAFETY: the parts have filled that many bytes.
    unsafe { bytes.set_len(len) };
    Ok(Phrases::from_parts(own.iter().map(|offset| offset - base_end).collect(), bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::bits::cpu::PORTABLE;

    fn store(rules: &Sequences) -> Result<StoredRules> {
        let mut bytes = vec![7];
        rules.write(256, &mut bytes);
        StoredRules::new(bytes, 1, 256, rules.len())
    }

    #[test]
    fn stored_rules_of_any_length_and_order_expand_to_their_parts() {
        let mut rng = fastrand::Rng::with_seed(13);
        for count in [1, 31, 32, 33, 700] {
            let (mut rules, mut texts) =
                (Sequences::default(), (0..=255).map(|byte| vec![byte]).collect::<Vec<_>>());
            for rule in 0..count {
                let most = if rule % 50 == 7 { 300 } else { 5 };
                let short = |&part: &u32| texts[part as usize].len() < 9;
                let parts: Vec<u32> = std::iter::repeat_with(|| rng.u32(..256 + rule))
                    .filter(short)
                    .take(2 + rule as usize * 7 % most)
                    .collect();
                texts.push(parts.iter().flat_map(|&part| texts[part as usize].clone()).collect());
                rules.push(parts);
            }
            for portable in [true, false] {
                PORTABLE.set(portable);
                let expanded = store(&rules).unwrap().expand(&Phrases::single_bytes()).unwrap();
                assert!(expanded.iter().eq(texts[256..].iter().map(Vec::as_slice)));
            }
        }
    }

    #[test]
    fn cycles_and_exponential_rules_are_refused() {
        let (mut cycle, mut doubling) = (Sequences::default(), Sequences::default());
        cycle.push([1, 256]);
        for part in 255..400 {
            doubling.push([part; 2]);
        }
        for rules in [cycle, doubling] {
            assert!(store(&rules).unwrap().expand(&Phrases::single_bytes()).is_err());
        }
    }
}
