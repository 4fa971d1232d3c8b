//! JSON escapes. A search in fields matches decoded strings, but the search index and the codewords hold the
//! escaped text. This module lists the forms in which a literal may be stored, so that both can still rule
//! out text.

use super::literals::{Literals, is_rare};
use crate::search::index::flags::{self, code_unit, is_freely_escaped};
use crate::search::index::grams::REACH;
use crate::search::index::query::IndexQuery;

/// Each non-ASCII character doubles the number of forms of a literal, so a literal is cut after this many.
const MAX_DOUBLINGS: usize = 3;
/// A literal is cut after this many characters, since each ASCII one adds its escape as another literal.
const MAX_CHARACTERS: usize = 16;
/// The length of the longest form of a character, which is an escaped surrogate pair.
const MAX_ESCAPE_LEN: usize = 12;

/// Splits a literal at the characters that JSON writers escape in varying ways. It keeps only as much as is
/// sure to take at most `reach` bytes when escaped.
fn pieces(literal: &[u8], mut reach: usize) -> Vec<String> {
    let mut pieces = vec![String::new()];
    for letter in String::from_utf8_lossy(literal).chars() {
        let longest = if letter > '\u{ffff}' || letter == char::REPLACEMENT_CHARACTER {
            MAX_ESCAPE_LEN
        } else {
            MAX_ESCAPE_LEN / 2
        };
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

/// The index query for a field that contains one of these literals.
pub fn index_query(literals: &Literals) -> IndexQuery {
    let mut index_query = IndexQuery { phrases: Vec::new(), flags: flags::ODD_ESCAPES };
    for literal in &literals.strings {
        if is_rare(literal) {
            index_query.flags |= flags::RARE_CASE;
            continue;
        }
        let pieces = pieces(literal, REACH);
        let in_ascii = |piece: &String| {
            let encode = |letter: char| if letter.is_ascii() { letter.to_string() } else { escape(letter) };
            piece.chars().map(encode).collect::<String>().into_bytes()
        };
        if !literal.is_ascii() {
            index_query.phrases.push(pieces.iter().map(in_ascii).collect());
        }
        index_query.phrases.push(pieces.into_iter().map(String::into_bytes).collect());
    }
    index_query
}

/// Literals of which a line must contain one if its field contains one of `literals`, however that is
/// escaped.
pub fn stored_forms(literals: &Literals) -> Option<Literals> {
    let mut strings = Vec::new();
    for literal in &literals.strings {
        let piece = pieces(literal, usize::MAX)
            .into_iter()
            .max_by_key(String::len)
            .filter(|piece| !piece.is_empty())?;
        let mut forms = vec![String::new()];
        for letter in piece.chars().take(MAX_CHARACTERS) {
            let mut ways = vec![letter.to_string()];
            if letter.is_ascii() {
                // Hardly any writer escapes ASCII letters, so the escape by itself is a selective literal.
                strings.push(escape(letter));
                strings.extend(literals.fold.then(|| escape(letter.to_ascii_uppercase())));
            } else if forms.len() == 1 << MAX_DOUBLINGS {
                break;
            } else {
                ways.push(escape(letter));
            }
            forms =
                forms.iter().flat_map(|head| ways.iter().map(move |way| format!("{head}{way}"))).collect();
        }
        strings.extend(forms);
    }
    let mut strings: Vec<_> = strings.iter().map(|string| string.to_ascii_lowercase().into_bytes()).collect();
    strings.sort_unstable();
    strings.dedup();
    Some(Literals { strings, fold: true })
}

/// Decodes the escape that `text` starts with, if any, and returns the character and the escape's length. A
/// lone surrogate decodes to U+FFFD.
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

/// Whether text starts like JSON, and has an escape of a non-ASCII character.
pub fn has_escaped_non_ascii(text: &[u8]) -> bool {
    let is_letter = |at: usize| unescape(&text[at..]).is_some_and(|(letter, _)| !letter.is_ascii());
    matches!(text.trim_ascii_start(), [b'{' | b'[' | b'"', ..])
        && memchr::memmem::find_iter(text, br"\u").any(is_letter)
}
