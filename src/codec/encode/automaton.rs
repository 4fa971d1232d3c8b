//! Finds, at every position of a text, the longest phrase that ends there.
//!
//! This is an Aho-Corasick automaton in a double array. The array is far larger than the processor's caches,
//! so many segments of the text are scanned at once, to overlap their cache misses.

use std::hint::select_unpredictable;

use super::table::Table;
use crate::codec::bits::huge::prefetch;
use crate::codec::dictionary::phrases::Phrases;

/// Marks a node or position at which no phrase ends.
pub const NO_PHRASE: u32 = u32::MAX;
const ROOT: u32 = 0;
const FREE: u32 = u32::MAX;
const LANES: usize = 16;
const SEGMENT_LEN: usize = 2048;

#[derive(Clone, Copy)]
struct Node {
    /// The child for byte `c` is at index `base + c`, if the node there has this one as its `parent`.
    base: u32,
    parent: u32,
    /// The longest proper suffix that is also a node.
    fallback: u32,
    /// The longest suffix that is a phrase.
    phrase: u32,
}

const EMPTY: Node = Node { base: 0, parent: FREE, fallback: ROOT, phrase: NO_PHRASE };

pub struct Automaton {
    nodes: Table<Node>,
    /// For each phrase, its longest proper suffix that is a phrase.
    pub shorter: Vec<u32>,
}

/// Allocates slots of the double array.
struct Slots {
    used: Vec<u64>,
    first_free: usize,
    end: usize,
}

impl Slots {
    /// Which of the 64 slots from `at` on are used.
    fn window(&self, at: usize) -> u64 {
        let word = |i: usize| u128::from(self.used.get(i).copied().unwrap_or(0));
        ((word(at / 64) | word(at / 64 + 1) << 64) >> (at % 64)) as u64
    }

    /// Allocates a slot for each of the ascending `labels`, and returns their base.
    fn take(&mut self, labels: &[u8]) -> usize {
        let first = usize::from(labels[0]);
        // A single child fills the first gap. Several children are placed near the end, where they are likely
        // to fit.
        let from = if labels.len() == 1 {
            self.first_free
        } else {
            self.first_free.max(self.end.saturating_sub(512))
        };
        let mut base = from.saturating_sub(first);
        loop {
            let clashes = labels.iter().fold(0, |all, &label| all | self.window(base + usize::from(label)));
            base += clashes.trailing_ones() as usize;
            if clashes != u64::MAX {
                break;
            }
        }
        if labels.len() == 1 {
            self.first_free = base + first + 1;
        }
        self.end = self.end.max(base + 256);
        self.used.resize(self.end / 64 + 1, 0);
        for slot in labels.iter().map(|&label| base + usize::from(label)) {
            self.used[slot / 64] |= 1 << (slot % 64);
        }
        base
    }
}

impl Automaton {
    /// Builds the automaton for the phrases of at most `max_len` bytes. Of equal phrases, the first is found.
    pub fn new(phrases: &Phrases, max_len: usize) -> Automaton {
        let mut automaton = Automaton { nodes: Table::default(), shorter: vec![NO_PHRASE; phrases.len()] };
        let levels = automaton.build_trie(phrases, max_len);
        for level in &levels[2..] {
            automaton.link(level);
        }
        automaton
    }

    /// Builds the trie, and returns the indexes of its nodes grouped by depth.
    fn build_trie(&mut self, phrases: &Phrases, max_len: usize) -> Vec<Vec<u32>> {
        let sorted = sort(phrases, max_len);
        let text = Phrases::new(sorted.iter().map(|&id| phrases.get(id)));
        let shared = |i: u32| text.get(i - 1).iter().zip(text.get(i)).take_while(|(a, b)| a == b).count();
        let shared: Vec<usize> = (0..text.len() as u32).map(|i| if i == 0 { 0 } else { shared(i) }).collect();
        let size = text.iter().zip(&shared).map(|(phrase, shared)| phrase.len() - shared).sum::<usize>();
        // The double array has gaps, which seldom add more than an eighth.
        self.nodes = Table::with_capacity(size + size / 8 + 1024);

        // The root has all 256 children, so that a scan never falls back from it.
        let mut slots = Slots { used: vec![1], first_free: 1, end: 1 };
        let all: Vec<u8> = (0..=255).collect();
        let base = slots.take(&all);
        self.nodes.resize(slots.end, Node { parent: ROOT, ..EMPTY });
        self.nodes[0] = Node { base: base as u32, ..EMPTY };

        let mut levels = vec![Vec::new(); 2];
        let mut stack = vec![(ROOT, 0, 0..text.len())];
        let mut labels = Vec::new();
        let mut starts = Vec::new();
        while let Some((node, depth, mut range)) = stack.pop() {
            if !range.is_empty() && text.get(range.start as u32).len() == depth {
                self.nodes[node as usize].phrase = sorted[range.start];
            }
            while !range.is_empty() && text.get(range.start as u32).len() == depth {
                range.start += 1;
            }
            if range.is_empty() {
                continue;
            }
            starts.clear();
            starts.extend(range.clone().filter(|&i| i == range.start || shared[i] == depth));
            labels.clear();
            labels.extend(starts.iter().map(|&i| text.get(i as u32)[depth]));
            let base = if node == ROOT { base } else { slots.take(&labels) };
            self.nodes.resize(slots.end, EMPTY);
            self.nodes[node as usize].base = base as u32;
            levels.resize(levels.len().max(depth + 2), Vec::new());
            for (&label, &start) in labels.iter().zip(&starts).rev() {
                let child = base + usize::from(label);
                self.nodes[child].parent = node;
                levels[depth + 1].push(child as u32);
                stack.push((child as u32, depth + 1, start..range.end));
                range.end = start;
            }
        }
        levels
    }

    /// Finds the fallbacks of one level, given those of the levels above.
    fn link(&mut self, level: &[u32]) {
        for (i, &id) in level.iter().enumerate() {
            if let Some(&[near, .., far]) = level.get(i + 8..i + 17) {
                prefetch(&self.nodes, far as usize);
                let parent = self.nodes[self.nodes[near as usize].parent as usize];
                prefetch(&self.nodes, parent.fallback as usize);
            }
            let parent = self.nodes[self.nodes[id as usize].parent as usize];
            let fallback = self.step(parent.fallback, (id - parent.base) as u8);
            let inherited = self.nodes[fallback as usize].phrase;
            let node = &mut self.nodes[id as usize];
            node.fallback = fallback;
            match node.phrase {
                NO_PHRASE => node.phrase = inherited,
                own => self.shorter[own as usize] = inherited,
            }
        }
    }

    #[inline]
    fn step(&self, mut state: u32, byte: u8) -> u32 {
        loop {
            let node = &self.nodes[state as usize];
            let child = node.base + u32::from(byte);
            if self.nodes[child as usize].parent == state {
                return child;
            }
            state = node.fallback;
        }
    }

    /// Sets `longest[i]` to the longest phrase that ends with `text[i]`.
    pub fn scan(&self, text: &[u8], longest: &mut Vec<u32>) {
        longest.resize(text.len(), 0);
        let nodes = &self.nodes[..];
        let longest = &mut longest[..text.len()];
        let lane = |at: usize| (ROOT, at, text.len().min(at + SEGMENT_LEN));
        let mut waiting = (0..text.len()).step_by(SEGMENT_LEN).map(lane);
        let mut lanes: Vec<_> = waiting.by_ref().take(LANES).collect();
        let mut last_states = vec![ROOT; text.len().div_ceil(SEGMENT_LEN)];
        while !lanes.is_empty() {
            // A step consumes at most one byte, so no lane reaches its end in fewer steps than this.
            let deltas = lanes.iter().map(|&(_, at, end)| end - at).min().unwrap_or(0);
            for _ in 0..deltas {
                for (state, at, _) in &mut lanes {
                    let node = &nodes[*state as usize];
                    let slot = node.base + u32::from(text[*at]);
                    let child = &nodes[slot as usize];
                    let moves = child.parent == *state;
                    longest[*at] = child.phrase;
                    *state = select_unpredictable(moves, slot, node.fallback);
                    *at += usize::from(moves);
                    prefetch(nodes, *state as usize);
                }
            }
            lanes.retain_mut(|lane| {
                if lane.1 < lane.2 {
                    return true;
                }
                last_states[(lane.2 - 1) / SEGMENT_LEN] = lane.0;
                waiting.next().map(|next| *lane = next).is_some()
            });
        }
        // Each segment was scanned from the root. Scan its start again from the true state, until the two
        // states agree.
        for (start, mut state) in (SEGMENT_LEN..text.len()).step_by(SEGMENT_LEN).zip(last_states) {
            let mut fresh = ROOT;
            for at in start..text.len().min(start + SEGMENT_LEN) {
                state = self.step(state, text[at]);
                fresh = self.step(fresh, text[at]);
                if state == fresh {
                    break;
                }
                longest[at] = nodes[state as usize].phrase;
            }
        }
    }
}

/// The numbers of the phrases of at most `max_len` bytes, sorted by their bytes.
fn sort(phrases: &Phrases, max_len: usize) -> Vec<u32> {
    let head =
        |phrase: &[u8]| (0..8).fold(0u64, |head, i| head << 8 | phrase.get(i).map_or(0, |&b| b.into()));
    let mut keyed: Vec<(u64, u32)> = phrases
        .iter()
        .zip(0..)
        .filter(|(phrase, _)| phrase.len() <= max_len)
        .map(|(p, id)| (head(p), id))
        .collect();
    keyed.sort_unstable_by_key(|&(head, _)| head);
    for alike in keyed.chunk_by_mut(|a, b| a.0 == b.0) {
        alike.sort_unstable_by_key(|&(_, id)| (phrases.get(id), id));
    }
    keyed.into_iter().map(|(_, id)| id).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scan_agrees_with_trying_every_phrase() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut word = |len: usize| (0..len).map(|_| [0, 1, 255][rng.usize(..3)]).collect::<Vec<u8>>();
        let words: Vec<Vec<u8>> = (0..300).map(|i| word(2 + i % 9)).collect();
        let text = word(40_000);
        let mut longest = Vec::new();
        Automaton::new(&Phrases::new(&words), 9).scan(&text, &mut longest);
        for end in 1..=text.len() {
            let ending =
                (0..words.len()).rev().filter(|&i| words[i].len() <= 9 && text[..end].ends_with(&words[i]));
            assert_eq!(
                longest[end - 1],
                ending.max_by_key(|&i| words[i].len()).map_or(NO_PHRASE, |i| i as u32)
            );
        }
    }
}
