//! What else a search must know of a group than its n-grams, as one bit each.

use memchr::{memchr, memmem};

/// A NUL, which makes a file binary.
pub const NUL: u8 = 1;
/// The bytes of a UTF-16 byte-order mark.
pub const UTF16: u8 = 2;
/// A letter for which [`is_rare_case`] holds, as it is or escaped.
pub const RARE_CASE: u8 = 4;
/// JSON strings here may be spelt in neither of the two usual ways: all letters as they are, or all but ASCII escaped.
pub const ODD_ESCAPES: u8 = 8;

/// Letters that match a common one when case is ignored, such as the Kelvin sign.
pub fn is_rare_case(letter: char) -> bool {
    matches!(letter, '\u{17f}' | '\u{1c80}'..='\u{1c88}' | '\u{2126}' | '\u{212a}' | '\u{212b}')
}

/// Characters that writers of JSON escape or not as they please.
pub fn is_freely_escaped(letter: char) -> bool {
    letter.is_control()
        || "\"\\/<>&'=+`\u{a0}\u{2028}\u{2029}\u{feff}\u{fffd}".contains(letter)
        || letter > '\u{ffff}'
}

/// The number in the four hex digits that `text` starts with.
pub fn code_unit(text: &[u8]) -> Option<u32> {
    text.get(..4)?.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)?))
}

pub struct Survey {
    pub signs: u8,
    /// The characters in the text, where a JSON escape is one, and how many are digits.
    pub characters: usize,
    pub digits: usize,
}

/// Sums of bytes are what a compiler turns into vector code.
#[inline(always)]
fn count(text: &[u8], holds: impl Fn(u8) -> bool) -> usize {
    let mut total = 0;
    for chunk in text.chunks(128) {
        total += usize::from(chunk.iter().fold(0u8, |sum, &byte| sum.wrapping_add(holds(byte).into())));
    }
    total
}

#[inline(always)]
pub fn survey(text: &[u8]) -> Survey {
    let (continuations, digits) =
        (count(text, |byte| byte & 0xc0 == 0x80), count(text, |byte| byte.is_ascii_digit()));
    let has = |bytes: &[u8]| memmem::find(text, bytes).is_some();
    let (mut signs, mut escapes, is_ascii) = (0, 0, text.is_ascii());
    if memchr(0, text).is_some() {
        signs |= NUL;
    }
    if !is_ascii && (has(b"\xff\xfe") || has(b"\xfe\xff")) {
        signs |= UTF16;
    }
    let rare: [&[u8]; 5] = [b"\xc5\xbf", b"\xe1\xb2", b"\xe2\x84\xa6", b"\xe2\x84\xaa", b"\xe2\x84\xab"];
    if !is_ascii && rare.into_iter().any(has) {
        signs |= RARE_CASE;
    }
    for at in memmem::find_iter(text, br"\u") {
        let Some(letter) = code_unit(&text[at + 2..]).and_then(char::from_u32) else { continue };
        escapes += 1;
        if is_rare_case(letter) {
            signs |= RARE_CASE;
        }
        if (letter.is_ascii() || !is_ascii) && !is_freely_escaped(letter) {
            signs |= ODD_ESCAPES;
        }
    }
    Survey { signs, characters: (text.len() - continuations).saturating_sub(5 * escapes).max(1), digits }
}
