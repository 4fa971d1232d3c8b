//! Frames: everything after the header is one.

use std::io::{self, Write};

use crate::error::{Error, Result};

/// Starts every frame, so that the next one can be found after damage.
pub const SYNC: [u8; 4] = *b"\xf5VF\xfa";
pub const HEADER_LEN: usize = 17;
/// The longest payload.
pub const MAX_PAYLOAD: usize = 144 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    Block = 1,
    Shard = 2,
    Journal = 3,
    Keys = 4,
    BlockPage = 5,
    EntryPage = 6,
    Root = 7,
    End = 8,
    /// The root of format 2.
    Tier = 9,
    HashPage = 10,
    /// Every kind from this one up may be ignored.
    Skippable = 128,
    /// A part of a page of the search index.
    Filter = 129,
}

/// A frame's header, whose checksum has been checked.
#[derive(Clone, Copy, Debug)]
pub struct FrameHeader {
    kind: u8,
    /// The payload's length.
    pub len: usize,
    crc: u32,
}

/// Where a frame, or a run of frames, lies in the archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub offset: u64,
    /// Headers included.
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

/// Binds a header to its place.
pub fn header_crc(fields: &[u8], offset: u64) -> u32 {
    let mut bytes = [0; 21];
    bytes[..8].copy_from_slice(&offset.to_le_bytes());
    bytes[8..].copy_from_slice(&fields[..13]);
    crc32fast::hash(&bytes)
}

impl FrameHeader {
    /// Reads the header that `bytes` start with, which stands at `offset`.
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

    /// Checks the payload of the frame at `offset`.
    pub fn check(&self, payload: &[u8], offset: u64) -> Result<()> {
        if payload.len() != self.len || crc32fast::hash(payload) != self.crc {
            return Err(Error::damaged(format_args!("the frame at byte {offset} fails its checksum")));
        }
        Ok(())
    }
}

/// The kind that a frame claims to be, before it is checked.
pub fn is_kind(bytes: &[u8], kind: FrameKind) -> bool {
    bytes.starts_with(&SYNC) && bytes.get(4) == Some(&(kind as u8))
}

/// The checked payload of the frame of this kind that fills `bytes` and stands at `offset`.
pub fn payload(bytes: &[u8], offset: u64, kind: FrameKind) -> Result<&[u8]> {
    let header = FrameHeader::read(bytes, offset)?;
    if header.kind != kind as u8 || HEADER_LEN + header.len != bytes.len() {
        return Err(Error::damaged(format_args!(
            "the frame at byte {offset} is not the one that the index names"
        )));
    }
    header.check(&bytes[HEADER_LEN..], offset)?;
    Ok(&bytes[HEADER_LEN..])
}

/// Writes frames one after another.
pub struct FrameWriter<W> {
    pub out: W,
    /// Where the next frame will stand in the archive.
    pub offset: u64,
    /// Has taken all that the next end frame's digest covers so far.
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
