//! Flags for text that a search does not match byte for byte, so that n-grams alone cannot rule a group out.

use memchr::{memchr, memmem};

/// The group contains a NUL, which makes a file count as binary.
pub const NUL: u8 = 1;
/// The group contains the bytes of a UTF-16 byte-order mark.
pub const UTF16: u8 = 2;
/// The group contains a letter for which [`is_rare_case`] is true, either in UTF-8 or as a JSON escape.
pub const RARE_CASE: u8 = 4;
/// The group's JSON strings may follow neither usual convention, which are to escape no letters and to escape
/// all non-ASCII ones.
pub const ODD_ESCAPES: u8 = 8;

/// Returns whether this is an unusual letter that matches a common one when case is ignored, such as the
/// Kelvin sign.
pub fn is_rare_case(letter: char) -> bool {
    matches!(letter, '\u{17f}' | '\u{1c80}'..='\u{1c88}' | '\u{2126}' | '\u{212a}' | '\u{212b}')
}

/// Returns whether JSON encoders differ in whether they escape this character.
pub fn is_freely_escaped(letter: char) -> bool {
    letter.is_control()
        || "\"\\/<>&'=+`\u{a0}\u{2028}\u{2029}\u{feff}\u{fffd}".contains(letter)
        || letter > '\u{ffff}'
}

/// Parses the four hex digits at the start of `text`.
pub fn code_unit(text: &[u8]) -> Option<u32> {
    text.get(..4)?.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)?))
}

/// The flags and statistics of a group's text.
pub struct TextStats {
    pub flags: u8,
    /// The number of characters, at least 1. A JSON escape counts as one.
    pub characters: usize,
    /// The number of ASCII digits.
    pub digits: usize,
}

/// Counts the bytes for which `holds` is true. The partial sums are bytes, so that the loop is vectorised.
#[inline(always)]
fn count(text: &[u8], holds: impl Fn(u8) -> bool) -> usize {
    let mut total = 0;
    for chunk in text.chunks(128) {
        total += usize::from(chunk.iter().fold(0u8, |sum, &byte| sum.wrapping_add(holds(byte).into())));
    }
    total
}

#[inline(always)]
pub fn text_stats(text: &[u8]) -> TextStats {
    let continuations = count(text, |byte| byte & 0xc0 == 0x80);
    let digits = count(text, |byte| byte.is_ascii_digit());
    let has = |bytes: &[u8]| memmem::find(text, bytes).is_some();
    let is_ascii = text.is_ascii();
    let mut flags = 0;
    let mut escapes = 0;
    if memchr(0, text).is_some() {
        flags |= NUL;
    }
    if !is_ascii && (has(b"\xff\xfe") || has(b"\xfe\xff")) {
        flags |= UTF16;
    }
    let rare: [&[u8]; 5] = [b"\xc5\xbf", b"\xe1\xb2", b"\xe2\x84\xa6", b"\xe2\x84\xaa", b"\xe2\x84\xab"];
    if !is_ascii && rare.into_iter().any(has) {
        flags |= RARE_CASE;
    }
    for at in memmem::find_iter(text, br"\u") {
        let Some(letter) = code_unit(&text[at + 2..]).and_then(char::from_u32) else { continue };
        escapes += 1;
        if is_rare_case(letter) {
            flags |= RARE_CASE;
        }
        if (letter.is_ascii() || !is_ascii) && !is_freely_escaped(letter) {
            flags |= ODD_ESCAPES;
        }
    }
    // An escape takes six bytes, five more than it counts for.
    TextStats { flags, characters: (text.len() - continuations).saturating_sub(5 * escapes).max(1), digits }
}
