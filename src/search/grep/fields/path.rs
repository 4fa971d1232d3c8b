//! The path of a field: how it is written, and which values of a record it selects.
//!
//! There are two syntaxes. A dotted path, such as `messages.0.content`, is not parsed, because a key may
//! itself contain dots: it is compared with the keys of each record. A jq path, such as
//! `.messages[0].content`, is parsed into selectors. Every jq path is also a valid dotted path, so it selects
//! the values of both readings.

use super::json;

/// One component of a jq path.
enum Selector {
    /// `.name`, `."name"` or `["name"]`.
    Key(Vec<u8>),
    /// `.0`, which jq refuses: an index or a key, as in a dotted path.
    Number(Vec<u8>),
    /// `[]`: every item of an array, or every value of an object.
    Every,
    /// `[2]`. A negative index counts from the end.
    Index(i64),
    /// `[1:3]`: the items from the first index up to the second.
    Slice(i64, i64),
}

pub struct FieldPath {
    text: String,
    /// The selectors, if the text is a jq path.
    selectors: Option<Vec<Selector>>,
}

impl FieldPath {
    pub fn new(text: &str) -> FieldPath {
        let selectors = if looks_like_jq(text) { parse_jq(text.as_bytes()) } else { None };
        FieldPath { text: text.to_owned(), selectors }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether the text seems meant for jq, but is more than a path, or has a syntax error.
    pub fn is_unsupported_jq(&self) -> bool {
        looks_like_jq(&self.text) && self.selectors.is_none()
    }

    /// Some text that every record with this field has in one of its keys, if there is any.
    pub fn required_key_text(&self) -> Option<&[u8]> {
        let keys = self.selectors.iter().flatten().filter_map(|selector| match selector {
            Selector::Key(key) => Some(&key[..]),
            _ => None,
        });
        let components = self.text.as_bytes().split(|&byte| byte == b'.').filter(|part| !is_number(part));
        if self.selectors.is_none() {
            return components.max_by_key(|part| part.len());
        }
        // It must be required by the dotted reading too.
        let is_in_component =
            |key: &&[u8]| components.clone().any(|part| memchr::memmem::find(part, key).is_some());
        keys.filter(|key| !key.is_empty()).filter(is_in_component).max_by_key(|key| key.len())
    }

    /// Calls `found` with each value that the path selects in `record`.
    pub fn select<'a>(&self, record: &'a [u8], found: &mut dyn FnMut(&'a [u8])) {
        select_dotted(record, self.text.as_bytes(), found);
        if let Some(selectors) = &self.selectors {
            select_jq(record, selectors, found);
        }
    }
}

fn looks_like_jq(text: &str) -> bool {
    text.starts_with('.') || text.contains(['[', '"'])
}

/// Whether `text` has only digits. The empty text counts, since it is no use as a key to search for either.
fn is_number(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_digit)
}

fn select_dotted<'a>(value: &'a [u8], path: &[u8], found: &mut dyn FnMut(&'a [u8])) {
    let mut descend = |value: &'a [u8], rest: &[u8]| match rest {
        [] => found(value),
        [b'.', rest @ ..] => select_dotted(value, rest, found),
        _ => {}
    };
    let first = path.split(|&byte| byte == b'.').next().unwrap_or_default();
    if json::is_array(value) && !first.is_empty() && is_number(first) {
        if let Some(item) = parse_number(first).and_then(|index| json::items(value).nth(index)) {
            descend(item, &path[first.len()..]);
        }
        return;
    }
    for (key, value) in json::flatten(value).flat_map(json::members) {
        if let Some(rest) = path.strip_prefix(&key[..]) {
            descend(value, rest);
        }
    }
}

fn select_jq<'a>(value: &'a [u8], selectors: &[Selector], found: &mut dyn FnMut(&'a [u8])) {
    let Some((selector, rest)) = selectors.split_first() else { return found(value) };
    let mut descend = |value: &'a [u8]| select_jq(value, rest, found);
    // An index as a count of items from the start. `None` if it lies before the start.
    let from_start = |index: i64| match usize::try_from(index) {
        Ok(index) => Some(index),
        Err(_) => json::items(value).count().checked_add_signed(index as isize),
    };
    match selector {
        // Where jq would fail because the value is an array, the key is looked up in each item.
        Selector::Key(wanted) => {
            let members = json::flatten(value).flat_map(json::members);
            members.filter(|(key, _)| key == wanted).for_each(|(_, value)| descend(value));
        }
        Selector::Number(number) => select_dotted(value, number, &mut descend),
        Selector::Every => {
            json::items(value).chain(json::members(value).map(|(_, value)| value)).for_each(descend);
        }
        &Selector::Index(index) => {
            from_start(index).and_then(|index| json::items(value).nth(index)).into_iter().for_each(descend);
        }
        &Selector::Slice(start, end) => {
            let [start, end] = [start, end].map(|index| from_start(index).unwrap_or(0));
            json::items(value).take(end).skip(start).for_each(descend);
        }
    }
}

fn parse_number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}

/// Parses a jq path. The leading dot may be left out. A `?` is ignored, and so is a `|` between two paths.
fn parse_jq(text: &[u8]) -> Option<Vec<Selector>> {
    let mut selectors = Vec::new();
    let mut rest = text.trim_ascii();
    // Whether a key may come next: at the start, and after a dot.
    let mut expects_key = true;
    let mut is_after_slice = false;
    while let [first, after @ ..] = rest {
        let selector;
        (selector, rest) = match first {
            b'.' if after.starts_with(b".") => return None,
            b'.' | b'?' | b'|' | b' ' => {
                expects_key = *first == b'.';
                rest = after;
                continue;
            }
            b'[' => parse_brackets(after)?,
            _ if expects_key => parse_key(rest)?,
            _ => return None,
        };
        expects_key = false;
        // In jq a slice is an array, but here it has already selected that array's items.
        match (std::mem::replace(&mut is_after_slice, matches!(selector, Selector::Slice(..))), selector) {
            (true, Selector::Every) => {}
            (true, Selector::Index(_) | Selector::Slice(..) | Selector::Number(_)) => return None,
            (_, selector) => selectors.push(selector),
        }
    }
    Some(selectors)
}

/// Parses the bare or quoted key that `text` starts with, and returns the text after it.
fn parse_key(text: &[u8]) -> Option<(Selector, &[u8])> {
    if text.starts_with(b"\"") {
        let (string, rest) = text.split_at(json::string_len(text)?);
        return Some((Selector::Key(json::decode(string).into_owned()), rest));
    }
    let len = text.iter().position(|byte| b".[]\"?|,() ".contains(byte)).unwrap_or(text.len());
    let (key, rest) = text.split_at(len);
    let selector = if is_number(key) { Selector::Number } else { Selector::Key };
    (len > 0).then(|| (selector(key.to_vec()), rest))
}

/// Parses what follows a `[`, and returns the text after the `]`.
fn parse_brackets(text: &[u8]) -> Option<(Selector, &[u8])> {
    let text = text.trim_ascii_start();
    if text.starts_with(b"\"") {
        let (key, rest) = parse_key(text)?;
        return Some((key, rest.trim_ascii_start().strip_prefix(b"]")?));
    }
    let (inside, rest) = text.split_at(memchr::memchr(b']', text)?);
    let bound = |text: &[u8], default| {
        if text.trim_ascii().is_empty() { Some(default) } else { parse_number(text) }
    };
    let selector = match memchr::memchr(b':', inside) {
        Some(colon) => Selector::Slice(bound(&inside[..colon], 0)?, bound(&inside[colon + 1..], i64::MAX)?),
        None if inside.is_empty() => Selector::Every,
        None => Selector::Index(parse_number(inside)?),
    };
    Some((selector, &rest[1..]))
}
