//! Extracts required literals from a regular expression: a set of strings, one of which is in every match.

use regex_syntax::hir::{Class, Hir, HirKind};

use crate::search::index::flags::is_rare_case;
use crate::search::index::grams::fold;

/// The maximum number of strings that a concatenation of alternatives is expanded to.
const MAX_PRODUCT: usize = 64;
/// The maximum size of a character class that is expanded to its members.
const MAX_CLASS: usize = 10;
/// Literals are not extended beyond this length, since the automata use fewer bytes anyway.
const MAX_LEN: usize = 64;

type Strings = Vec<Vec<u8>>;

/// A line that holds none of these strings cannot match.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Literals {
    /// The strings are never empty. They are in lower case if `fold` is set.
    pub strings: Strings,
    /// Whether ASCII letters match in either case.
    pub fold: bool,
}

impl Literals {
    /// The most selective set found, or `None` if a match needs no literal.
    pub fn required(hir: &Hir) -> Option<Literals> {
        Literals::extract(hir, false)
    }

    /// The required literals for the search index, which also folds the case of many non-ASCII letters.
    pub fn required_for_index(hir: &Hir) -> Option<Literals> {
        Literals::extract(hir, true)
    }

    fn extract(hir: &Hir, folds_like_index: bool) -> Option<Literals> {
        let mut extractor = Extractor { rare: Vec::new(), fold: false, folds_like_index };
        let found = extractor.required_in(hir)?;
        let mut literals = Literals { strings: [extractor.rare, found].concat(), fold: extractor.fold };
        if literals.fold {
            for string in &mut literals.strings {
                string.make_ascii_lowercase();
            }
        }
        literals.strings.sort_unstable();
        literals.strings.dedup();
        Some(literals)
    }

    /// Cuts each string to the `limit` consecutive bytes with the most distinct values, which are probably
    /// the rarest.
    pub fn cut_to(&self, limit: usize) -> Vec<&[u8]> {
        let variety = |part: &&[u8]| (0..part.len()).filter(|&at| !part[..at].contains(&part[at])).count();
        let starts = self.strings.iter().map(|string| &string[..string.len().min(4 * MAX_LEN)]);
        starts.map(|string| string.windows(limit).max_by_key(variety).unwrap_or(string)).collect()
    }
}

struct Extractor {
    /// Rare case variants, such as the Kelvin sign. Each becomes a literal by itself instead of doubling the
    /// set.
    rare: Strings,
    fold: bool,
    folds_like_index: bool,
}

impl Extractor {
    /// A set of strings, one of which is in every match of `hir`.
    fn required_in(&mut self, hir: &Hir) -> Option<Strings> {
        let strings = match hir.kind() {
            HirKind::Capture(group) => self.required_in(&group.sub)?,
            HirKind::Repetition(repeat) if repeat.min > 0 => {
                better(self.language(hir), self.required_in(&repeat.sub))?
            }
            HirKind::Alternation(choices) => {
                choices.iter().map(|choice| self.required_in(choice)).collect::<Option<Vec<_>>>()?.concat()
            }
            HirKind::Concat(parts) => self.required_in_sequence(parts)?,
            _ => self.language(hir)?,
        };
        strings.iter().all(|string| !string.is_empty()).then_some(strings)
    }

    fn required_in_sequence(&mut self, parts: &[Hir]) -> Option<Strings> {
        let mut best = None;
        let mut run = vec![Vec::new()];
        for part in parts {
            match self.language(part) {
                Some(strings) => {
                    run = product(&run, &strings).unwrap_or_else(|| strings.clone());
                    best = better(better(best, Some(run.clone())), Some(strings));
                }
                None => {
                    run = vec![Vec::new()];
                    best = better(best, self.required_in(part));
                }
            }
        }
        best
    }

    /// Every string that `hir` can match, if there are few. Anchors are treated as always matching.
    fn language(&mut self, hir: &Hir) -> Option<Strings> {
        match hir.kind() {
            HirKind::Empty | HirKind::Look(_) => Some(vec![Vec::new()]),
            HirKind::Literal(literal) => Some(vec![literal.0.to_vec()]),
            HirKind::Class(class) => self.members(class),
            HirKind::Capture(group) => self.language(&group.sub),
            HirKind::Repetition(repeat)
                if repeat.max == Some(repeat.min) && repeat.min as usize <= MAX_LEN =>
            {
                let once = self.language(&repeat.sub)?;
                (0..repeat.min).try_fold(vec![Vec::new()], |run, _| product(&run, &once))
            }
            HirKind::Repetition(_) => None,
            HirKind::Concat(parts) => {
                parts.iter().try_fold(vec![Vec::new()], |run, part| product(&run, &self.language(part)?))
            }
            HirKind::Alternation(choices) => {
                Some(choices.iter().map(|choice| self.language(choice)).collect::<Option<Vec<_>>>()?.concat())
            }
        }
    }

    fn members(&mut self, class: &Class) -> Option<Strings> {
        let text = |letter: char| letter.to_string().into_bytes();
        let mut members: Strings = match class {
            Class::Unicode(class) => class
                .iter()
                .flat_map(|range| range.start()..=range.end())
                .map(text)
                .take(MAX_CLASS + 1)
                .collect(),
            Class::Bytes(class) => {
                class.iter().flat_map(|range| range.start()..=range.end()).map(|byte| vec![byte]).collect()
            }
        };
        if members.len() > MAX_CLASS {
            return None;
        }
        let all = members.clone();
        members.retain(|member| {
            if member[0].is_ascii_uppercase() && all.contains(&member.to_ascii_lowercase()) {
                self.fold = true;
                return false;
            }
            if is_rare(member) && all.iter().any(|other| !is_rare(other)) {
                if !self.rare.contains(member) {
                    self.rare.push(member.clone());
                }
                return false;
            }
            let is_alike =
                |other: &Vec<u8>| other.iter().copied().map(fold).eq(member.iter().copied().map(fold));
            !(self.folds_like_index
                && !member.is_ascii()
                && all.iter().any(|other| other > member && is_alike(other) && !is_rare(other)))
        });
        Some(members)
    }
}

/// Whether a string is a single letter that is a rare case variant of another.
pub fn is_rare(string: &[u8]) -> bool {
    str::from_utf8(string).ok().and_then(|text| text.parse().ok()).is_some_and(is_rare_case)
}

fn product(heads: &Strings, tails: &Strings) -> Option<Strings> {
    if heads.len() * tails.len() > MAX_PRODUCT || heads.iter().any(|head| head.len() >= MAX_LEN) {
        return None;
    }
    Some(heads.iter().flat_map(|head| tails.iter().map(move |tail| [&head[..], tail].concat())).collect())
}

/// Chooses the set that is likely to have fewer occurrences in a text.
fn better(first: Option<Strings>, second: Option<Strings>) -> Option<Strings> {
    // Text is far from random, so each byte is assumed to rule out only half of the positions.
    let places =
        |strings: &Strings| strings.iter().map(|s| 0.5f64.powi(s.len().min(MAX_LEN) as i32)).sum::<f64>();
    let usable = first.into_iter().chain(second).filter(|strings| !strings.iter().any(Vec::is_empty));
    usable.min_by(|a, b| places(a).total_cmp(&places(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn required(pattern: &str) -> Option<(String, bool)> {
        let Literals { strings, fold } = Literals::required(&regex_syntax::parse(pattern).unwrap())?;
        Some((String::from_utf8(strings.join(&b' ')).unwrap(), fold))
    }

    #[test]
    fn the_longest_literal_that_every_match_holds_is_chosen() {
        for (pattern, literals) in [
            (r"\bneedle\b", "needle"),
            (r"\w+ab\d+longer.*cd", "longer"),
            (r"(foo|quux)+\s", "foo quux"),
            (r"gr[ae]yhound", "grayhound greyhound"),
            (r"(optional)?x{3}", "xxx"),
            (r"one\d+|\d+two", "one two"),
        ] {
            assert_eq!(required(pattern), Some((literals.into(), false)), "{pattern}");
        }
    }

    #[test]
    fn ignoring_case_does_not_multiply_ascii_literals() {
        assert_eq!(required("(?i)Masks_1"), Some(("masks_1 \u{17f} \u{212a}".into(), true)));
    }

    #[test]
    fn an_expression_that_can_do_without_a_literal_has_none() {
        for pattern in ["", r"\w{5}\s\d", "abc|", "(abc)*", r"abc|\w", "^$"] {
            assert_eq!(required(pattern), None, "{pattern}");
        }
    }
}
