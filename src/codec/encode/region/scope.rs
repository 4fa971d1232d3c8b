//! Decides which of a region's rules go into its layer, by estimating what each one saves there.
//!
//! All costs are in bits. They are typical values for blocks of text, and the result is not sensitive to
//! them.

use crate::codec::bits::huge::prefetch;
use crate::codec::dictionary::phrases::{MAX_PHRASE_BYTES, MAX_PHRASES, Phrases};
use crate::codec::encode::table::Table;

/// The cost of a codeword in a block.
const CODEWORD: f32 = 13.5;
/// The cost of one part of a layer's rule.
const PART: f32 = 18.0;
/// The cost of a layer's rule, besides its parts.
const RULE: f32 = 10.0;
/// The cost of importing a rare rule into a block.
const IMPORT: f32 = 10.0;
/// The cost of defining a span.
const SPAN: f32 = 11.0;
/// What one more symbol costs a block by making its codewords wider.
const WIDENING: f32 = 4.0;
/// Occurrences of a symbol cluster, so a block already has it more often than its total count suggests.
const BURSTINESS: f32 = 0.8;
/// What any layer costs beyond its rules, mostly for its parity: 8 KiB.
const LAYER_OVERHEAD: f64 = 65_536.0;

/// How many items ahead the demands are prefetched.
const PREFETCH_DISTANCE: usize = 24;

/// The rules of a region. Each is a pair of earlier symbols, and the symbols below `first` are the base's
/// phrases.
#[derive(Clone)]
pub struct RegionRules {
    pub first: usize,
    pub halves: Table<[u32; 2]>,
    /// The length in bytes of every symbol.
    pub lengths: Table<u32>,
}

impl RegionRules {
    /// No rules yet, on top of this base.
    pub fn over(base: &Phrases) -> RegionRules {
        let lengths: Vec<u32> = base.raw().0.windows(2).map(|ends| ends[1] - ends[0]).collect();
        RegionRules { first: base.len(), halves: Table::default(), lengths: lengths.into() }
    }

    /// The index of a symbol's rule, or `None` for a phrase of the base.
    #[inline]
    pub fn rule(&self, symbol: u32) -> Option<usize> {
        (symbol as usize).checked_sub(self.first)
    }
}

/// How many blocks import a rule, and the number of the last one.
#[derive(Clone, Copy, Default)]
pub struct Importers {
    pub count: u32,
    pub last: u32,
}

/// What uses a rule, and what doing without it would cost.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Demand {
    /// The blocks that use the rule, as a bit set of their numbers modulo 64.
    once: u64,
    /// The blocks that use it at least twice, in the same form.
    twice: u64,
    /// How many of the layer's rules use it.
    parents: u32,
    /// The number of its parts, after expanding those that nothing else uses.
    parts: f32,
    /// What importing those parts costs a block.
    imports: f32,
}

/// Returns whether each rule goes into the layer. `blocks` holds the symbols of each block.
pub fn choose(pairs: &RegionRules, blocks: &[&[u32]]) -> Vec<bool> {
    let mut demands = Table::filled(Demand::default(), pairs.halves.len());
    let mut mentions = vec![0u16; pairs.lengths.len()];
    let mut rules = Vec::new();
    for (symbols, number) in blocks.iter().zip(0..) {
        rules.resize(rules.len().max(symbols.len() + PREFETCH_DISTANCE), 0);
        let mut count = 0;
        for &symbol in *symbols {
            mentions[symbol as usize] = mentions[symbol as usize].saturating_add(1);
            rules[count] = (symbol as usize).wrapping_sub(pairs.first);
            count += usize::from(symbol as usize >= pairs.first);
        }
        for (&rule, &later) in rules[..count].iter().zip(&rules[PREFETCH_DISTANCE..]) {
            prefetch(&demands, later);
            let demand = &mut demands[rule];
            demand.twice |= demand.once & 1 << (number % 64);
            demand.once |= 1 << (number % 64);
        }
    }
    for (rule, halves) in pairs.halves.iter().enumerate().rev() {
        let is_used = u16::from(mentions[pairs.first + rule] > 0);
        for &half in halves {
            mentions[half as usize] = mentions[half as usize].saturating_add(is_used);
        }
    }
    // The expected cost for a block of using a symbol that occurs so often in the region. It is low for a
    // frequent symbol, which the block probably imports anyway.
    let rate = |mentions: usize| (mentions + 1) as f32 / blocks.len() as f32;
    let import_costs: Vec<f32> = (0..4 * blocks.len())
        .map(|mentions| {
            BURSTINESS * (WIDENING + ((1.0 / rate(mentions) + 1.0) as u32).ilog2() as f32)
                / (1.0 + rate(mentions)).powi(2)
        })
        .collect();
    for (rule, halves) in pairs.halves.iter().enumerate() {
        for &half in halves {
            let count = usize::from(mentions[half as usize]);
            let (parts, imports) = match pairs.rule(half).filter(|_| count == 1) {
                Some(inner) => (demands[inner].parts, demands[inner].imports),
                None => (1.0, import_costs.get(count).copied().unwrap_or(0.0)),
            };
            demands[rule].parts += parts;
            demands[rule].imports += imports;
        }
    }

    let mut is_kept = vec![false; demands.len()];
    let mut total = 0.0;
    let mut bytes = 0;
    let mut rules = pairs.first;
    for (rule, halves) in pairs.halves.iter().enumerate().rev() {
        for half in pairs.halves[rule.saturating_sub(PREFETCH_DISTANCE)] {
            prefetch(&demands, (half as usize).saturating_sub(pairs.first));
        }
        let Demand { once, twice, parents, parts, imports } = demands[rule];
        let users = once.count_ones() as f32;
        let repeaters = twice.count_ones() as f32;
        let gain = (parts - 1.0) * (CODEWORD * users + PART * (parents as f32 - 1.0)) - RULE
            + users * (imports - IMPORT)
            + repeaters * SPAN;
        is_kept[rule] = gain > 0.0 && once.count_ones() + parents >= 2;
        if is_kept[rule] {
            total += f64::from(gain);
            bytes += pairs.lengths[pairs.first + rule] as usize;
            rules += 1;
        }
        for inner in halves.iter().filter_map(|&half| pairs.rule(half)) {
            let inner = &mut demands[inner];
            if is_kept[rule] {
                inner.parents += 1;
            } else {
                inner.parents += parents;
                inner.twice |= inner.once & once;
                inner.once |= once;
            }
        }
    }
    if total < LAYER_OVERHEAD || bytes > MAX_PHRASE_BYTES || rules > MAX_PHRASES {
        is_kept.fill(false);
    }
    is_kept
}

/// Drops from the layer the rules that no block imports, unless several other rules are made of them.
pub fn drop_unused(pairs: &RegionRules, importers: &[Importers], is_kept: &mut [bool]) {
    let mut parents = vec![0u32; is_kept.len()];
    for (rule, halves) in pairs.halves.iter().enumerate().rev() {
        is_kept[rule] &= importers[rule].count > 0 || parents[rule] > 1;
        for inner in halves.iter().filter_map(|&half| pairs.rule(half)) {
            parents[inner] += if is_kept[rule] { 1 } else { parents[rule] };
        }
    }
}
