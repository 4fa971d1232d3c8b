//! Automata that search for literals, and consume a whole phrase in one transition.
//!
//! A phrase's *effect* is a summary of how it changes the state of an automaton. Effects can be composed, so
//! the effect of a rule is computed from the effects of its parts, without expanding it to text.

mod matcher;
mod shift_and;
mod trie;

pub use matcher::{Automaton, MAX_LITERAL};
pub use shift_and::ShiftAnd;
pub use trie::Trie;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::grep::literals::Literals;

    fn word(rng: &mut fastrand::Rng, letters: &[u8], longest: usize) -> Vec<u8> {
        (0..rng.usize(1..=longest)).map(|_| letters[rng.usize(..letters.len())]).collect()
    }

    fn hits_are_exact<A: Automaton>(build: fn(&Literals) -> Option<A>, most: usize) {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut ruled_out = 0;
        for _ in 0..3000 {
            let strings = (0..rng.usize(1..=most)).map(|_| word(&mut rng, b"abc", 7)).collect();
            let literals = Literals { strings, fold: rng.bool() };
            let automaton = build(&literals).unwrap();
            let mut text = Vec::new();
            let mut state = A::START;
            let mut effects = Vec::new();
            let mut any = false;
            for _ in 0..rng.usize(1..12) {
                let longest = [1, 2, 3, 40][rng.usize(..4)];
                let parts: Vec<_> =
                    (0..rng.usize(1..4)).map(|_| word(&mut rng, b"aabbcA", longest)).collect();
                let each = parts.iter().map(|part| automaton.effect(part));
                let effect = each.fold(A::EMPTY, |first, second| automaton.join(&first, &second));
                let start = text.len();
                text.extend(parts.concat());
                if literals.fold {
                    text.make_ascii_lowercase();
                }
                let ends_at = |end| literals.strings.iter().any(|literal| text[..end].ends_with(literal));
                let hit = (start + 1..=text.len()).any(ends_at);
                assert_eq!(automaton.step(&mut state, &effect), hit, "{literals:?} {text:?}");
                let crosses = |literal: &Vec<u8>| {
                    let mut cuts = (1..literal.len()).map(|cut| literal.split_at(cut));
                    cuts.any(|(head, tail)| text[..start].ends_with(head) && text[start..].starts_with(tail))
                };
                assert!(automaton.may_complete(&effect) || !literals.strings.iter().any(crosses));
                assert_eq!(A::len(&effect) as usize, text.len() - start);
                effects.push(effect);
                any |= hit;
            }
            rng.shuffle(&mut effects);
            effects.retain(|effect| !A::is_idle(effect));
            assert!(automaton.can_match(&effects) || !any, "{literals:?} {text:?}");
            ruled_out += usize::from(!automaton.can_match(&effects));
            assert!(automaton.is_in(b"x\0x") && automaton.is_in(b"\xff") && !automaton.is_in(b"xyz"));
        }
        assert!(ruled_out > 0);
    }

    #[test]
    fn shift_and_hits_exactly_the_phrases_in_which_a_literal_ends() {
        hits_are_exact(ShiftAnd::new, 4);
    }

    #[test]
    fn the_trie_hits_exactly_the_phrases_in_which_a_literal_ends() {
        hits_are_exact(Trie::new, 9);
    }
}
