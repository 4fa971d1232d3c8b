//! How JSON may spell the literals of a pattern, so that fields are found without decoding every record.

use super::literals::{Literals, is_rare};
use crate::search::index::grams::REACH;
use crate::search::index::query::IndexQuery;
use crate::search::index::signs::{self, code_unit, is_freely_escaped};

/// Each letter outside ASCII doubles the spellings, so a literal for the codewords has no more than these.
const MOST_DOUBLINGS: usize = 3;
const MOST_LETTERS: usize = 16;
/// The longest spelling of a character: a pair of surrogates.
const LONGEST: usize = 12;

/// The runs of characters that writers do not escape one by one, as far as they are sure to lie within `reach` bytes.
fn pieces(literal: &[u8], mut reach: usize) -> Vec<String> {
    let mut pieces = vec![String::new()];
    for letter in String::from_utf8_lossy(literal).chars() {
        let longest =
            if letter > '\u{ffff}' || letter == char::REPLACEMENT_CHARACTER { LONGEST } else { LONGEST / 2 };
        let Some(left) = reach.checked_sub(longest) else { break };
        reach = left;
        match pieces.last_mut() {
            Some(piece) if !is_freely_escaped(letter) => piece.push(letter),
            _ => pieces.push(String::new()),
        }
    }
    pieces
}

fn escape(letter: char) -> String {
    format!(r"\u{:04x}", u32::from(letter))
}

/// What the search index is asked for these literals of a field.
pub fn question(literals: &Literals) -> IndexQuery {
    let mut question = IndexQuery { phrases: Vec::new(), signs: signs::ODD_ESCAPES };
    for literal in &literals.strings {
        if is_rare(literal) {
            question.signs |= signs::RARE_CASE;
            continue;
        }
        let pieces = pieces(literal, REACH);
        let in_ascii = |piece: &String| {
            let spell = |letter: char| if letter.is_ascii() { letter.to_string() } else { escape(letter) };
            piece.chars().map(spell).collect::<String>().into_bytes()
        };
        if !literal.is_ascii() {
            question.phrases.push(pieces.iter().map(in_ascii).collect());
        }
        question.phrases.push(pieces.into_iter().map(String::into_bytes).collect());
    }
    question
}

/// Strings of which a line holds one, however it spells a field that holds one of `literals`.
pub fn spellings(literals: &Literals) -> Option<Literals> {
    let mut strings = Vec::new();
    for literal in &literals.strings {
        let piece = pieces(literal, usize::MAX)
            .into_iter()
            .max_by_key(String::len)
            .filter(|piece| !piece.is_empty())?;
        let mut spelt = vec![String::new()];
        for letter in piece.chars().take(MOST_LETTERS) {
            let mut ways = vec![letter.to_string()];
            if letter.is_ascii() {
                // Hardly any writer escapes these, so that can be a literal by itself.
                strings.push(escape(letter));
                strings.extend(literals.fold.then(|| escape(letter.to_ascii_uppercase())));
            } else if spelt.len() == 1 << MOST_DOUBLINGS {
                break;
            } else {
                ways.push(escape(letter));
            }
            spelt =
                spelt.iter().flat_map(|head| ways.iter().map(move |way| format!("{head}{way}"))).collect();
        }
        strings.extend(spelt);
    }
    let mut strings: Vec<_> = strings.iter().map(|string| string.to_ascii_lowercase().into_bytes()).collect();
    strings.sort_unstable();
    strings.dedup();
    Some(Literals { strings, fold: true })
}

/// The character that `text` starts with if that is an escape, and the escape's length. Half of a pair of
/// surrogates stands for U+FFFD.
pub fn unescape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| code_unit(text.get(at..)?.strip_prefix(br"\u")?).map(|unit| unit as u16);
    let letter = match text {
        [b'\\', b'u', ..] => {
            let decoded = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?;
            let letter = decoded.unwrap_or(char::REPLACEMENT_CHARACTER);
            return Some((letter, 6 * letter.len_utf16()));
        }
        [b'\\', b'b', ..] => '\x08',
        [b'\\', b'f', ..] => '\x0c',
        [b'\\', b'n', ..] => '\n',
        [b'\\', b'r', ..] => '\r',
        [b'\\', b't', ..] => '\t',
        [b'\\', other @ (b'"' | b'\'' | b'\\' | b'/'), ..] => char::from(*other),
        _ => return None,
    };
    Some((letter, 2))
}

/// Whether text starts as JSON does, and escapes something outside ASCII.
pub fn hides_letters(text: &[u8]) -> bool {
    let is_letter = |at: usize| unescape(&text[at..]).is_some_and(|(letter, _)| !letter.is_ascii());
    matches!(text.trim_ascii_start(), [b'{' | b'[' | b'"', ..])
        && memchr::memmem::find_iter(text, br"\u").any(is_letter)
}
