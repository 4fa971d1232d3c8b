//! Decides which lines a look-up selects, in each of the sort orders that it recognizes.

use std::borrow::Cow;

/// The options of [`Archive::look_all`](crate::Archive::look_all).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LookOptions {
    /// The end of a range of keys, which is included.
    pub to: Option<Vec<u8>>,
    /// The byte that ends the key of a line, as a comma does in CSV. Keys are then compared whole.
    pub separator: Option<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Bytes,
    /// Case is ignored, as by `sort -f`.
    Folded,
    /// Case and punctuation are ignored, as by `sort -df`.
    Dictionary,
}

impl Order {
    pub const ALL: [Order; 3] = [Order::Bytes, Order::Folded, Order::Dictionary];

    /// A key whose bytewise order is the order of `text` in this sort order.
    pub fn sort_key(self, text: &[u8]) -> Cow<'_, [u8]> {
        let counts = |byte: &u8| self == Order::Folded || !byte.is_ascii_punctuation();
        match self {
            Order::Bytes => text.into(),
            _ if text.is_ascii() => {
                text.iter().copied().filter(counts).map(|byte| byte.to_ascii_lowercase()).collect()
            }
            _ => String::from_utf8_lossy(text).to_lowercase().bytes().filter(counts).collect(),
        }
    }
}

/// The lines to look up: those that start with `key`, or those from `key` to `to`.
pub struct KeyQuery<'a> {
    pub key: &'a [u8],
    pub to: Option<&'a [u8]>,
    pub separator: Option<u8>,
}

impl KeyQuery<'_> {
    /// The key of a line, which is given without its newline.
    pub fn key_of<'l>(&self, line: &'l [u8]) -> &'l [u8] {
        let Some(separator) = self.separator else { return line };
        memchr::memchr(separator, line).map_or(line.strip_suffix(b"\r").unwrap_or(line), |end| &line[..end])
    }

    /// Whether a line is selected. A range of keys is interpreted in `order`.
    pub fn selects(&self, line: &[u8], order: Order) -> bool {
        let Some(to) = self.to else {
            return line.starts_with(self.key)
                && (self.separator.is_none() || self.key_of(line).len() <= self.key.len());
        };
        let own = order.sort_key(self.key_of(line));
        let to = order.sort_key(to);
        let goes_on_blank = || {
            self.separator.is_none() && own.strip_prefix(&*to).is_some_and(|rest| rest.first() <= Some(&b' '))
        };
        own >= order.sort_key(self.key) && (own <= to || goes_on_blank())
    }

    /// The smallest string that sorts bytewise after all selected lines, if there is one. Without a
    /// separator, every line from the key up to that string is selected.
    pub fn limit(&self) -> Option<Vec<u8>> {
        match (self.to, self.separator) {
            (None, None) => after_prefix(self.key),
            (None, Some(separator)) if !self.key.contains(&separator) => {
                after_prefix(&[self.key, &[separator.max(b'\r')]].concat())
            }
            (None, Some(_)) => after_prefix(self.key),
            (Some(to), None) => Some([to, b"!"].concat()),
            // A shorter key sorts later than `to` if the byte that ends it does.
            (Some(to), Some(separator)) => {
                let end = separator.max(b'\r');
                let len = to.iter().position(|&byte| byte <= end).unwrap_or(to.len());
                after_prefix(&[&to[..len], &[end]].concat())
            }
        }
    }
}

/// The smallest string that sorts after all strings that start with `prefix`, if there is one.
fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
