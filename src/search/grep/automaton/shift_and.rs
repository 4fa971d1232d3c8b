//! Shift-And over phrases, for a few literals: a step is five operations and has no branch.
//!
//! The literals lie side by side in the state. A bit is set when the text so far ends with that
//! literal's bytes up to there.

use super::matcher::{ALARMS, Automaton, MAX_LITERAL};
use crate::search::grep::literals::Literals;

/// Set in every state, so that one test finds both a hit inside a phrase and one that ends in it.
const ALWAYS: u32 = 1 << MAX_LITERAL;
/// Cutting literals shorter than this to fit them gives too many false hits.
const SHORTEST_CUT: usize = 7;

#[derive(Clone, Copy)]
#[repr(align(16))]
pub struct Effect {
    len: u32,
    /// The bits that the phrase can carry a partial match to. None, if it is longer than the state.
    keeps: u32,
    /// The partial matches that start in the phrase and reach its end.
    sets: u32,
    /// The partial matches that the phrase completes.
    completes: u32,
}

pub struct ShiftAnd {
    /// For each byte, the places in the literals that hold it.
    places: [u32; 256],
    firsts: u32,
    lasts: u32,
}

impl ShiftAnd {
    /// `None` if the literals are too many.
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
        let (mut keeps, mut completes) = (!0u32, 0);
        for (&byte, len) in text.iter().zip(1..) {
            keeps = keeps << 1 & self.places[usize::from(byte)];
            if keeps == 0 {
                break;
            }
            completes |= (keeps & self.lasts) >> len;
        }
        let (mut sets, mut seen, mut alarm) = (0u32, 0, false);
        for &byte in text {
            sets = (sets << 1 | self.firsts) & self.places[usize::from(byte)];
            seen |= sets;
            for special in ALARMS {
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
        // A shift wraps only for a phrase that keeps nothing.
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

    /// Grows the set of partial matches that some sequence reaches, until a phrase completes one.
    #[inline(always)]
    fn can_match(&self, phrases: &[Effect]) -> bool {
        let (mut reached, mut completed) = (ALWAYS, 0);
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
