//! Re-Pair: repeatedly replaces the most frequent pair of adjacent symbols by a new symbol.
//!
//! Replacing a pair changes only the counts of the pairs next to it. An occurrence of a pair *leads* if the
//! pair is more frequent than both of its neighbours there. A pair that leads in all its occurrences need not
//! wait for its turn, so each round replaces all such pairs at once, in a few passes over plain arrays. A
//! pair that is too rare can never become more frequent, and symbols between two such pairs are left out of
//! later rounds. All rounds together therefore visit each symbol about four times.
//!
//! Pairs are counted by their hashes alone. A collision can only make a count too high, and only for one
//! round. Just the pairs that lead somewhere are then compared exactly.

use super::counter::HashCounter;
use super::table::Table;
use crate::codec::bits::cpu::{Cpu, kernel};
use crate::codec::bits::huge::prefetch;

/// Marks a symbol that will never be joined to the next.
const CLOSED: u32 = 1 << 31;
/// Marks a position whose symbol has been joined to the one before it.
const REMOVED: u32 = u32::MAX;
/// The [`Limits::lead`] that requires a pair to lead in all its occurrences.
pub const CLEAR_LEAD: u32 = 16;
/// After this many visits to each symbol, pairs are no longer ranked by their counts. That bounds the number
/// of rounds: if counts decrease all along a long repeat, only one pair of it leads in each round.
const MAX_VISITS: usize = 24;
/// The work ends after this many rounds in a row without a change. One round can be idle by chance, if the
/// best pair's hash collides with another's.
const IDLE_ROUNDS: u32 = 8;
/// Pairs are hashed in batches of this many.
const BATCH: usize = 512;
/// How many items ahead the tables are prefetched.
const PREFETCH_DISTANCE: usize = 32;
/// A table of up to this many candidates stays in the cache, so it can afford to be sparse.
const CACHED_SLOTS: usize = 1 << 14;
/// The low bits of a rank come from the pair's hash. They break ties in the same way wherever two pairs meet.
const TIE_BITS: u32 = 14;

/// A number of rules or symbols that is never reached.
pub const NO_LIMIT: usize = usize::MAX;

/// The limits on the rules that one run of Re-Pair makes.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_rules: usize,
    /// A pair must occur this many times to become a rule. It is at least 2.
    pub min_count: u32,
    /// The most bytes that a rule may expand to. A symbol of this length is therefore never part of a rule.
    pub max_len: u32,
    /// A pair is replaced once it leads in this many 16ths of its occurrences. A value below [`CLEAR_LEAD`]
    /// takes fewer rounds, and gives a somewhat worse grammar.
    pub lead: u32,
}

/// A pair that leads somewhere in this round.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Candidate {
    halves: [u32; 2],
    /// The number of positions where the pair leads. 0 marks a free slot.
    leads: u32,
    /// The pair's new symbol, `REMOVED` if it has been chosen but has no symbol yet, or else 0.
    symbol: u32,
}

/// Re-Pair's working memory, which can be kept between runs. It takes about 20 bytes for each symbol.
#[derive(Default)]
pub struct RePair {
    /// How many items of `symbols` and `places` are in use.
    len: usize,
    /// The symbols that can still change. The last one is always closed.
    symbols: Table<u32>,
    /// The position of each of those symbols in the sequence.
    places: Table<u32>,
    counter: HashCounter,
    /// The positions in `symbols` where a pair leads.
    leaders: Table<u32>,
    /// For each leader: first the number of leads that its pair needs, and later its slot in `candidates`.
    notes: Table<u32>,
    candidates: Table<Candidate>,
    /// Changes every round, so that a hash collision does not persist.
    seed: u32,
}

/// Replaces `table` by a longer one if it has fewer than `len` items. Its contents are not kept.
fn ensure_len<T: Clone + Default>(table: &mut Table<T>, len: usize) {
    if table.len() < len {
        // The old table is freed first. The spare 16th avoids another allocation for a slightly longer input.
        *table = Table::default();
        *table = Table::filled(T::default(), len + len / 16);
    }
}

#[inline(always)]
fn hash(left: u32, right: u32, seed: u32) -> u32 {
    let mixed = left.wrapping_mul(seed).wrapping_add((right & !CLOSED).wrapping_mul(0x85eb_ca6b));
    (mixed ^ mixed >> 15).wrapping_mul(0x9e37_79b1)
}

/// The hashes of the pairs that start at a batch of positions.
struct Batch {
    hashes: [u32; BATCH],
    /// The hashes and the positions of the pairs that are not closed. The first `len` items are valid.
    open: [u32; BATCH + 8],
    places: [u32; BATCH + 8],
    len: usize,
}

impl Batch {
    const EMPTY: Batch = Batch { hashes: [0; _], open: [0; _], places: [0; _], len: 0 };

    /// Hashes the pairs at the first `len` symbols, rounded up to a multiple of eight and at most one batch.
    #[inline(always)]
    fn fill(&mut self, cpu: Cpu, symbols: &[u32], len: usize, seed: u32) {
        let mut open = 0;
        for at in (0..len.min(BATCH)).step_by(8) {
            let lefts = eight(symbols, at);
            let rights = eight(symbols, at + 1);
            let hashes = std::array::from_fn(|lane| hash(lefts[lane], rights[lane], seed));
            let wanted = !cpu.top_bits(lefts);
            self.hashes[at..at + 8].copy_from_slice(&hashes);
            self.open[open..open + 8].copy_from_slice(&cpu.pick(&hashes, wanted));
            self.places[open..open + 8].copy_from_slice(&cpu.pick(&eight_from(at), wanted));
            open += wanted.count_ones() as usize;
        }
        self.len = open;
    }
}

#[inline(always)]
fn eight_from(first: usize) -> [u32; 8] {
    [0, 1, 2, 3, 4, 5, 6, 7].map(|lane| first as u32 + lane)
}

#[inline(always)]
fn eight(values: &[u32], at: usize) -> &[u32; 8] {
    values[at..].first_chunk().expect("padding follows")
}

impl RePair {
    /// Rewrites `sequence` and returns the new rules. `lengths` holds the length in bytes of every
    /// symbol so far; each new rule takes the next number and appends its own length.
    pub fn run(&mut self, sequence: &mut Vec<u32>, lengths: &mut Vec<u32>, limits: Limits) -> Vec<[u32; 2]> {
        let mut rules = Vec::new();
        if sequence.len() < 4 || limits.max_rules == 0 {
            return rules;
        }
        self.start(sequence);
        let mut visits_left = MAX_VISITS * sequence.len();
        let mut idle_rounds = 0;
        while self.len > 0 && idle_rounds < IDLE_ROUNDS {
            visits_left = visits_left.saturating_sub(self.len);
            self.seed = self.seed.wrapping_mul(0x2c92_77b5).wrapping_add(0xac56_4b06);
            let made = rules.len();
            let before = self.len;
            kernel!(run_repair, |cpu| {
                self.count(cpu);
                let leaders = self.find_leaders(cpu, limits, visits_left > 0);
                self.count_leads(leaders);
                self.replace(leaders, sequence, lengths, &mut rules, limits);
                self.compact(cpu);
            },);
            idle_rounds = if (made, before) == (rules.len(), self.len) { idle_rounds + 1 } else { 0 };
        }
        // Unlike `retain`, this loop has no unpredictable branch.
        let symbols = &mut sequence[..];
        let mut kept = 0;
        for at in 0..symbols.len() {
            symbols[kept] = symbols[at];
            kept += usize::from(symbols[at] != REMOVED);
        }
        sequence.truncate(kept);
        if rules.len() > limits.max_rules {
            keep_most_frequent(rules, limits.max_rules, sequence, lengths)
        } else {
            rules
        }
    }

    fn start(&mut self, sequence: &[u32]) {
        let len = sequence.len();
        ensure_len(&mut self.symbols, len + 16);
        ensure_len(&mut self.places, len + 8);
        for list in [&mut self.leaders, &mut self.notes].into_iter().filter(|list| list.capacity() < len / 2)
        {
            *list = Table::with_capacity(len / 2);
        }
        self.symbols[..len].copy_from_slice(sequence);
        for (place, index) in self.places[..len].iter_mut().zip(0..) {
            *place = index;
        }
        self.symbols[len - 1] |= CLOSED;
        self.len = len;
        self.seed = 1;
    }

    #[inline(always)]
    fn count(&mut self, cpu: Cpu) {
        self.symbols[self.len..][..16].fill(CLOSED);
        self.counter.reset(self.len);
        let mut batch = Batch::EMPTY;
        for start in (0..self.len).step_by(BATCH) {
            batch.fill(cpu, &self.symbols[start..], self.len - start, self.seed);
            self.counter.add(&batch.open[..batch.len]);
        }
        self.counter.count();
    }

    /// Closes the pairs that are too rare, lists the positions where a pair leads, and returns their number.
    #[inline(always)]
    fn find_leaders(&mut self, cpu: Cpu, limits: Limits, by_count: bool) -> usize {
        // A pair can be judged only once the next pair's rank is known, so these two arrays start with the
        // end of the previous batch.
        let mut ranks = [0; BATCH + 2];
        let mut needs = [0; BATCH + 1];
        let mut batch = Batch::EMPTY;
        let mut counts = [0; BATCH];
        let (most, lead) = if by_count { (u32::MAX, limits.lead) } else { (1, 0) };
        let mut leaders = 0;
        for start in (0..self.len).step_by(BATCH) {
            let symbols = &mut self.symbols[start..];
            let len = BATCH.min(self.len - start).next_multiple_of(8);
            batch.fill(cpu, symbols, len, self.seed);
            self.counter.read_counts(&batch.open[..batch.len], &batch.places[..batch.len], &mut counts);
            ranks[0] = ranks[BATCH];
            ranks[1] = ranks[BATCH + 1];
            needs[0] = needs[BATCH];
            for (at, symbol) in symbols[..len].iter_mut().enumerate().take(BATCH) {
                *symbol |= if counts[at] < limits.min_count { CLOSED } else { 0 };
                let rank = counts[at].min(most) << TIE_BITS | batch.hashes[at] >> 2 & ((1 << TIE_BITS) - 1);
                ranks[at + 2] = if *symbol >= CLOSED { 0 } else { rank };
                needs[at + 1] = (counts[at] * lead).div_ceil(CLEAR_LEAD).max(2);
            }
            for list in [&mut self.leaders, &mut self.notes] {
                let len = list.len().max(leaders + BATCH + PREFETCH_DISTANCE);
                list.resize(len, 0);
            }
            let places = &mut self.leaders[..];
            let notes = &mut self.notes[..];
            for at in (0..len).step_by(8) {
                let [before, here, after] = [0, 1, 2].map(|offset| eight(&ranks, at + offset));
                let leads = |lane: usize| here[lane] >= before[lane].max(after[lane]).max(1);
                let wanted =
                    cpu.top_bits(&std::array::from_fn(|lane| if leads(lane) { u32::MAX } else { 0 }));
                let these = eight_from(start + at).map(|place| place.wrapping_sub(1));
                places[leaders..leaders + 8].copy_from_slice(&cpu.pick(&these, wanted));
                notes[leaders..leaders + 8].copy_from_slice(&cpu.pick(eight(&needs, at), wanted));
                leaders += wanted.count_ones() as usize;
            }
        }
        leaders
    }

    /// Counts the leads of each pair exactly. A pair that has the leads that it needs is marked as chosen.
    #[inline(always)]
    fn count_leads(&mut self, leaders: usize) {
        // A table that stays in the cache is at most a third full, and a larger one at most 8/9.
        let slots = (leaders + leaders / 8).max((3 * leaders).min(CACHED_SLOTS)) + 1;
        ensure_len(&mut self.candidates, slots);
        let candidates = &mut self.candidates[..slots];
        let symbols = &self.symbols[..];
        candidates.fill(Candidate::default());
        let mut batch = [(0, [0; 2]); 64];
        for (places, notes) in self.leaders[..leaders].chunks(64).zip(self.notes.chunks_mut(64)) {
            for (&at, (slot, halves)) in places.iter().zip(&mut batch) {
                *halves = [symbols[at as usize], symbols[at as usize + 1] & !CLOSED];
                let key = u64::from(halves[1]) << 32 | u64::from(halves[0]);
                *slot =
                    ((u128::from(key.wrapping_mul(0x9e37_79b9_7f4a_7c15)) * slots as u128) >> 64) as usize;
                prefetch(candidates, *slot);
            }
            for (&(mut slot, halves), note) in batch[..places.len()].iter().zip(notes) {
                // This is a single comparison, because a second branch would be mispredicted half of the
                // time.
                let is_other = |other: Candidate| {
                    ((other.halves[0] ^ halves[0]) | (other.halves[1] ^ halves[1])).min(other.leads) != 0
                };
                while is_other(candidates[slot]) {
                    slot = if slot + 1 == slots { 0 } else { slot + 1 };
                }
                let leads = candidates[slot].leads + 1;
                let is_chosen = leads >= *note;
                candidates[slot] = Candidate { halves, leads, symbol: if is_chosen { REMOVED } else { 0 } };
                *note = slot as u32;
            }
        }
    }

    #[inline(always)]
    fn replace(
        &mut self,
        leaders: usize,
        sequence: &mut [u32],
        lengths: &mut Vec<u32>,
        rules: &mut Vec<[u32; 2]>,
        limits: Limits,
    ) {
        let symbols = &mut self.symbols[..self.len];
        let places = &self.places[..self.len];
        let candidates = &mut self.candidates[..];
        let list = &mut self.leaders[..leaders + PREFETCH_DISTANCE];
        let notes = &mut self.notes[..leaders + PREFETCH_DISTANCE];
        let mut chosen = 0;
        for index in 0..leaders {
            prefetch(candidates, notes[index + PREFETCH_DISTANCE] as usize);
            let at = list[index];
            let slot = notes[index];
            list[chosen] = at;
            notes[chosen] = slot;
            chosen += usize::from(candidates[slot as usize].symbol != 0);
        }
        for ((&at, &slot), &later) in list[..chosen].iter().zip(&*notes).zip(&notes[PREFETCH_DISTANCE..]) {
            prefetch(candidates, later as usize);
            let at = at as usize;
            let pair = &mut candidates[slot as usize];
            // In a run of one symbol, the pair before has taken this one's left half.
            if symbols[at] == REMOVED {
                continue;
            }
            if pair.symbol == REMOVED {
                let len = lengths[pair.halves[0] as usize] + lengths[pair.halves[1] as usize];
                if len > limits.max_len {
                    symbols[at] |= CLOSED;
                    continue;
                }
                pair.symbol = lengths.len() as u32;
                lengths.push(len);
                rules.push(pair.halves);
            }
            symbols[at] = pair.symbol | symbols[at + 1] & CLOSED;
            symbols[at + 1] = REMOVED;
            sequence[places[at] as usize] = pair.symbol;
            sequence[places[at + 1] as usize] = REMOVED;
        }
    }

    /// Drops the symbols that have been removed or can no longer change.
    #[inline(always)]
    fn compact(&mut self, cpu: Cpu) {
        let symbols = &mut self.symbols[..];
        let places = &mut self.places[..];
        // In `open` and `gone`, bit `i + 2` describes symbol `i` of the current eight, and bits 0 and 1
        // describe the two symbols before them.
        let mut kept = 0;
        let mut open = 0;
        let mut gone = 0;
        for at in (0..self.len).step_by(8) {
            let these = *eight(symbols, at);
            let their_places = *eight(places, at);
            open = open >> 8 | u32::from(!cpu.top_bits(&these)) << 2;
            gone = gone >> 8
                | u32::from(cpu.top_bits(&these.map(|s| if s == REMOVED { CLOSED } else { 0 }))) << 2;
            let wanted = (((open | open << 1 | open << 2 & gone << 1) & !gone) >> 2) as u8;
            symbols[kept..kept + 8].copy_from_slice(&cpu.pick(&these, wanted));
            places[kept..kept + 8].copy_from_slice(&cpu.pick(&their_places, wanted));
            kept += wanted.count_ones() as usize;
        }
        self.len = kept;
    }
}

/// Keeps the `most` rules that occur most often, and expands the others in `sequence`. The result is what
/// Re-Pair would have produced if it had stopped after that many rules.
fn keep_most_frequent(
    rules: Vec<[u32; 2]>,
    most: usize,
    sequence: &mut Vec<u32>,
    lengths: &mut Vec<u32>,
) -> Vec<[u32; 2]> {
    let first_rule = lengths.len() - rules.len();
    let mut counts = vec![0u32; lengths.len()];
    for &symbol in &*sequence {
        counts[symbol as usize] += 1;
    }
    for (halves, symbol) in rules.iter().zip(first_rule..counts.len()).rev() {
        for &half in halves {
            counts[half as usize] += counts[symbol];
        }
    }
    // No rule is more frequent than its halves, and they come before it, so a kept rule's halves are kept
    // too.
    let order = |symbol: usize| (std::cmp::Reverse(counts[symbol]), symbol);
    let first_dropped =
        *(first_rule..lengths.len()).map(order).collect::<Vec<_>>().select_nth_unstable(most).1;
    let mut numbers = (0..first_rule as u32).collect::<Vec<_>>();
    let mut kept = Vec::with_capacity(most);
    for (halves, symbol) in rules.iter().zip(first_rule..) {
        let stays = order(symbol) < first_dropped;
        numbers.push(if stays { (first_rule + kept.len()) as u32 } else { REMOVED });
        if stays {
            lengths[first_rule + kept.len()] = lengths[symbol];
            kept.push(halves.map(|half| numbers[half as usize]));
        }
    }
    lengths.truncate(first_rule + most);
    let mut stack = Vec::new();
    let replaced = Table::from(sequence.clone());
    sequence.clear();
    for &symbol in replaced.iter() {
        stack.push(symbol);
        while let Some(symbol) = stack.pop() {
            match numbers[symbol as usize] {
                REMOVED => stack.extend(rules[symbol as usize - first_rule].iter().rev()),
                number => sequence.push(number),
            }
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::codec::bits::cpu::PORTABLE;

    fn expand(symbol: u32, rules: &[[u32; 2]], out: &mut Vec<u32>) {
        match symbol.checked_sub(4) {
            None => out.push(symbol),
            Some(rule) => rules[rule as usize].iter().for_each(|&half| expand(half, rules, out)),
        }
    }

    #[test]
    fn the_grammar_derives_the_input_and_no_pair_is_left_twice() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut repair = RePair::default();
        for len in 0..400 {
            let alphabet = rng.u32(1..=4);
            let input: Vec<u32> = (0..len).map(|_| rng.u32(..alphabet)).collect();
            let mut sequence = input.clone();
            let limits = Limits { max_rules: NO_LIMIT, min_count: 2, max_len: 1000, lead: CLEAR_LEAD };
            let rules = repair.run(&mut sequence, &mut vec![1; 4], limits);
            let mut derived = Vec::new();
            let mut again = input.clone();
            PORTABLE.set(true);
            assert_eq!((repair.run(&mut again, &mut vec![1; 4], limits), &again), (rules.clone(), &sequence));
            PORTABLE.set(false);
            sequence.iter().for_each(|&symbol| expand(symbol, &rules, &mut derived));
            assert_eq!(derived, input);
            let mut cut = input.clone();
            let few = repair.run(&mut cut, &mut vec![1; 4], Limits { max_rules: 3, ..limits });
            derived.clear();
            cut.iter().for_each(|&symbol| expand(symbol, &few, &mut derived));
            assert_eq!((derived, few.len()), (input, rules.len().min(3)));
            let mut pairs = HashSet::new();
            let mut unequal = sequence.windows(2).filter(|pair| pair[0] != pair[1]);
            assert!(unequal.all(|pair| pairs.insert(pair)), "a pair repeats in {sequence:?}");
        }
    }
}
