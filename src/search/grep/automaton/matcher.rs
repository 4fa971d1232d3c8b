//! What every matcher does.

/// Bytes that count as a hit wherever they are: they make a file binary, or start one in UTF-16.
pub const ALARMS: [u8; 3] = [0, 0xfe, 0xff];

/// The longest string that any of the matchers looks for.
pub const MAX_LITERAL: usize = 31;

/// A matcher that never misses an occurrence of its literals.
pub trait Automaton: Send + Sync {
    type Effect: Copy + Send + Sync;

    /// The state before any text.
    const START: u32;

    /// The effect of no text, which may only be the first of a join.
    const EMPTY: Self::Effect;

    /// The effect of a non-empty text.
    fn effect(&self, text: &[u8]) -> Self::Effect;

    /// The effect of one text followed by another.
    fn join(&self, first: &Self::Effect, second: &Self::Effect) -> Self::Effect;

    /// Moves `state` over a text, and tells whether a literal ends in it.
    fn step(&self, state: &mut u32, effect: &Self::Effect) -> bool;

    /// The length of the text.
    fn len(effect: &Self::Effect) -> u32;

    /// Whether [`Automaton::can_match`] says the same without this phrase.
    fn is_idle(phrase: &Self::Effect) -> bool;

    /// False only if no sequence of these phrases holds a literal.
    fn can_match(&self, phrases: &[Self::Effect]) -> bool;

    /// False only if no literal that starts before this text can end in it.
    fn may_complete(&self, _text: &Self::Effect) -> bool {
        true
    }

    /// False only if no literal that starts before this text can end in it, or go on past it.
    fn may_continue(&self, _text: &Self::Effect) -> bool {
        true
    }

    /// Whether `text` holds a literal.
    fn is_in(&self, text: &[u8]) -> bool {
        !text.is_empty() && self.step(&mut { Self::START }, &self.effect(text))
    }
}
