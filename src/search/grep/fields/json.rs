//! A lenient JSON reader that works in place on the bytes of one line.
//!
//! A record that cannot be parsed cannot match, so this accepts more than the JSON standard does, and more
//! than `serde_json` can be made to: any bare word as a value (`NaN`, `-Infinity`, a number of any size), any
//! bytes inside a string, nesting of any depth, trailing commas, and several records on one line.
//!
//! A JSON value is represented by the slice of the line in which it is written. [`records`] checks the syntax
//! of a line. The other functions take values that came from it, and take time linear in their length.

use std::borrow::Cow;
use std::ops::Range;

use crate::search::grep::escapes::unescape;

/// Splits text into punctuation marks, strings (with their quotes) and bare words.
struct Tokens<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let text = self.rest.trim_ascii_start();
        let ends_word = |&byte: &u8| is_punctuation(byte) || byte == b'"' || byte.is_ascii_whitespace();
        let len = match *text.first()? {
            b'"' => string_len(text),
            first if is_punctuation(first) => Some(1),
            _ => text.iter().position(ends_word),
        };
        let token;
        (token, self.rest) = text.split_at(len.unwrap_or(text.len()));
        Some(token)
    }
}

impl<'a> Tokens<'a> {
    /// Returns the next whole value, after any run of the punctuation marks in `skipped`.
    fn next_value(&mut self, skipped: &[u8]) -> Option<&'a [u8]> {
        let is_skipped = |byte: &u8| byte.is_ascii_whitespace() || skipped.contains(byte);
        let text = &self.rest[self.rest.iter().position(|byte| !is_skipped(byte))?..];
        self.rest = text;
        let mut depth = 0usize;
        loop {
            match self.next()?[0] {
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth = depth.checked_sub(1)?,
                _ => {}
            }
            if depth == 0 {
                return Some(&text[..text.len() - self.rest.len()]);
            }
        }
    }
}

fn is_punctuation(byte: u8) -> bool {
    matches!(byte, b'{' | b'}' | b'[' | b']' | b',' | b':')
}

/// The length, with both quotes, of the string that `text` starts with. `None` if it is never closed.
pub fn string_len(text: &[u8]) -> Option<usize> {
    let backslashes_before = |at: usize| text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count();
    let mut quotes = memchr::memchr_iter(b'"', &text[1..]).map(|at| at + 1);
    quotes.find(|&at| backslashes_before(at) % 2 == 0).map(|at| at + 1)
}

/// The top-level values of a line: usually one, and none if the line is blank. `None` if it is not JSON.
pub fn records(line: &[u8]) -> Option<Vec<&[u8]>> {
    let mut records = Vec::new();
    let mut rest = skip_separators(line);
    while !rest.is_empty() {
        if !matches!(rest[0], b'{' | b'[') {
            let scalar = rest.trim_ascii_end();
            return (records.is_empty() && is_scalar(scalar)).then(|| vec![scalar]);
        }
        let (record, after) = rest.split_at(container_len(rest)?);
        records.push(record);
        rest = skip_separators(after);
    }
    Some(records)
}

/// Skips what can stand between records: white space, a byte-order mark left by concatenating files, NULs
/// left by a crash, the record separator of RFC 7464, and the commas of an array that has one item on each
/// line.
fn skip_separators(mut text: &[u8]) -> &[u8] {
    loop {
        text = match text.trim_ascii_start() {
            [0xef, 0xbb, 0xbf, rest @ ..] | [0 | 0x1e | b',', rest @ ..] => rest,
            rest => return rest,
        };
    }
}

fn is_scalar(text: &[u8]) -> bool {
    match text {
        [b'"', ..] => string_len(text) == Some(text.len()),
        b"true" | b"false" | b"null" => true,
        _ => str::from_utf8(text).is_ok_and(|number| number.parse::<f64>().is_ok()),
    }
}

/// The length of the object or array that `text` starts with. `None` if its syntax is wrong.
fn container_len(text: &[u8]) -> Option<usize> {
    /// The token that may come next. A closing bracket may take the place of a key, an item or a comma.
    #[derive(Clone, Copy)]
    enum Next {
        Key,
        Colon,
        Value,
        Item,
        Comma,
    }
    let mut tokens = Tokens { rest: text };
    let mut closers = Vec::new();
    let mut next = Next::Value;
    loop {
        next = match (next, tokens.next()?[0]) {
            (Next::Value | Next::Item, b'{') => {
                closers.push(b'}');
                Next::Key
            }
            (Next::Value | Next::Item, b'[') => {
                closers.push(b']');
                Next::Item
            }
            (Next::Key | Next::Item | Next::Comma, byte) if closers.last() == Some(&byte) => {
                closers.pop();
                Next::Comma
            }
            (Next::Key, b'"') => Next::Colon,
            (Next::Colon, b':') => Next::Value,
            (Next::Comma, b',') if closers.last() == Some(&b'}') => Next::Key,
            (Next::Comma, b',') => Next::Item,
            (Next::Value | Next::Item, byte) if !is_punctuation(byte) => Next::Comma,
            _ => return None,
        };
        if closers.is_empty() {
            return Some(text.len() - tokens.rest.len());
        }
    }
}

pub fn is_object(value: &[u8]) -> bool {
    value.starts_with(b"{")
}

pub fn is_array(value: &[u8]) -> bool {
    value.starts_with(b"[")
}

/// The tokens after the opening bracket, or no tokens if the value does not start with that bracket.
fn inside(value: &[u8], bracket: u8) -> Tokens<'_> {
    Tokens { rest: value.strip_prefix(&[bracket]).unwrap_or_default() }
}

/// The decoded keys and the values of an object, including repeated keys. Other values have none.
pub fn members(value: &[u8]) -> impl Iterator<Item = (Cow<'_, [u8]>, &[u8])> {
    let mut tokens = inside(value, b'{');
    std::iter::from_fn(move || Some((decode(tokens.next_value(b",")?), tokens.next_value(b":")?)))
}

/// The items of an array. Other values have none.
pub fn items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut tokens = inside(value, b'[');
    std::iter::from_fn(move || tokens.next_value(b","))
}

/// The items of an array with all nested arrays flattened. Any other value yields itself.
pub fn flatten(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut tokens = inside(value, b'[');
    let itself = (!is_array(value)).then_some(value);
    itself.into_iter().chain(std::iter::from_fn(move || tokens.next_value(b"[],")))
}

/// The strings and bare words at any depth inside an object or array, without the keys.
pub fn scalars_inside(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut tokens =
        Tokens { rest: if is_object(value) || is_array(value) { value } else { b"" } }.peekable();
    std::iter::from_fn(move || {
        loop {
            let token = tokens.next()?;
            if !is_punctuation(token[0]) && tokens.peek().is_none_or(|next| next[0] != b':') {
                return Some(token);
            }
        }
    })
}

/// The text between the quotes, if the value is a string.
fn unquote(value: &[u8]) -> Option<&[u8]> {
    value.strip_prefix(b"\"")?.strip_suffix(b"\"")
}

/// The contents of a string with its escapes decoded. Any other value is returned as it is written.
pub fn decode(value: &[u8]) -> Cow<'_, [u8]> {
    let Some(mut rest) = unquote(value) else { return value.into() };
    let mut decoded = Vec::new();
    // Escapes often come in runs, for which a test of the first byte is faster than a call of memchr.
    while let Some(at) = if rest.first() == Some(&b'\\') { Some(0) } else { memchr::memchr(b'\\', rest) } {
        let (character, len) = unescape(&rest[at..]).unwrap_or(('\\', 1));
        decoded.reserve(rest.len());
        decoded.extend_from_slice(&rest[..at]);
        decoded.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        rest = &rest[at + len..];
    }
    if decoded.is_empty() {
        return rest.into();
    }
    decoded.extend_from_slice(rest);
    decoded.into()
}

/// Translates offsets in the result of [`decode`] back to offsets in the value as it is written.
pub struct OffsetMap<'a> {
    value: &'a [u8],
    is_string: bool,
    /// Whether each invalid UTF-8 sequence has also been replaced by U+FFFD.
    is_lossy: bool,
    /// The last offset that was translated, in both forms.
    written: usize,
    decoded: usize,
}

impl<'a> OffsetMap<'a> {
    pub fn new(value: &'a [u8], is_lossy: bool) -> OffsetMap<'a> {
        let is_string = unquote(value).is_some();
        OffsetMap { value, is_string, is_lossy, written: is_string.into(), decoded: 0 }
    }

    /// Translates a range. Ranges must be given in ascending order.
    pub fn written_range(&mut self, decoded: Range<usize>) -> Range<usize> {
        self.advance_to(decoded.start)..self.advance_to(decoded.end)
    }

    fn advance_to(&mut self, target: usize) -> usize {
        while self.decoded < target {
            let rest = &self.value[self.written..];
            let (written, decoded) = match unescape(rest).filter(|_| self.is_string) {
                Some((character, len)) => (len, character.len_utf8()),
                None if self.is_lossy => lossy_lengths(rest),
                None => (1, 1),
            };
            self.written += written;
            self.decoded += decoded;
        }
        self.written
    }
}

/// The length of the first character of `text` before and after a lossy conversion to UTF-8.
fn lossy_lengths(text: &[u8]) -> (usize, usize) {
    let Some(chunk) = text[..text.len().min(4)].utf8_chunks().next() else { return (0, 1) };
    match chunk.valid().chars().next() {
        Some(character) => (character.len_utf8(), character.len_utf8()),
        None => (chunk.invalid().len(), char::REPLACEMENT_CHARACTER.len_utf8()),
    }
}
