//! Re-Pair: replace the most frequent pair of symbols with a new one, again and again.
//!
//! Replacing a pair changes only its neighbours' counts. So a pair that outranks both neighbours
//! wherever it stands need not wait for its turn, and each round replaces all such pairs at once, in
//! a few passes over plain arrays. A pair that is too rare stays so, and what lies between two of
//! them drops out: all rounds together visit a symbol some three times.

use std::hint::select_unpredictable;

use crate::bits::huge::{self, prefetch};

const NONE: u32 = u32::MAX;
/// A pair is replaced once it outranks its neighbours in this many 16ths of its places.
const CLEAR_LEAD: u64 = 14;
/// After so many visits to each symbol, counts no longer rank pairs. That ends the work in few more
/// rounds, where counts that fall all along a repeat would allow one replacement a round.
const PATIENCE: usize = 24;
/// How many places ahead the tables are fetched.
const AHEAD: usize = 24;
/// The ranks below those of all pairs that may be replaced.
const RARE: u32 = 0;
const CHANGED: u32 = 1;
const REPLACED: u32 = 2;

/// When to stop making rules.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_rules: usize,
    /// A pair must occur this often; at least 2.
    pub min_count: u32,
    /// The most bytes that a rule may stand for. A longer symbol is thus a barrier.
    pub max_len: u32,
}

#[derive(Clone, Copy, Default)]
struct Pair {
    count: u32,
    /// Within a round: the places where it leads, and then its new symbol. Otherwise 0.
    note: u32,
}

/// The working memory, kept between runs. It takes some 45 bytes for each symbol.
#[derive(Default)]
pub struct RePair {
    /// Items 1 to `len - 1` of the next four are the symbols that can still change.
    len: usize,
    symbols: Vec<u32>,
    /// Where each stands in the sequence.
    places: Vec<u32>,
    /// The number and the rank of the pair that each starts. Number 0 is never replaced.
    numbers: Vec<u32>,
    ranks: Vec<u32>,
    /// What one pass leaves for the next.
    list: Vec<u32>,
    pairs: Vec<Pair>,
    /// Numbers a round's new pairs: a hash in the high half, and the number in the low half.
    table: Vec<u64>,
    /// The pairs to replace in this round, and the same as a bitmap.
    chosen: Vec<u32>,
    is_chosen: Vec<u64>,
    rules: Vec<[u32; 2]>,
}

fn make_room<T: Clone + Default>(table: &mut Vec<T>, len: usize) {
    if table.len() < len {
        *table = Vec::new();
        *table = huge::table(T::default(), len + len / 16);
    }
}

impl RePair {
    /// Rewrites `sequence` and returns the new rules. `lengths` holds the length in bytes of every
    /// symbol so far; each new rule takes the next number and appends its own length.
    pub fn run(&mut self, sequence: &mut Vec<u32>, lengths: &mut Vec<u32>, limits: Limits) -> Vec<[u32; 2]> {
        if sequence.len() < 4 || limits.max_rules == 0 {
            return Vec::new();
        }
        let (mut changed, mut patience) = (self.start(sequence), PATIENCE * sequence.len());
        loop {
            self.count(changed);
            patience = patience.saturating_sub(self.len);
            let leaders = self.rank(limits.min_count, patience > 0);
            self.choose(leaders, if patience > 0 { CLEAR_LEAD } else { 0 });
            if self.chosen.is_empty() {
                break;
            }
            self.replace(sequence, lengths, limits.max_len);
            changed = self.close_up();
        }
        sequence.retain(|&symbol| symbol != NONE);
        let rules = std::mem::take(&mut self.rules);
        if rules.len() > limits.max_rules {
            keep_commonest(rules, limits.max_rules, sequence, lengths)
        } else {
            rules
        }
    }

    /// Lists all pairs as changed, and returns how many there are.
    fn start(&mut self, sequence: &[u32]) -> usize {
        let len = sequence.len();
        for table in [&mut self.symbols, &mut self.places, &mut self.numbers, &mut self.ranks, &mut self.list]
        {
            make_room(table, len + AHEAD + 4);
        }
        self.symbols[1..=len].copy_from_slice(sequence);
        for ((place, changed), index) in self.places[1..=len].iter_mut().zip(&mut self.list).zip(0..) {
            (*place, *changed) = (index, index + 1);
        }
        (self.len, self.numbers[len]) = (len + 1, 0);
        if self.pairs.capacity() < 2 * len {
            self.pairs = huge::with_capacity(2 * len + len / 8);
        }
        self.pairs.clear();
        self.pairs.push(Pair::default());
        len - 1
    }

    /// Numbers and counts the pairs at the first `changed` places of the list. Each holds a symbol
    /// of the last round, so none has been seen before.
    fn count(&mut self, changed: usize) {
        const BATCH: usize = 128;
        let slots = changed + changed / 4 + 16;
        make_room(&mut self.table, slots);
        let table = &mut self.table[..slots];
        table.fill(0);
        let slot_of = |hash: u64| (((hash >> 32) * slots as u64) >> 32) as usize;
        let mut hashes = [0; BATCH];
        for batch in self.list[..changed].chunks(BATCH) {
            for (hash, &at) in hashes.iter_mut().zip(batch) {
                let (left, right) =
                    (u64::from(self.symbols[at as usize]), u64::from(self.symbols[at as usize + 1]));
                let mixed = (left << 32 | right).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                *hash = (mixed ^ mixed >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9);
                prefetch(table, slot_of(*hash));
            }
            let mut next = self.pairs.len() as u64;
            for (&hash, &at) in hashes.iter().zip(batch) {
                let (mut slot, tag) = (slot_of(hash), hash >> 8 << 32);
                while (table[slot] != 0) & ((table[slot] ^ tag) >> 32 != 0) {
                    slot = if slot + 1 == slots { 0 } else { slot + 1 };
                }
                let is_new = table[slot] == 0;
                table[slot] = select_unpredictable(is_new, tag | next, table[slot]);
                next += u64::from(is_new);
                self.numbers[at as usize] = table[slot] as u32;
                prefetch(&self.pairs, table[slot] as u32 as usize);
            }
            self.pairs.resize(next as usize, Pair::default());
            for &at in batch {
                self.pairs[self.numbers[at as usize] as usize].count += 1;
            }
        }
    }

    /// Lists each place's pair if it leads there, and returns how many do.
    fn rank(&mut self, min_count: u32, by_count: bool) -> usize {
        let (len, most) = (self.len, if by_count { (1 << 22) - 1 } else { 1 });
        self.numbers[len] = 0;
        let (pairs, list) = (&self.pairs[..], &mut self.list[..=len]);
        let (mut before, mut here, mut number, mut leaders) = (RARE, RARE, 0, 0);
        for (numbers, rank) in self.numbers[1..].windows(AHEAD).zip(&mut self.ranks[1..=len]) {
            prefetch(pairs, numbers[AHEAD - 1] as usize);
            let count = pairs[numbers[0] as usize].count;
            // The low bits settle ties, in the same way wherever two pairs meet.
            let tie = numbers[0].wrapping_mul(0x9e37_79b9) >> 22;
            *rank = select_unpredictable(count >= min_count, count.min(most) << 10 | tie, RARE);
            list[leaders] = number;
            leaders += usize::from((here > RARE) & (here >= before) & (here >= *rank));
            (before, here, number) = (here, *rank, numbers[0]);
        }
        leaders
    }

    fn choose(&mut self, leaders: usize, lead: u64) {
        let (pairs, list) = (&mut self.pairs[..], &mut self.list[..leaders + AHEAD]);
        let mut distinct = 0;
        for at in 0..leaders {
            prefetch(pairs, list[at + AHEAD] as usize);
            let pair = &mut pairs[list[at] as usize];
            list[distinct] = list[at];
            distinct += usize::from(pair.note == 0);
            pair.note += 1;
        }
        let mut chosen = 0;
        for at in 0..distinct {
            prefetch(pairs, list[at + AHEAD] as usize);
            let pair = &mut pairs[list[at] as usize];
            let leads = u64::from(std::mem::take(&mut pair.note));
            list[chosen] = list[at];
            chosen += usize::from((leads >= 2) & (leads * 16 >= u64::from(pair.count) * lead));
        }
        self.chosen.clear();
        self.chosen.extend_from_slice(&list[..chosen]);
        self.is_chosen.resize(pairs.len() / 64 + 1, 0);
        for &number in &self.chosen {
            self.is_chosen[number as usize / 64] |= 1 << (number % 64);
        }
    }

    /// Lists the places of the chosen pairs, less those that overlap a better one.
    fn find_places(&mut self) -> usize {
        let (len, is_chosen, list) = (self.len, &self.is_chosen[..], &mut self.list[..]);
        let is_chosen = |number: u32| is_chosen[number as usize / 64] >> (number % 64) & 1 == 1;
        let (mut here, mut is_taken, mut found) = (is_chosen(self.numbers[1]), false, 0);
        for ((&next, ranks), at) in self.numbers[2..=len].iter().zip(self.ranks[1..].windows(2)).zip(1..) {
            let next = is_chosen(next);
            is_taken = here & !is_taken & !(next & (ranks[1] > ranks[0]));
            list[found] = at;
            found += usize::from(is_taken);
            here = next;
        }
        found
    }

    fn replace(&mut self, sequence: &mut [u32], lengths: &mut Vec<u32>, max_len: u32) {
        let (found, first_rule) = (self.find_places(), lengths.len() - self.rules.len());
        let RePair { symbols, places, numbers, ranks, list, pairs, rules, .. } = self;
        for index in 0..found {
            if index + AHEAD / 2 < found {
                let later = list[index + AHEAD / 2] as usize;
                for &number in &numbers[later - 1..=later + 1] {
                    prefetch(pairs, number as usize);
                }
                prefetch(sequence, places[later] as usize);
            }
            let at = list[index] as usize;
            let (pair, halves) = (&mut pairs[numbers[at] as usize], [symbols[at], symbols[at + 1]]);
            if pair.note == 0 {
                let len = lengths[halves[0] as usize] + lengths[halves[1] as usize];
                if len > max_len {
                    pair.count = 0;
                    continue;
                }
                pair.note = lengths.len() as u32;
                lengths.push(len);
                rules.push(halves);
            }
            pair.count = pair.count.saturating_sub(1);
            // Two pairs can share a hash, and so a number.
            if rules[pair.note as usize - first_rule] != halves {
                continue;
            }
            symbols[at] = pair.note;
            sequence[places[at] as usize] = pair.note;
            sequence[places[at + 1] as usize] = NONE;
            ranks[at] = REPLACED;
            for side in [at - 1, at + 1] {
                let lost = &mut pairs[std::mem::take(&mut numbers[side]) as usize];
                lost.count = lost.count.saturating_sub(1);
                ranks[side] = ranks[side].min(CHANGED);
            }
        }
        for &number in &self.chosen {
            self.is_chosen[number as usize / 64] = 0;
            pairs[number as usize].note = 0;
        }
    }

    /// Drops the symbols that are gone or cannot change. Lists the changed pairs, and returns how many.
    fn close_up(&mut self) -> usize {
        let len = self.len;
        let [symbols, places, numbers, ranks, list] =
            [&mut self.symbols, &mut self.places, &mut self.numbers, &mut self.ranks, &mut self.list]
                .map(|table| &mut table[..=len]);
        let (mut kept, mut changed, mut before) = (1, 0, RARE);
        for at in 1..len {
            // A symbol that has swallowed the next takes over that one's pair.
            let (is_gone, is_replaced) = (ranks[at - 1] == REPLACED, ranks[at] == REPLACED);
            let from = at - usize::from(is_gone);
            let rank = ranks[at];
            (symbols[kept], places[kept]) = (symbols[from], places[from]);
            numbers[kept] = select_unpredictable(rank > REPLACED, numbers[at], 0);
            list[changed] = kept as u32;
            changed += usize::from(rank == CHANGED);
            kept += usize::from(!is_replaced & ((rank | before) != RARE));
            before = select_unpredictable(is_replaced, before, rank);
        }
        self.len = kept;
        changed
    }
}

/// Keeps the `most` rules that stand for the most places, and writes the others out. That is what
/// Re-Pair would have had on stopping there.
fn keep_commonest(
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
    // No rule is commoner than its halves, and they come before it.
    let order = |symbol: usize| (std::cmp::Reverse(counts[symbol]), symbol);
    let first_dropped =
        *(first_rule..lengths.len()).map(order).collect::<Vec<_>>().select_nth_unstable(most).1;
    let (mut numbers, mut kept) = ((0..first_rule as u32).collect::<Vec<_>>(), Vec::with_capacity(most));
    for (halves, symbol) in rules.iter().zip(first_rule..) {
        let stays = order(symbol) < first_dropped;
        numbers.push(if stays { (first_rule + kept.len()) as u32 } else { NONE });
        if stays {
            lengths[first_rule + kept.len()] = lengths[symbol];
            kept.push(halves.map(|half| numbers[half as usize]));
        }
    }
    lengths.truncate(first_rule + most);
    let mut stack = Vec::new();
    for symbol in std::mem::take(sequence) {
        stack.push(symbol);
        while let Some(symbol) = stack.pop() {
            match numbers[symbol as usize] {
                NONE => stack.extend(rules[symbol as usize - first_rule].iter().rev()),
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

    fn expand(symbol: u32, rules: &[[u32; 2]], out: &mut Vec<u32>) {
        match symbol.checked_sub(4) {
            None => out.push(symbol),
            Some(rule) => rules[rule as usize].iter().for_each(|&half| expand(half, rules, out)),
        }
    }

    #[test]
    fn the_grammar_derives_the_input_and_hardly_a_pair_is_left_twice() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut repair = RePair::default();
        for len in 0..400 {
            let alphabet = rng.u32(1..=4);
            let input: Vec<u32> = (0..len).map(|_| rng.u32(..alphabet)).collect();
            let mut sequence = input.clone();
            let limits = Limits { max_rules: usize::MAX, min_count: 2, max_len: 1000 };
            let rules = repair.run(&mut sequence, &mut vec![1; 4], limits);
            let mut derived = Vec::new();
            sequence.iter().for_each(|&symbol| expand(symbol, &rules, &mut derived));
            assert_eq!(derived, input);
            let mut cut = input.clone();
            let few = repair.run(&mut cut, &mut vec![1; 4], Limits { max_rules: 3, ..limits });
            derived.clear();
            cut.iter().for_each(|&symbol| expand(symbol, &few, &mut derived));
            assert_eq!((derived, few.len()), (input, rules.len().min(3)));
            let distinct: HashSet<_> = sequence.windows(2).collect();
            // A pair that lost its place to a neighbour which was not replaced after all may be left.
            assert!(distinct.len() + 2 + len / 40 >= sequence.len(), "pairs repeat in {sequence:?}");
        }
    }
}
