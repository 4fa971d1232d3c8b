//! Parses a list of paths. It accepts what editors and other tools commonly produce: any line ending, a
//! byte-order mark, UTF-16, and quotes or whitespace around a path.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::error::{Error, Remedy, Result, Within};

/// The unparsed contents of a list of paths.
pub struct List {
    pub bytes: Vec<u8>,
    /// Whether the paths are separated by NUL bytes instead of line endings.
    pub null: bool,
    /// The list's name in error messages.
    pub name: String,
}

impl List {
    /// Parses the list. `exists` tells whether a path exists, which decides whether quotes and whitespace
    /// around a path are part of its name.
    pub fn paths(&self, exists: impl Fn(&[u8]) -> bool) -> Result<Vec<PathBuf>> {
        parse(&self.bytes, self.null, exists).within(&self.name)
    }
}

fn parse(bytes: &[u8], null: bool, exists: impl Fn(&[u8]) -> bool) -> Result<Vec<PathBuf>> {
    let bytes = decode(bytes.to_vec())?;
    let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    if null {
        return Ok(bytes.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(path).collect());
    } else if bytes.contains(&0) {
        return Err(Error::invalid("the list contains NUL bytes").or_use(Remedy::Null));
    }
    let end = line_end(&bytes);
    let paths = bytes.split(|&byte| byte == end).filter_map(|line| {
        // A real name can end in a space or have quotes, so use the least trimmed form that exists.
        let bare = line.strip_suffix(b"\r").unwrap_or(line);
        let trimmed = str::from_utf8(bare).map_or(bare.trim_ascii(), |text| text.trim().as_bytes());
        let unquoted =
            trimmed.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(trimmed);
        let exists = |name: &&[u8]| !name.is_empty() && exists(name);
        let found =
            if unquoted == line { None } else { [line, bare, trimmed, unquoted].into_iter().find(exists) };
        found.or((!trimmed.is_empty()).then_some(bare))
    });
    Ok(paths.map(path).collect())
}

/// Returns the byte that ends the list's lines: LF, or CR if the list contains no LF.
pub fn line_end(list: &[u8]) -> u8 {
    if list.contains(&b'\n') { b'\n' } else { b'\r' }
}

/// Removes a byte-order mark. If it is a UTF-16 mark, the text is also converted to UTF-8.
pub fn decode(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        [0xef, 0xbb, 0xbf, ..] => return Ok(bytes.split_off(3)),
        _ => return Ok(bytes),
    };
    let (pairs, odd) = bytes[2..].as_chunks();
    let text = char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect::<Result<String, _>>();
    let text = text.ok().filter(|_| odd.is_empty());
    Ok(text
        .ok_or_else(|| Error::invalid("the list has a UTF-16 byte-order mark, but is not valid UTF-16"))?
        .into_bytes())
}
