//! The interface that the automata share.

/// Bytes that always count as a hit, because they make a file binary or may be a UTF-16 byte-order mark.
pub const SPECIAL_BYTES: [u8; 3] = [0, 0xfe, 0xff];

/// The maximum length of a literal in any of the automata.
pub const MAX_LITERAL: usize = 31;

/// An automaton that never misses an occurrence of its literals, but may report false hits.
pub trait Automaton: Send + Sync {
    type Effect: Copy + Send + Sync;

    /// The state before any text.
    const START: u32;

    /// The effect of the empty text. It may only be the first argument of [`Automaton::join`].
    const EMPTY: Self::Effect;

    /// The effect of a non-empty text.
    fn effect(&self, text: &[u8]) -> Self::Effect;

    /// The effect of one text followed by another.
    fn join(&self, first: &Self::Effect, second: &Self::Effect) -> Self::Effect;

    /// Advances `state` over a text, and returns whether a literal ends in it.
    fn step(&self, state: &mut u32, effect: &Self::Effect) -> bool;

    /// The length of the text that has this effect.
    fn len(effect: &Self::Effect) -> u32;

    /// Whether a phrase is *idle*, which means that it cannot change the result of [`Automaton::can_match`].
    fn is_idle(phrase: &Self::Effect) -> bool;

    /// Returns false only if no sequence of these phrases contains a literal.
    fn can_match(&self, phrases: &[Self::Effect]) -> bool;

    /// Returns false only if no literal that starts before this text can end in it.
    fn may_complete(&self, _text: &Self::Effect) -> bool {
        true
    }

    /// Returns false only if no literal that starts before this text can end in it or continue past it.
    fn may_continue(&self, _text: &Self::Effect) -> bool {
        true
    }

    /// Whether `text` holds a literal.
    fn is_in(&self, text: &[u8]) -> bool {
        !text.is_empty() && self.step(&mut { Self::START }, &self.effect(text))
    }
}
