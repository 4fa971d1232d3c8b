//! Numbers a layer's rules, in the order that makes both the layer and the blocks' import lists smallest.
//!
//! The rules are grouped into *runs*. Rules with a similar number of importers share a run, and rare rules
//! share one with those that are used in the same part of the region. Within a run, rules are sorted by their
//! first parts. A rule must come after its parts, so if one of its parts is in a later run, the rule goes
//! into the next *sweep*, which repeats the sequence of runs.

use super::scope::{Importers, RegionRules};
use crate::codec::bits::sort::sort_by_high_half;
use crate::codec::dictionary::layer_rules::Sequences;

/// The number of runs in a sweep.
const RUNS: u32 = 256;
/// A rule with at most this many importers is placed by the position of its last importer.
const RARE: u32 = 11;
/// Importers within this many blocks count as having the same position.
const NEAR: u32 = 24;
/// A run with at least this many rules is also sorted by how many bits its rules' other parts need.
const LONG_RUN: usize = 500;
/// A region is divided into at most this many positions, so that their runs fit in a sweep.
const MAX_POSITIONS: usize = 96;
/// The runs up to 32 hold the common rules. Then come the rules that no block imports, and the rare ones.
const UNIMPORTED_RUN: u32 = 40;
const FIRST_RARE_RUN: u32 = 41;

/// Returns the layer's rules in their final order, and the phrase number of each base symbol and each kept
/// rule.
pub fn arrange(
    pairs: &RegionRules,
    is_kept: &[bool],
    importers: &[Importers],
    blocks: usize,
) -> (Sequences, Vec<u32>) {
    let near = NEAR.max(blocks.div_ceil(MAX_POSITIONS) as u32);
    // Each item of `order` has a sort key in its high half, and an index into `flat` and `symbols` in its low
    // half.
    let mut flat = Sequences::default();
    let mut symbols = Vec::new();
    let mut order = Vec::new();
    let mut runs = vec![0; pairs.lengths.len()];
    let mut stack = Vec::new();
    let mut parts = Vec::new();
    for rule in (0..is_kept.len()).filter(|&rule| is_kept[rule]) {
        stack.extend(pairs.halves[rule].iter().rev());
        while let Some(symbol) = stack.pop() {
            match pairs.rule(symbol).filter(|&inner| !is_kept[inner]) {
                Some(inner) => stack.extend(pairs.halves[inner].iter().rev()),
                None => parts.push(symbol),
            }
        }
        let after = parts.iter().map(|&part| runs[part as usize]).max().unwrap_or(0);
        let Importers { count, last } = importers[rule];
        let run_in = |sweep: u32| {
            sweep * RUNS
                + match count {
                    0 => UNIMPORTED_RUN,
                    _ if count > RARE => count.leading_zeros(),
                    // Later sweeps have too few rules for many runs.
                    _ if sweep > 0 => FIRST_RARE_RUN,
                    _ => FIRST_RARE_RUN + last / near,
                }
        };
        let run =
            Some(run_in(after / RUNS)).filter(|&run| run > after).unwrap_or_else(|| run_in(after / RUNS + 1));
        runs[pairs.first + rule] = run;
        order.push(u64::from(run) << 32 | flat.len() as u64);
        symbols.push(pairs.first + rule);
        flat.push(parts.drain(..));
    }
    sort_by_high_half(&mut order);
    let mut numbers = runs;
    let mut rules = Sequences::default();
    for (number, symbol) in numbers[..pairs.first].iter_mut().zip(0..) {
        *number = symbol;
    }
    for run in order.chunk_by(|a, b| a >> 32 == b >> 32) {
        let is_long = run.len() >= LONG_RUN;
        let keyed = run.iter().map(|&item| {
            let parts = flat.get(item as u32 as usize);
            let width = parts[1..].iter().fold(1, |any, &part| any | numbers[part as usize]).ilog2() + 1;
            let class = if is_long { width.saturating_sub(11).div_ceil(3) } else { 0 };
            u64::from(class << 24 | numbers[parts[0] as usize]) << 32 | u64::from(item as u32)
        });
        let mut run: Vec<u64> = keyed.collect();
        sort_by_high_half(&mut run);
        for index in run.into_iter().map(|item| item as u32 as usize) {
            numbers[symbols[index]] = (pairs.first + rules.len()) as u32;
            rules.push(flat.get(index).iter().map(|&part| numbers[part as usize]));
        }
    }
    (rules, numbers)
}
