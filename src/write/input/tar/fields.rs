//! The fields of a tar header, and the PAX records that override them.

use std::collections::BTreeMap;

use super::sparse::SparseMap;
use crate::error::{Error, Escaped, Result};
use crate::format::record::{MAX_PATH, MAX_XATTR_BYTES};
use crate::meta::Timestamp;
use crate::util::acl::{self, Acl};

/// The size of a tar header, and the unit that data is padded to.
pub const BLOCK: usize = 512;

/// The positions of the fields in a header.
pub mod field {
    use std::ops::Range;

    pub const NAME: Range<usize> = 0..100;
    pub const MODE: Range<usize> = 100..108;
    pub const UID: Range<usize> = 108..116;
    pub const GID: Range<usize> = 116..124;
    pub const SIZE: Range<usize> = 124..136;
    pub const MTIME: Range<usize> = 136..148;
    pub const CHECKSUM: Range<usize> = 148..156;
    pub const TYPE_FLAG: usize = 156;
    pub const LINK_NAME: Range<usize> = 157..257;
    /// The magic string and the version that follows it.
    pub const MAGIC: Range<usize> = 257..265;
    pub const DEVICE_MAJOR: Range<usize> = 329..337;
    pub const DEVICE_MINOR: Range<usize> = 337..345;
    /// Only ustar headers have this.
    pub const NAME_PREFIX: Range<usize> = 345..500;
    /// The first four entries of a GNU sparse map. The byte after them says whether more follow.
    pub const GNU_SPARSE_MAP: Range<usize> = 386..482;
    pub const GNU_SPARSE_SIZE: Range<usize> = 483..495;
}

/// The error for a malformed tar.
pub fn damaged(what: impl std::fmt::Display) -> Error {
    Error::invalid(format_args!("the tar is damaged: {what}"))
}

pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// Parses a numeric field, which is octal text, or big-endian two's complement if its top bit is set.
pub fn number<T: TryFrom<i128>>(field: &[u8], what: &str) -> Result<T> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((first << 1) as i8 >> 1);
            Some(rest.iter().fold(top, |value, &byte| value << 8 | i128::from(byte)))
        }
        _ => match until_nul(field.strip_prefix(b"\0").unwrap_or(field)).trim_ascii() {
            b"" => Some(0),
            digits => str::from_utf8(digits).ok().and_then(|digits| i128::from_str_radix(digits, 8).ok()),
        },
    };
    value
        .and_then(|value| value.try_into().ok())
        .ok_or_else(|| damaged(format_args!("{what} is out of range")))
}

pub fn decimal<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// A block that is interpreted as a tar header.
pub struct Header(pub [u8; BLOCK]);

impl Header {
    pub fn has_valid_checksum(&self) -> bool {
        let bytes = || (0..BLOCK).map(|at| if field::CHECKSUM.contains(&at) { b' ' } else { self.0[at] });
        // Some old programs summed signed bytes.
        let sums = [bytes().map(i32::from).sum(), bytes().map(|byte| i32::from(byte as i8)).sum()];
        number::<i32>(&self.0[field::CHECKSUM], "").is_ok_and(|sum| sums.contains(&sum))
    }

    pub fn flag(&self) -> u8 {
        self.0[field::TYPE_FLAG]
    }

    pub fn is_gnu(&self) -> bool {
        self.0[field::MAGIC] == *b"ustar  \0"
    }

    pub fn path(&self) -> Vec<u8> {
        let name = until_nul(&self.0[field::NAME]);
        let prefix = until_nul(&self.0[field::NAME_PREFIX]);
        if self.0[field::MAGIC].starts_with(b"ustar\0") && !prefix.is_empty() {
            [prefix, b"/", name].concat()
        } else {
            name.to_vec()
        }
    }

    pub fn link(&self) -> Vec<u8> {
        until_nul(&self.0[field::LINK_NAME]).to_vec()
    }
}

/// The values from PAX records and GNU long names that override the next member's header.
#[derive(Clone, Default)]
pub struct Extensions {
    pub path: Option<Vec<u8>>,
    pub link: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mtime: Option<Timestamp>,
    pub device: (Option<u32>, Option<u32>),
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    xattr_bytes: usize,
    /// Access control lists in text form, by their PAX keys.
    access_lists: BTreeMap<Vec<u8>, Vec<u8>>,
    pub sparse_path: Option<Vec<u8>>,
    /// The length of a sparse file, holes included.
    pub sparse_len: Option<u64>,
    /// The major version of the GNU sparse format. From version 1, the map is at the start of the member's
    /// data.
    pub sparse_version: Option<u32>,
    pub sparse_map: SparseMap,
    sparse_offset: Option<u64>,
}

impl Extensions {
    /// Parses the records of one PAX header, each of the form `LENGTH key=value\n`.
    pub fn read(&mut self, mut records: &[u8]) -> Result<()> {
        while records.first().is_some_and(|&byte| byte != 0) {
            let split = || {
                let space = memchr::memchr(b' ', records)?;
                let (record, rest) = records.split_at_checked(decimal(&records[..space])?)?;
                let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
                let equals = memchr::memchr(b'=', record)?;
                Some((&record[..equals], &record[equals + 1..], rest))
            };
            let (key, value, rest) = split().ok_or_else(|| damaged("a PAX record is malformed"))?;
            let shown = Escaped(&key[..key.len().min(80)]);
            self.set(key, value)
                .ok_or_else(|| damaged(format_args!("PAX record {shown} is out of range")))?;
            records = rest;
        }
        Ok(())
    }

    /// Applies one PAX record. Returns `None` if its value is invalid. Unknown keys are ignored.
    fn set(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        /// Parses a value. An empty one cancels any earlier record with the same key.
        fn parsed<T>(value: &[u8], parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<Option<T>> {
            if value.is_empty() { Some(None) } else { parse(value).map(Some) }
        }
        let path = |value: &[u8]| (value.len() <= MAX_PATH).then(|| until_nul(value).to_vec());
        match key {
            b"path" => self.path = parsed(value, path)?,
            b"linkpath" => self.link = parsed(value, path)?,
            b"size" => self.size = parsed(value, decimal)?,
            b"uid" => self.uid = parsed(value, decimal)?,
            b"gid" => self.gid = parsed(value, decimal)?,
            b"mtime" => self.mtime = parsed(value, time)?,
            b"SCHILY.devmajor" => self.device.0 = parsed(value, decimal)?,
            b"SCHILY.devminor" => self.device.1 = parsed(value, decimal)?,
            b"GNU.sparse.name" => self.sparse_path = parsed(value, path)?,
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_len = parsed(value, decimal)?,
            b"GNU.sparse.major" => self.sparse_version = parsed(value, decimal)?,
            b"GNU.sparse.offset" => self.sparse_offset = Some(decimal(value)?),
            b"GNU.sparse.numbytes" => {
                self.sparse_map.push(self.sparse_offset.take()?, decimal(value)?).ok()?
            }
            b"GNU.sparse.map" => {
                let mut numbers = value.split(|&byte| byte == b',').filter(|_| !value.is_empty());
                while let Some(offset) = numbers.next() {
                    self.sparse_map.push(decimal(offset)?, decimal(numbers.next()?)?).ok()?;
                }
            }
            b"RHT.security.selinux" => self.xattr(b"security.selinux".to_vec(), value)?,
            b"SCHILY.acl.access" | b"SCHILY.acl.default" | b"SCHILY.acl.ace" => {
                self.access_lists.insert(key.to_vec(), value.to_vec());
            }
            _ => {
                if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
                    self.xattr(unescape(name), value)?;
                }
            }
        }
        Some(())
    }

    fn xattr(&mut self, name: Vec<u8>, value: &[u8]) -> Option<()> {
        self.xattr_bytes += name.len() + value.len() + 32;
        self.xattrs.insert(name, value.to_vec());
        (self.xattr_bytes <= MAX_XATTR_BYTES).then_some(())
    }

    /// Converts the access control lists to extended attributes, and updates `mode` to match. Fails if a list
    /// or one of its entries cannot be kept.
    pub fn take_access_lists(&mut self, mode: &mut u32) -> Result<()> {
        let mut unknown = Vec::new();
        let mut unreadable = false;
        for (key, text) in std::mem::take(&mut self.access_lists) {
            let name = [acl::ACCESS, acl::DEFAULT].into_iter().find(|list| list.1 == key).map(|list| list.0);
            // Prefer an existing attribute, which has numeric ids, to the text, which may have names.
            if text.is_empty() || name.is_some_and(|name| self.xattrs.contains_key(name)) {
                continue;
            }
            let Some((name, list)) = name.zip(Acl::from_text(&text, &mut unknown)) else {
                unreadable = true;
                continue;
            };
            if name == acl::ACCESS.0 {
                let Some(bits) = list.mode() else { continue };
                *mode = *mode & !0o777 | bits;
            }
            self.xattrs.insert(name.to_vec(), list.to_xattr());
        }
        match unknown.first() {
            _ if unreadable => Err(Error::invalid("its access list is left out, as it is not a POSIX ACL")),
            Some(name) => Err(Error::invalid(format_args!(
                "{name:?} is left out of its access list, as this machine has no such user or group"
            ))),
            None => Ok(()),
        }
    }

    /// Returns the values of a global header that apply to all later members.
    pub fn inherited(&self) -> Extensions {
        Extensions { uid: self.uid, gid: self.gid, mtime: self.mtime, ..Extensions::default() }
    }
}

/// Decodes the name of an extended attribute, in which GNU tar percent-encodes only `=` and `%`.
fn unescape(mut name: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    loop {
        let byte;
        (byte, name) = match name {
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return plain,
        };
        plain.push(byte);
    }
}

/// Parses a time in decimal seconds. For example, `-1.25` is second -2 plus 0.75 s.
fn time(text: &[u8]) -> Option<Timestamp> {
    const NANOS: i128 = 1_000_000_000;
    let (whole, fraction) = text.split_at(memchr::memchr(b'.', text).unwrap_or(text.len()));
    let digits = fraction.get(1..).unwrap_or_default();
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let nanos = digits.iter().chain(&[b'0'; 9]).take(9).fold(0, |n, digit| n * 10 + i128::from(digit - b'0'));
    let sign = if whole.starts_with(b"-") { -1 } else { 1 };
    let total = i128::from(decimal::<i64>(whole)?) * NANOS + sign * nanos;
    Some(Timestamp {
        seconds: total.div_euclid(NANOS).try_into().ok()?,
        nanos: total.rem_euclid(NANOS) as u32,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_times_are_read_in_every_form() {
        assert_eq!(number::<i64>(b"  644 \0\0", "").unwrap(), 0o644);
        assert_eq!(number::<i64>(&[0; 8], "").unwrap(), 0);
        assert_eq!(number::<i64>(&[0x80, 0, 0, 2, 0, 0, 0, 1], "").unwrap(), (2 << 32) + 1);
        assert_eq!(number::<i64>(&[0xff; 12], "").unwrap(), -1);
        assert!(number::<u64>(&[0xff; 12], "").is_err() && number::<u64>(b"0000089\0", "").is_err());
        for (text, seconds, nanos) in
            [("7", 7, 0), ("1.1234567891", 1, 123_456_789), ("-0.25", -1, 750_000_000)]
        {
            assert_eq!(time(text.as_bytes()), Some(Timestamp { seconds, nanos }));
        }
        assert_eq!(time(b"-9223372036854775808.5"), None);
    }
}
