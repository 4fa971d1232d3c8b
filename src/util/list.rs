//! Reads a list of paths as people and their editors save it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::error::{Error, Remedy, Result, Within};

pub struct List {
    pub bytes: Vec<u8>,
    /// Its paths end in NUL, and not in a newline.
    pub null: bool,
    /// What errors call it.
    pub name: String,
}

impl List {
    /// `exists` says whether a name is that of a file.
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
        return Err(Error::invalid("the list holds NUL bytes").or_use(Remedy::Null));
    }
    let end = line_end(&bytes);
    let paths = bytes.split(|&byte| byte == end).filter_map(|line| {
        // A name may well end in a space, so a line is tidied only while it names nothing.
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

pub fn line_end(list: &[u8]) -> u8 {
    if list.contains(&b'\n') { b'\n' } else { b'\r' }
}

/// Takes off a byte-order mark, and turns what it marks as UTF-16 into UTF-8.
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
    Ok(text.ok_or_else(|| Error::invalid("the list starts as UTF-16, but is not valid UTF-16"))?.into_bytes())
}
