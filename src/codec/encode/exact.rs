//! The exact parser: finds the cheapest way to parse a text into a dictionary's phrases, as a shortest path.

use super::automaton::{Automaton, NO_PHRASE};
use super::table::Table;
use crate::codec::bits::huge::prefetch;
use crate::codec::dictionary::phrases::{MAX_PHRASES, Phrases};

const LEN_BITS: u32 = 10;
const WINDOW: usize = 1 << LEN_BITS;
/// The longest phrase that the parser uses.
pub const MAX_MATCH: usize = WINDOW - 1;
/// The longest text that is parsed in one piece. Its total cost must fit in 28 bits.
pub const MAX_TEXT: usize = 1 << 20;
/// How many of the phrases that end at one position are tried, longest first.
const CHOICES: usize = 8;

/// The cost of each phrase. The array covers every possible phrase number, which avoids a bounds check.
pub type Costs = [u8; MAX_PHRASES];

/// A table of costs that are all zero. Its pages take no memory until they are written.
pub fn new_costs() -> Box<Costs> {
    vec![0; MAX_PHRASES].into_boxed_slice().try_into().expect("the length matches")
}

/// Phrase numbers with their lengths in the low bits. Short lists repeat their last entry.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Choices([u32; CHOICES]);

/// Parses texts with one dictionary, which must hold every single byte.
pub struct ExactParser {
    automaton: Automaton,
    /// For each phrase, itself and its suffixes that are phrases.
    choices: Table<Choices>,
}

/// One thread's working memory: the longest phrase that ends at each position, and the one that is taken
/// there.
#[derive(Default)]
pub struct Lattice {
    longest: Vec<u32>,
    taken: Vec<u32>,
}

impl ExactParser {
    pub fn new(phrases: &Phrases) -> ExactParser {
        let automaton = Automaton::new(phrases, MAX_MATCH);
        let entries: Vec<u32> =
            phrases.iter().zip(0..).map(|(p, id)| id << LEN_BITS | p.len() as u32).collect();
        let mut choices = Table::with_capacity(phrases.len());
        choices.extend((0..phrases.len()).map(|mut id| {
            Choices(std::array::from_fn(|_| {
                let entry = entries[id];
                let shorter = automaton.shorter[id];
                id = if shorter == NO_PHRASE { id } else { shorter as usize };
                entry
            }))
        }));
        ExactParser { automaton, choices }
    }

    /// Finds the phrases in `text`, of at most [`MAX_TEXT`] bytes.
    pub fn scan(&self, text: &[u8], lattice: &mut Lattice) {
        self.automaton.scan(text, &mut lattice.longest);
    }

    /// Appends the cheapest parse of the text that was last scanned into `lattice`.
    pub fn cheapest(&self, lattice: &mut Lattice, costs: &Costs, out: &mut Vec<u32>) {
        let Lattice { longest, taken } = lattice;
        shortest_path(
            longest.len(),
            |at| self.choices(longest, at),
            |id| costs[id as usize].into(),
            taken,
            out,
        );
    }

    /// Appends the cheapest parse that may also use the phrases of another parser, which has scanned the same
    /// text. That parser's phrases are numbered from `first_other`.
    pub fn cheapest_with(
        &self,
        lattice: &mut Lattice,
        other: (&ExactParser, &Lattice),
        first_other: u32,
        costs: &Costs,
        out: &mut Vec<u32>,
    ) {
        let Lattice { longest, taken } = lattice;
        let both = |at| -> [u32; CHOICES + 4] {
            let own = self.choices(longest, at);
            let others = other.0.choices(&other.1.longest, at);
            std::array::from_fn(|k| if k < 4 { others[k] + (first_other << LEN_BITS) } else { own[k - 4] })
        };
        shortest_path(longest.len(), both, |id| costs[id as usize].into(), taken, out);
    }

    /// Appends a parse of `text` into the fewest phrases. The text may have any length.
    pub fn fewest(&self, text: &[u8], lattice: &mut Lattice, out: &mut Vec<u32>) {
        for piece in text.chunks(MAX_TEXT / 4) {
            self.scan(piece, lattice);
            shortest_path(
                piece.len(),
                |at| self.choices(&lattice.longest, at),
                |_| 1,
                &mut lattice.taken,
                out,
            );
        }
    }

    /// The phrases that end at `at`.
    #[inline(always)]
    fn choices(&self, longest: &[u32], at: usize) -> [u32; CHOICES] {
        if let Some(&later) = longest.get(at + 24) {
            prefetch(&self.choices, later as usize);
        }
        self.choices[longest[at] as usize].0
    }
}

#[inline(always)]
fn shortest_path<const N: usize>(
    len: usize,
    choices: impl Fn(usize) -> [u32; N],
    cost: impl Fn(u32) -> u32,
    taken: &mut Vec<u32>,
    out: &mut Vec<u32>,
) {
    taken.resize(len, 0);
    // The lowest cost of each recent prefix. The four low bits carry the number of the choice through `min`.
    let mut best = [0u32; WINDOW];
    for (at, taken) in taken.iter_mut().enumerate() {
        let choices = choices(at);
        let mut least = u32::MAX;
        for (&entry, k) in choices.iter().zip(0..) {
            let before = best[(at + 1).wrapping_sub(entry as usize) % WINDOW];
            least = least.min(before + (cost(entry >> LEN_BITS) << 4) + k);
        }
        best[(at + 1) % WINDOW] = least & !15;
        *taken = choices[(least as usize % 16).min(N - 1)];
    }
    let start = out.len();
    let mut end = len;
    while end > 0 {
        out.push(taken[end - 1] >> LEN_BITS);
        end -= taken[end - 1] as usize % WINDOW;
    }
    out[start..].reverse();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parse_beats_greedy_and_follows_the_costs() {
        let words = ["abc", "ab", "cde"].map(|word| word.as_bytes().to_vec());
        let phrases = Phrases::new((0..=255).map(|byte| vec![byte]).chain(words));
        let parser = ExactParser::new(&phrases);
        let mut lattice = Lattice::default();
        let mut out = Vec::new();
        parser.fewest(b"abcde", &mut lattice, &mut out);
        assert_eq!(out, [257, 258]);
        let mut costs = new_costs();
        costs[..259].fill(1);
        costs[258] = 9;
        out.clear();
        parser.cheapest(&mut lattice, &costs, &mut out);
        assert_eq!(out, [256, b'd'.into(), b'e'.into()]);
    }
}
