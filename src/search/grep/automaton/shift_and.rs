//! The Shift-And algorithm over phrases, for a few literals. A transition is five operations, with no branch.
//!
//! The state has one bit for each byte of each literal. A bit is set when the text so far ends with the
//! prefix of that literal up to that byte.

use super::matcher::{Automaton, MAX_LITERAL, SPECIAL_BYTES};
use crate::search::grep::literals::Literals;

/// A bit that is set in every state, so that one test finds both a literal inside a phrase and one that ends
/// in it.
const ALWAYS: u32 = 1 << MAX_LITERAL;
/// Literals are cut to fit the state, but not below this length, which would give too many false hits.
const SHORTEST_CUT: usize = 7;

#[derive(Clone, Copy)]
#[repr(align(16))]
pub struct Effect {
    len: u32,
    /// The bits to which the phrase can extend an earlier partial match. It is 0 if the phrase is longer than
    /// the state.
    keeps: u32,
    /// The partial matches that start in the phrase and reach its end.
    sets: u32,
    /// The partial matches that the phrase completes.
    completes: u32,
}

pub struct ShiftAnd {
    /// For each byte value, the positions in the literals that have it.
    places: [u32; 256],
    firsts: u32,
    lasts: u32,
}

impl ShiftAnd {
    /// Builds the automaton, or returns `None` if the literals do not fit in the state.
    pub fn new(literals: &Literals) -> Option<ShiftAnd> {
        let size =
            |limit: usize| literals.strings.iter().map(|string| string.len().min(limit)).sum::<usize>();
        let limit = (SHORTEST_CUT..=MAX_LITERAL).rfind(|&limit| size(limit) <= MAX_LITERAL)?;
        let mut matcher = ShiftAnd { places: [0; 256], firsts: 0, lasts: 0 };
        let mut bit = 1;
        for literal in literals.cut_to(limit) {
            matcher.firsts |= bit;
            for &byte in literal {
                matcher.places[usize::from(byte)] |= bit;
                if literals.fold {
                    matcher.places[usize::from(byte.to_ascii_uppercase())] |= bit;
                }
                bit <<= 1;
            }
            matcher.lasts |= bit >> 1;
        }
        Some(matcher)
    }
}

impl Automaton for ShiftAnd {
    type Effect = Effect;
    const START: u32 = ALWAYS;
    const EMPTY: Effect = Effect { len: 0, keeps: !ALWAYS, sets: ALWAYS, completes: 0 };

    fn effect(&self, text: &[u8]) -> Effect {
        let mut keeps = !0u32;
        let mut completes = 0;
        for (&byte, len) in text.iter().zip(1..) {
            keeps = keeps << 1 & self.places[usize::from(byte)];
            if keeps == 0 {
                break;
            }
            completes |= (keeps & self.lasts) >> len;
        }
        let mut sets = 0u32;
        let mut seen = 0;
        let mut alarm = false;
        for &byte in text {
            sets = (sets << 1 | self.firsts) & self.places[usize::from(byte)];
            seen |= sets;
            for special in SPECIAL_BYTES {
                alarm |= special == byte;
            }
        }
        if alarm || seen & self.lasts != 0 {
            completes |= ALWAYS;
        }
        Effect { len: text.len() as u32, keeps, sets: sets | ALWAYS, completes }
    }

    #[inline(always)]
    fn join(&self, first: &Effect, second: &Effect) -> Effect {
        // A shift wraps only for a phrase whose `keeps` is 0, so the result is unaffected.
        let inside = if first.sets & second.completes != 0 { ALWAYS } else { 0 };
        Effect {
            len: first.len.saturating_add(second.len),
            keeps: first.keeps.wrapping_shl(second.len) & second.keeps,
            sets: first.sets.wrapping_shl(second.len) & second.keeps | second.sets,
            completes: first.completes | (first.keeps & second.completes).wrapping_shr(first.len) | inside,
        }
    }

    #[inline(always)]
    fn step(&self, state: &mut u32, effect: &Effect) -> bool {
        let hit = *state & effect.completes != 0;
        *state = state.wrapping_shl(effect.len) & effect.keeps | effect.sets;
        hit
    }

    #[inline(always)]
    fn len(effect: &Effect) -> u32 {
        effect.len
    }

    #[inline(always)]
    fn is_idle(phrase: &Effect) -> bool {
        (phrase.keeps | phrase.completes | (phrase.sets ^ ALWAYS)) == 0
    }

    fn may_complete(&self, text: &Effect) -> bool {
        text.completes & !ALWAYS != 0
    }

    fn may_continue(&self, text: &Effect) -> bool {
        self.may_complete(text) || text.keeps != 0
    }

    /// Grows the set of partial matches that some sequence of phrases can reach, until a phrase completes
    /// one.
    #[inline(always)]
    fn can_match(&self, phrases: &[Effect]) -> bool {
        let mut reached = ALWAYS;
        let mut completed = 0;
        loop {
            let before = reached;
            for some in phrases.chunks(64) {
                for phrase in some {
                    reached |= reached.wrapping_shl(phrase.len) & phrase.keeps | phrase.sets;
                    completed |= phrase.completes;
                }
                if reached & completed != 0 {
                    return true;
                }
            }
            if reached == before {
                return false;
            }
        }
    }
}
