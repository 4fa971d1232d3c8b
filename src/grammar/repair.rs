//! Re-Pair: replace the most frequent pair of symbols with a new one, again and again.
//!
//! There is no hash table. Replacing a pair only creates pairs that hold the new symbol, so their
//! occurrences are all known at once and are grouped by the other symbol in a plain array. Counts
//! only fall afterwards, so a pair is recounted when its turn comes and requeued if it has fallen.

use std::collections::BinaryHeap;

use crate::bits::huge::prefetch;

const NONE: u32 = u32::MAX;
/// Counts below this wait in buckets, the few above it in a heap.
const BUCKETS: usize = 256;
/// Marks a tally that has become a write position.
const PLACED: u32 = 1 << 31;
/// How many occurrences ahead the sequence is fetched.
const AHEAD: usize = 12;

/// When to stop making rules.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_rules: usize,
    /// A pair must occur this often; at least 2.
    pub min_count: u32,
    /// The most bytes that a rule may stand for. A longer symbol is thus a barrier.
    pub max_len: u32,
}

#[derive(Clone, Copy)]
struct Node {
    symbol: u32,
    previous: u32,
    next: u32,
}

#[derive(Clone, Copy)]
struct Pair {
    symbols: [u32; 2],
    /// The places where the pair stood when last counted: `places[start..][..count]`.
    start: u32,
    count: u32,
    /// The next pair in the same bucket.
    link: u32,
}

/// The working memory, kept between runs.
#[derive(Default)]
pub struct RePair {
    nodes: Vec<Node>,
    pairs: Vec<Pair>,
    places: Vec<u32>,
    buckets: Vec<u32>,
    top: usize,
    heap: BinaryHeap<(u32, u32)>,
    /// Zero between calls of `group`.
    tally: Vec<u32>,
    /// Occurrences waiting to be grouped: the other symbol, and the place.
    found: Vec<(u32, u32)>,
}

impl RePair {
    /// Rewrites `sequence` and returns the new rules. `lengths` holds the length in bytes of every
    /// symbol so far; each new rule takes the next number and appends its own length.
    pub fn run(&mut self, sequence: &mut Vec<u32>, lengths: &mut Vec<u32>, limits: Limits) -> Vec<[u32; 2]> {
        let mut rules = Vec::new();
        if sequence.len() < 4 || limits.max_rules == 0 {
            return rules;
        }
        self.start(sequence, lengths, limits);
        while rules.len() < limits.max_rules {
            let Some(id) = self.pop() else { break };
            let counted = self.pairs[id as usize].count;
            let pair = self.recount(id);
            if pair.count < limits.min_count {
                continue;
            }
            // Long lists are costly to count again, and a few percent hardly change the order.
            if pair.count < counted - counted / 32 {
                self.push(id);
                continue;
            }
            let symbol = lengths.len() as u32;
            lengths.push(lengths[pair.symbols[0] as usize] + lengths[pair.symbols[1] as usize]);
            self.tally.push(0);
            rules.push(pair.symbols);
            self.replace(pair, symbol, lengths, limits);
        }
        sequence.clear();
        sequence.extend(self.nodes[1..].iter().map(|node| node.symbol).filter(|&symbol| symbol != NONE));
        rules
    }

    /// Links the sequence between two sentinels and finds its pairs, by a counting sort on their
    /// first symbol.
    fn start(&mut self, sequence: &[u32], lengths: &[u32], limits: Limits) {
        let symbols = std::iter::once(&NONE).chain(sequence).chain(&[NONE]);
        self.nodes.clear();
        self.nodes.reserve(sequence.len() + 2);
        self.nodes.extend(symbols.zip(0u32..).map(|(&symbol, i)| Node {
            symbol,
            previous: i.saturating_sub(1),
            next: i + 1,
        }));
        self.pairs.clear();
        self.places.clear();
        self.heap.clear();
        self.buckets.clear();
        self.buckets.resize(BUCKETS, NONE);
        self.top = 0;
        self.tally.clear();
        self.tally.resize(lengths.len(), 0);

        let mut ends = vec![0u32; lengths.len()];
        for &symbol in &sequence[..sequence.len() - 1] {
            ends[symbol as usize] += 1;
        }
        let mut total = 0;
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        let mut found = std::mem::take(&mut self.found);
        found.clear();
        found.resize(sequence.len() - 1, (0, 0));
        for (pair, place) in sequence.windows(2).zip(1..) {
            let end = &mut ends[pair[0] as usize];
            found[*end as usize] = (pair[1], place);
            *end += 1;
        }
        let mut start = 0;
        for (&end, first) in ends.iter().zip(0..) {
            self.group(&found[start..end as usize], |second| [first, second], lengths, limits);
            start = end as usize;
        }
        self.found = found;
    }

    /// Queues each pair that `found` holds often enough.
    #[inline]
    fn group(
        &mut self,
        found: &[(u32, u32)],
        pair: impl Fn(u32) -> [u32; 2],
        lengths: &[u32],
        limits: Limits,
    ) {
        if found.len() < limits.min_count as usize {
            return;
        }
        for &(other, _) in found {
            self.tally[other as usize] += 1;
        }
        let first_new = self.pairs.len();
        for &(other, place) in found {
            let tally = &mut self.tally[other as usize];
            if *tally < limits.min_count {
                *tally = 0;
                continue;
            }
            if *tally < PLACED {
                let (start, count) = (self.places.len() as u32, *tally);
                self.pairs.push(Pair { symbols: pair(other), start, count, link: other });
                self.places.resize((start + count) as usize, 0);
                *tally = start | PLACED;
            }
            self.places[(*tally & !PLACED) as usize] = place;
            *tally += 1;
        }
        for id in first_new..self.pairs.len() {
            let Pair { symbols, link: other, .. } = self.pairs[id];
            self.tally[other as usize] = 0;
            if lengths[symbols[0] as usize] + lengths[symbols[1] as usize] <= limits.max_len {
                self.push(id as u32);
            }
        }
    }

    fn push(&mut self, id: u32) {
        let pair = &mut self.pairs[id as usize];
        match self.buckets.get_mut(pair.count as usize) {
            Some(head) => {
                pair.link = std::mem::replace(head, id);
                self.top = self.top.max(pair.count as usize);
            }
            None => self.heap.push((pair.count, id)),
        }
    }

    fn pop(&mut self) -> Option<u32> {
        if let Some((_, id)) = self.heap.pop() {
            return Some(id);
        }
        while self.buckets[self.top] == NONE {
            self.top = self.top.checked_sub(1)?;
        }
        let id = self.buckets[self.top];
        self.buckets[self.top] = self.pairs[id as usize].link;
        Some(id)
    }

    /// Drops the places where the pair no longer stands, or overlaps itself.
    fn recount(&mut self, id: u32) -> Pair {
        let pair = &mut self.pairs[id as usize];
        let places = &mut self.places[pair.start as usize..][..pair.count as usize];
        let (mut kept, mut taken) = (0, NONE);
        for i in 0..places.len() {
            if let Some(&later) = places.get(i + AHEAD) {
                prefetch(&self.nodes, later as usize);
            }
            let place = places[i];
            let node = self.nodes[place as usize];
            let stands = (node.symbol == pair.symbols[0])
                & (self.nodes[node.next as usize].symbol == pair.symbols[1])
                & (place != taken);
            places[kept] = place;
            kept += usize::from(stands);
            taken = if stands { node.next } else { taken };
        }
        pair.count = kept as u32;
        *pair
    }

    fn replace(&mut self, pair: Pair, symbol: u32, lengths: &[u32], limits: Limits) {
        let places = pair.start as usize..(pair.start + pair.count) as usize;
        for &place in &self.places[places.clone()] {
            let second = self.nodes[place as usize].next as usize;
            let next = self.nodes[second].next;
            self.nodes[second].symbol = NONE;
            self.nodes[next as usize].previous = place;
            let node = &mut self.nodes[place as usize];
            (node.symbol, node.next) = (symbol, next);
        }
        let mut found = std::mem::take(&mut self.found);
        found.clear();
        found.extend(self.places[places.clone()].iter().filter_map(|&place| {
            let previous = self.nodes[place as usize].previous;
            let left = self.nodes[previous as usize].symbol;
            // A pair of two new symbols is found from its left side, below.
            (left != NONE && left != symbol).then_some((left, previous))
        }));
        self.group(&found, |left| [left, symbol], lengths, limits);
        found.clear();
        found.extend(self.places[places].iter().filter_map(|&place| {
            let right = self.nodes[self.nodes[place as usize].next as usize].symbol;
            (right != NONE).then_some((right, place))
        }));
        self.group(&found, |right| [symbol, right], lengths, limits);
        self.found = found;
    }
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
    fn the_grammar_derives_the_input_and_no_pair_of_two_symbols_is_left_twice() {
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
            // A run's overlapping places are dropped when first counted, so its pair may be left.
            let mut seen = HashSet::new();
            for pair in sequence.windows(2).filter(|pair| pair[0] != pair[1]) {
                assert!(seen.insert(pair), "{pair:?} repeats in {sequence:?}");
            }
        }
    }
}
