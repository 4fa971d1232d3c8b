//! Numbers a layer's rules, in the order that stores them and the blocks' imports best.
//!
//! Rules that are imported about as often lie together, and rare ones lie with those of the same part
//! of the region. Within such a *run* they are sorted by their first parts. A rule must follow its
//! parts, so one whose part lies in a later run waits for another sweep through the runs.

use super::scope::{Importers, RegionRules};
use crate::codec::bits::sort::sort_by_high_half;
use crate::codec::dictionary::layer_rules::Sequences;

/// The runs in a sweep.
const RUNS: u32 = 256;
/// A rule with at most this many importers is placed by where they are, to within so many blocks.
const RARE: u32 = 11;
const NEAR: u32 = 24;
/// A run this long is also sorted by the width of its rules' other parts.
const LONG_RUN: usize = 500;

/// The layer's rules, and the phrase number of each symbol that is the base's or is kept.
pub fn arrange(
    pairs: &RegionRules,
    is_kept: &[bool],
    importers: &[Importers],
    blocks: usize,
) -> (Sequences, Vec<u32>) {
    let near = NEAR.max(blocks.div_ceil(96) as u32);
    // The order holds a key, and below it a place in the other two.
    let (mut flat, mut symbols, mut order) = (Sequences::default(), Vec::new(), Vec::new());
    let (mut runs, mut stack, mut parts) = (vec![0; pairs.lengths.len()], Vec::new(), Vec::new());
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
                    0 => 40,
                    _ if count > RARE => count.leading_zeros(),
                    // Later sweeps have too few rules for many runs.
                    _ if sweep > 0 => 41,
                    _ => 41 + last / near,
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
    let (mut numbers, mut rules) = (runs, Sequences::default());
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
