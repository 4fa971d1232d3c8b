//! The two fixed-size structures of an archive: the header at its start, and the end frame.

use super::frame::{self, FrameKind};
use crate::error::{Error, ErrorKind, Result};

pub const MAGIC: [u8; 8] = *b"\x89VFAR\r\n\x1a";
/// The format version that this release writes. It reads every version up to this one.
pub const VERSION: u32 = 2;
pub const HEADER_LEN: usize = 28;
/// The length of an end frame, including its frame header.
pub const END_LEN: usize = V1_END_LEN + 32;
/// The length of a version 1 end frame, which has no digest.
pub const V1_END_LEN: usize = frame::HEADER_LEN + 16;

/// The variable fields of the archive header.
#[derive(Clone, Copy)]
pub struct Header {
    pub version: u32,
    /// The archive's length if it has been appended to, or 0 if it was written in one pass.
    pub committed: u64,
}

/// The fields of an end frame.
#[derive(Clone, Copy)]
pub struct End {
    /// The offset of the top tier's root frame.
    pub root: u64,
    /// The BLAKE3 digest that covers all frames before this one. Version 1 has none.
    pub digest: Option<[u8; 32]>,
}

/// Returns the version from a `version` and `features` pair, or fails if this release cannot read it.
fn check_version(bytes: &[u8]) -> Result<u32> {
    match (frame::le32(bytes), frame::le32(&bytes[4..])) {
        (version @ 1..=VERSION, 0) => Ok(version),
        (1..=VERSION, features) => Err(Error::unsupported(format_args!("required features {features:#x}"))),
        (version, _) => Err(Error::unsupported(format_args!(
            "format version {version}; this release reads up to {VERSION}"
        ))),
    }
}

impl Header {
    /// Encodes the header, including its magic number and CRC.
    pub fn bytes(self) -> [u8; HEADER_LEN] {
        let mut bytes = [MAGIC, u64::from(self.version).to_le_bytes(), self.committed.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.try_into().expect("the fields fill the header")
    }
}

/// Parses and validates the archive header at the start of `bytes`.
pub fn read_header(bytes: &[u8]) -> Result<Header> {
    let magic = bytes.len().min(MAGIC.len());
    if bytes.is_empty() || bytes[..magic] != MAGIC[..magic] {
        let cause =
            if bytes.is_empty() { "it is empty" } else { "it does not start with the vfar signature" };
        return Err(Error::new(ErrorKind::NotAnArchive, format_args!("not a vfar archive: {cause}")));
    }
    let bytes = bytes.get(..HEADER_LEN).ok_or_else(|| Error::truncated("the file ends inside its header"))?;
    if crc32fast::hash(&bytes[..24]) != frame::le32(&bytes[24..]) {
        return Err(Error::damaged("the header fails its checksum"));
    }
    Ok(Header { version: check_version(&bytes[8..])?, committed: frame::le64(&bytes[16..]) })
}

/// Encodes the payload of an end frame. `root` is the offset of the root frame.
pub fn end(root: u64, digest: blake3::Hash) -> Vec<u8> {
    [&u64::from(VERSION).to_le_bytes()[..], &root.to_le_bytes(), digest.as_bytes()].concat()
}

impl End {
    pub fn version(&self) -> u32 {
        if self.digest.is_some() { 2 } else { 1 }
    }

    pub fn frame_len(&self) -> usize {
        if self.digest.is_some() { END_LEN } else { V1_END_LEN }
    }

    pub fn from_payload(payload: &[u8]) -> Result<End> {
        let wrong_length = || Error::damaged("the end frame has the wrong length");
        let (fields, digest) = payload.split_at_checked(16).ok_or_else(wrong_length)?;
        let end = End { root: frame::le64(&fields[8..]), digest: digest.try_into().ok() };
        if (check_version(fields)?, frame::HEADER_LEN + payload.len()) != (end.version(), end.frame_len()) {
            return Err(wrong_length());
        }
        Ok(end)
    }

    /// Finds and parses the end frame in `tail`, the last bytes of an archive that is `len` bytes long.
    pub fn find(tail: &[u8], len: u64) -> Result<End> {
        let payload = |frame_len: usize| {
            frame::payload(
                &tail[tail.len().checked_sub(frame_len)?..],
                len - frame_len as u64,
                FrameKind::End,
            )
            .ok()
        };
        End::from_payload(payload(END_LEN).or_else(|| payload(V1_END_LEN)).ok_or_else(|| {
            Error::truncated("the end frame is missing or damaged; `vfar recover` saves what is intact")
        })?)
    }
}
