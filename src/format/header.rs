//! The two fixed-size ends of an archive.

use super::frame::{self, FrameKind};
use crate::error::{Error, ErrorKind, Result};

pub const MAGIC: [u8; 8] = *b"\x89VFAR\r\n\x1a";
pub const VERSION: u32 = 1;
pub const HEADER_LEN: usize = 28;
/// The whole end frame.
pub const END_LEN: usize = frame::HEADER_LEN + 16;

/// The version and the required features that this release writes.
fn demands() -> [u8; 8] {
    u64::from(VERSION).to_le_bytes()
}

fn check_demands(bytes: &[u8]) -> Result<()> {
    match (frame::le32(bytes), frame::le32(&bytes[4..])) {
        (VERSION, 0) => Ok(()),
        (VERSION, features) => Err(Error::unsupported(format_args!("required features {features:#x}"))),
        (version, _) => {
            Err(Error::unsupported(format_args!("format version {version}; this one reads {VERSION}")))
        }
    }
}

/// The header. `committed` is the archive's length once it has been appended to, and else 0.
pub fn header(committed: u64) -> [u8; HEADER_LEN] {
    let mut bytes = [MAGIC, demands(), committed.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes.try_into().expect("the fields fill the header")
}

/// Checks the first bytes of a file, and returns the committed length.
pub fn read_header(bytes: &[u8]) -> Result<u64> {
    let magic = bytes.len().min(MAGIC.len());
    if bytes.is_empty() || bytes[..magic] != MAGIC[..magic] {
        let cause = if bytes.is_empty() { "it is empty" } else { "it does not start as one" };
        return Err(Error::new(ErrorKind::NotAnArchive, format_args!("not a vfar archive: {cause}")));
    }
    let bytes = bytes.get(..HEADER_LEN).ok_or_else(|| Error::truncated("the file ends inside its header"))?;
    if crc32fast::hash(&bytes[..24]) != frame::le32(&bytes[24..]) {
        return Err(Error::damaged("the header fails its checksum"));
    }
    check_demands(&bytes[8..])?;
    Ok(frame::le64(&bytes[16..]))
}

/// The payload of the end frame.
pub fn end(root: u64) -> Vec<u8> {
    [demands(), root.to_le_bytes()].concat()
}

/// The root frame's offset, from the payload of an end frame.
pub fn read_end_payload(payload: &[u8]) -> Result<u64> {
    if payload.len() != END_LEN - frame::HEADER_LEN {
        return Err(Error::damaged("the end frame has the wrong length"));
    }
    check_demands(payload)?;
    Ok(frame::le64(&payload[8..]))
}

/// The root frame's offset, from the last [`END_LEN`] bytes of an archive, which stand at `offset`.
pub fn read_end(bytes: &[u8], offset: u64) -> Result<u64> {
    let payload = frame::payload(bytes, offset, FrameKind::End).map_err(|_| {
        Error::truncated("the end frame is missing or damaged; `vfar recover` saves what is intact")
    })?;
    read_end_payload(payload)
}
