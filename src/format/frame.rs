//! Frames, the checksummed records that make up everything after the archive header.

use std::io::{self, Write};

use crate::error::{Error, Result};

/// The first four bytes of every frame. A reader searches for them to resynchronize after damage.
pub const SYNC: [u8; 4] = *b"\xf5VF\xfa";
/// The length of a frame header.
pub const HEADER_LEN: usize = 17;
/// The maximum length of a frame's payload.
pub const MAX_PAYLOAD: usize = 144 << 20;

/// The type of a frame, as stored in its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    Block = 1,
    Shard = 2,
    Journal = 3,
    Keys = 4,
    BlockPage = 5,
    EntryPage = 6,
    /// The index root of format version 1.
    Root = 7,
    End = 8,
    /// The root of one index tier, in format version 2.
    Tier = 9,
    HashPage = 10,
    /// Padding. A reader may also ignore every higher kind.
    Skippable = 128,
    /// One frame of a page of the search index.
    Filter = 129,
}

/// A frame header whose CRC has been verified. The payload has not been checked yet.
#[derive(Clone, Copy, Debug)]
pub struct FrameHeader {
    kind: u8,
    /// The payload's length.
    pub len: usize,
    crc: u32,
}

/// The byte range of a frame, or of a run of consecutive frames, in the archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub offset: u64,
    /// The length in bytes, including frame headers.
    pub len: u32,
}

impl Place {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }
}

pub fn le32(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(*bytes.first_chunk().expect("the caller checked the length"))
}

pub fn le64(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().expect("the caller checked the length"))
}

/// Computes a frame header's CRC. It includes the frame's offset, so a frame is valid only where it was
/// written.
pub fn header_crc(fields: &[u8], offset: u64) -> u32 {
    let mut bytes = [0; 21];
    bytes[..8].copy_from_slice(&offset.to_le_bytes());
    bytes[8..].copy_from_slice(&fields[..13]);
    crc32fast::hash(&bytes)
}

impl FrameHeader {
    /// Parses and validates the frame header at the start of `bytes`, which were read from `offset`.
    pub fn read(bytes: &[u8], offset: u64) -> Result<FrameHeader> {
        if bytes.len() < HEADER_LEN || bytes[..4] != SYNC || header_crc(bytes, offset) != le32(&bytes[13..]) {
            return Err(Error::damaged(format_args!("the frame header at byte {offset} fails its checksum")));
        }
        match le32(&bytes[5..]) as usize {
            len @ ..=MAX_PAYLOAD => Ok(FrameHeader { kind: bytes[4], len, crc: le32(&bytes[9..]) }),
            len => Err(Error::damaged(format_args!(
                "the frame at byte {offset} is {len} bytes, above the limit"
            ))),
        }
    }

    pub fn kind(&self) -> Result<FrameKind> {
        use FrameKind::*;
        [Block, Shard, Journal, Keys, BlockPage, EntryPage, Root, End, Tier, HashPage, Filter]
            .into_iter()
            .find(|&kind| kind as u8 == self.kind)
            .or((self.kind >= Skippable as u8).then_some(Skippable))
            .ok_or_else(|| Error::unsupported(format_args!("frame kind {}", self.kind)))
    }

    /// Verifies the length and the CRC of this frame's payload. `offset` is only for the error message.
    pub fn check(&self, payload: &[u8], offset: u64) -> Result<()> {
        if payload.len() != self.len || crc32fast::hash(payload) != self.crc {
            return Err(Error::damaged(format_args!("the frame at byte {offset} fails its checksum")));
        }
        Ok(())
    }
}

/// Returns whether `bytes` appear to start with a frame of this kind. No CRC is verified.
pub fn is_kind(bytes: &[u8], kind: FrameKind) -> bool {
    bytes.starts_with(&SYNC) && bytes.get(4) == Some(&(kind as u8))
}

/// Verifies that `bytes`, read from `offset`, are exactly one intact frame of this kind, and returns its
/// payload.
pub fn payload(bytes: &[u8], offset: u64, kind: FrameKind) -> Result<&[u8]> {
    let header = FrameHeader::read(bytes, offset)?;
    if header.kind != kind as u8 || HEADER_LEN + header.len != bytes.len() {
        return Err(Error::damaged(format_args!(
            "the frame at byte {offset} does not have the kind and length that the index gives"
        )));
    }
    header.check(&bytes[HEADER_LEN..], offset)?;
    Ok(&bytes[HEADER_LEN..])
}

/// Writes consecutive frames, and tracks their offsets and their digest.
pub struct FrameWriter<W> {
    pub out: W,
    /// The archive offset of the next frame.
    pub offset: u64,
    /// The running hash from which the next end frame gets its digest.
    pub hasher: blake3::Hasher,
}

impl<W: Write> FrameWriter<W> {
    pub fn new(out: W, offset: u64) -> FrameWriter<W> {
        FrameWriter { out, offset, hasher: blake3::Hasher::new() }
    }

    pub fn write(&mut self, kind: FrameKind, payload: &[u8]) -> io::Result<Place> {
        if payload.len() > MAX_PAYLOAD {
            return Err(io::Error::other("a frame would exceed the format's limit"));
        }
        let mut header = [0; HEADER_LEN];
        header[..4].copy_from_slice(&SYNC);
        header[4] = kind as u8;
        header[5..9].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[9..13].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let crc = header_crc(&header, self.offset);
        header[13..].copy_from_slice(&crc.to_le_bytes());
        self.out.write_all(&header)?;
        self.out.write_all(payload)?;
        self.hasher.update(&header).update(payload);
        let place = Place { offset: self.offset, len: (HEADER_LEN + payload.len()) as u32 };
        self.offset = place.end();
        Ok(place)
    }
}
