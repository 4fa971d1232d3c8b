//! Reads a list of paths as people and their editors save it.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::common::open_input;
use crate::error::{Error, Result, Within};

/// The paths in `list`, which are relative to `base`.
pub fn read(list: &Path, null: bool, base: &Path) -> Result<Vec<PathBuf>> {
    let ((mut file, name), mut bytes) = (open_input(list)?, Vec::new());
    file.read_to_end(&mut bytes).within(&name)?;
    parse(bytes, null, |name| base.join(OsStr::from_bytes(name)).symlink_metadata().is_ok()).within(name)
}

/// The paths in a list's bytes. `exists` says whether a name is that of a file.
pub fn parse(bytes: Vec<u8>, null: bool, exists: impl Fn(&[u8]) -> bool) -> Result<Vec<PathBuf>> {
    let bytes = decode(bytes)?;
    let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    if null {
        return Ok(bytes.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(path).collect());
    } else if bytes.contains(&0) {
        let cause = "the list holds NUL bytes; give -0 if they separate its paths, or else save it as UTF-8";
        return Err(Error::invalid(cause));
    }
    let end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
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

/// Takes off a byte-order mark, and turns what it marks as UTF-16 into UTF-8.
fn decode(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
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
