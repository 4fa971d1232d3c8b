//! Finds the values of fields in a line of JSON, and decodes them.

use std::borrow::Cow;
use std::ops::Range;

use serde::Deserializer;
use serde::de::{MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::escapes::unescape;

/// Arrays within arrays are followed no deeper.
const MAX_DEPTH: usize = 32;

/// The values of the fields with these paths, as they stand in the line and in its order. `None` if it is not JSON.
pub fn values<'l>(line: &'l [u8], paths: &[String]) -> Option<Vec<&'l str>> {
    let (line, mut found) = (str::from_utf8(line).ok()?, Vec::new());
    let paths: Vec<&str> = paths.iter().map(String::as_str).collect();
    if !descend(line.trim_start(), &paths, 0, &mut found)? {
        serde_json::from_str::<&RawValue>(line).ok()?;
    }
    Some(found)
}

/// Looks inside a value, and says whether it is an object or an array.
fn descend<'l>(value: &'l str, paths: &[&str], depth: usize, found: &mut Vec<&'l str>) -> Option<bool> {
    if !value.starts_with(['{', '[']) || depth > MAX_DEPTH {
        return Some(false);
    }
    let mut parser = serde_json::Deserializer::from_str(value);
    parser.deserialize_any(Members { paths, depth, found }).and_then(|()| parser.end()).ok()?;
    Some(true)
}

struct Members<'a, 'l> {
    paths: &'a [&'a str],
    depth: usize,
    found: &'a mut Vec<&'l str>,
}

impl<'l> Members<'_, 'l> {
    /// A key may hold dots itself. Every item of an array is tried for a path that does not start with a number.
    fn member(&mut self, key: &[u8], value: &'l RawValue, is_item: bool) {
        let mut inner = Vec::new();
        for &path in self.paths {
            match path.as_bytes().strip_prefix(key) {
                Some([]) => return self.found.push(value.get()),
                Some([b'.', ..]) => inner.push(&path[key.len() + 1..]),
                _ if is_item && !path.starts_with(|first: char| first.is_ascii_digit()) => inner.push(path),
                _ => {}
            }
        }
        if !inner.is_empty() {
            descend(value.get(), &inner, self.depth + 1, self.found);
        }
    }
}

impl<'l> Visitor<'l> for Members<'_, 'l> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'l>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            self.member(&Value::new(key.get()).decode(), value, false);
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'l>>(mut self, mut items: A) -> Result<(), A::Error> {
        let mut number = 0u64;
        while let Some(item) = items.next_element()? {
            self.member(number.to_string().as_bytes(), item, true);
            number += 1;
        }
        Ok(())
    }
}

/// A value as it is written, without its quotes if it is a string.
pub struct Value<'l> {
    pub text: &'l [u8],
    is_string: bool,
    /// A place in the text, and the decoded bytes before it.
    reached: (usize, usize),
}

impl<'l> Value<'l> {
    pub fn new(json: &'l str) -> Value<'l> {
        let inside = json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        Value { text: inside.unwrap_or(json).as_bytes(), is_string: inside.is_some(), reached: (0, 0) }
    }

    pub fn decode(&self) -> Cow<'l, [u8]> {
        let (mut rest, mut decoded) = (self.text, Vec::new());
        while self.is_string
            && let Some(at) = if rest.first() == Some(&b'\\') { Some(0) } else { memchr::memchr(b'\\', rest) }
        {
            let (letter, len) = unescape(&rest[at..]).unwrap_or(('\\', 1));
            decoded.reserve(rest.len());
            decoded.extend_from_slice(&rest[..at]);
            decoded.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
            rest = &rest[at + len..];
        }
        if decoded.is_empty() {
            return rest.into();
        }
        decoded.extend_from_slice(rest);
        decoded.into()
    }

    /// The text that spells some decoded bytes. Calls must come in their order.
    pub fn spelling(&mut self, decoded: Range<usize>) -> Range<usize> {
        self.reach(decoded.start)..self.reach(decoded.end)
    }

    fn reach(&mut self, target: usize) -> usize {
        let (at, decoded) = &mut self.reached;
        while *decoded < target {
            let escape = unescape(&self.text[*at..]).filter(|_| self.is_string);
            let (spelt, len) = escape.map_or((1, 1), |(letter, spelt)| (spelt, letter.len_utf8()));
            (*at, *decoded) = (*at + spelt, *decoded + len);
        }
        *at
    }
}
