//! The Aho-Corasick algorithm over phrases, for many literals.
//!
//! Once the depth of the state is at most the number of bytes read from the phrase, the text before the
//! phrase no longer matters. So a transition reads a byte or two, and then jumps to the phrase's precomputed
//! final state.

use super::matcher::{Automaton, SPECIAL_BYTES};
use crate::search::grep::literals::Literals;

/// The maximum length of a literal, and so the most bytes of a phrase that a transition reads.
const HEAD: usize = 16;
/// The literals are cut to each of these lengths in turn, until their trie is small enough.
const CUTS: [usize; 5] = [HEAD, 12, 8, 6, 4];
/// A flag on a transition that completes a literal. State numbers are below it.
const HIT: u16 = 1 << 15;

#[derive(Clone, Copy)]
pub struct Effect {
    /// The byte classes of the phrase's first bytes, padded with zeros.
    head: [u8; HEAD],
    len: u32,
    /// The state that the phrase leads to from the root, with [`HIT`] if it holds a literal.
    last: u16,
}

pub struct Trie {
    /// The class of each byte value. All bytes that occur in no literal share one class.
    classes: [u8; 256],
    stride: usize,
    next: Vec<u16>,
    /// States are numbered by depth: those below `deeper[n]` are at most `n + 1` deep.
    deeper: [u16; HEAD],
}

impl Trie {
    /// Builds the automaton, or returns `None` if it would have too many states.
    pub fn new(literals: &Literals) -> Option<Trie> {
        if literals.strings.len() >= HIT.into() {
            return None;
        }
        CUTS.iter().find_map(|&limit| {
            let mut strings = literals.cut_to(limit);
            strings.extend(SPECIAL_BYTES.chunks(1));
            Trie::build(&strings, literals.fold)
        })
    }

    fn build(strings: &[&[u8]], fold: bool) -> Option<Trie> {
        let mut used = strings.concat();
        used.sort_unstable();
        used.dedup();
        let classes = std::array::from_fn(|byte| {
            let byte = if fold { (byte as u8).to_ascii_lowercase() } else { byte as u8 };
            used.binary_search(&byte).unwrap_or(used.len()) as u8
        });
        let stride = used.len() + 1;
        let mut trie = Trie { classes, stride, next: vec![0; stride], deeper: [0; HEAD] };

        // The trie is built one level at a time. A new state starts with the transitions of its longest
        // proper suffix, whose row is complete once the children of its own level have been added.
        let mut reached = vec![0; strings.len()];
        let mut suffixes = vec![0];
        for depth in 0..HEAD {
            let level = suffixes.len();
            for (string, state) in strings.iter().zip(&mut reached) {
                let Some(&byte) = string.get(depth) else { continue };
                let slot = *state * stride + usize::from(classes[usize::from(byte)]);
                let old = trie.next[slot];
                if usize::from(old & !HIT) < level {
                    let new = u16::try_from(suffixes.len()).ok().filter(|&new| new < HIT - 1)?;
                    trie.next[slot] = new | old & HIT;
                    suffixes.push(usize::from(old & !HIT));
                }
                if string.len() == depth + 1 {
                    trie.next[slot] |= HIT;
                }
                *state = usize::from(trie.next[slot] & !HIT);
            }
            for &suffix in &suffixes[level..] {
                trie.next.extend_from_within(suffix * stride..(suffix + 1) * stride);
            }
            trie.deeper[depth] = suffixes.len() as u16;
        }
        Some(trie)
    }

    #[inline(always)]
    fn follow(&self, state: u16, class: u8) -> u16 {
        self.next[usize::from(state & !HIT) * self.stride + usize::from(class)] | state & HIT
    }

    /// The state after a phrase. Once [`HIT`] is set, it stays set.
    #[inline(always)]
    fn cross(&self, mut state: u16, phrase: &Effect) -> u16 {
        for (&class, &deeper) in phrase.head.iter().zip(&self.deeper).take(phrase.len as usize) {
            state = self.follow(state, class);
            if state & !HIT < deeper {
                return phrase.last | state & HIT;
            }
        }
        state
    }
}

impl Automaton for Trie {
    type Effect = Effect;
    const START: u32 = 0;
    const EMPTY: Effect = Effect { head: [0; HEAD], len: 0, last: 0 };

    fn effect(&self, text: &[u8]) -> Effect {
        let class = |&byte: &u8| self.classes[usize::from(byte)];
        Effect {
            head: std::array::from_fn(|at| text.get(at).map_or(0, class)),
            len: text.len() as u32,
            last: text.iter().fold(0, |state, byte| self.follow(state, class(byte))),
        }
    }

    #[inline(always)]
    fn join(&self, first: &Effect, second: &Effect) -> Effect {
        let more = u128::from_le_bytes(second.head).checked_shl(first.len.saturating_mul(8)).unwrap_or(0);
        Effect {
            head: (u128::from_le_bytes(first.head) | more).to_le_bytes(),
            len: first.len.saturating_add(second.len),
            last: self.cross(first.last, second),
        }
    }

    #[inline(always)]
    fn step(&self, state: &mut u32, effect: &Effect) -> bool {
        let after = self.cross(*state as u16, effect);
        *state = (after & !HIT).into();
        after & HIT != 0
    }

    #[inline(always)]
    fn len(effect: &Effect) -> u32 {
        effect.len
    }

    /// Only the final state matters to [`Trie::can_match`], and not how the phrase starts.
    #[inline(always)]
    fn is_idle(phrase: &Effect) -> bool {
        phrase.last == 0
    }

    /// A literal either lies inside a phrase, or starts at the end of one. Both leave a final state other
    /// than the root.
    #[inline(always)]
    fn can_match(&self, phrases: &[Effect]) -> bool {
        phrases.iter().any(|phrase| phrase.last != 0)
    }
}
