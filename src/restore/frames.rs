//! Reads an archive's frames in order, and finds the next one after damage.

use std::io::{self, Read};

use super::report::tolerate;
use crate::error::{Error, ErrorKind, Result};
use crate::format::frame::{self, FrameHeader, FrameKind, Place};
use crate::format::header;

const CHUNK: usize = 1 << 20;

pub enum Step {
    /// A frame whose checksums hold; [`Frames::bytes`] has it.
    Frame(FrameKind, Place),
    /// Damage, with the kind of frame that it took if that is known.
    Gap(Error, Option<FrameKind>),
    /// The input ends. What is left of it, if anything, is the start of a frame.
    End,
}

pub struct Frames<R> {
    input: R,
    buffer: Vec<u8>,
    /// `buffer[at..filled]` has been read and not yet passed.
    at: usize,
    filled: usize,
    ended: bool,
    /// Where `buffer[at]` stands in the archive.
    pub offset: u64,
    /// Where the archive ends, if its header says so.
    pub committed: Option<u64>,
}

impl<R: Read> Frames<R> {
    /// `input` starts at `offset` of the archive.
    pub fn new(input: R, offset: u64) -> Frames<R> {
        Frames { input, buffer: vec![0; CHUNK], at: 0, filled: 0, ended: false, offset, committed: None }
    }

    /// The bytes ahead: at least `wanted`, unless the archive ends first.
    fn ahead(&mut self, wanted: usize) -> io::Result<&[u8]> {
        let room = self.committed.map_or(u64::MAX, |end| end.saturating_sub(self.offset));
        let room = usize::try_from(room).unwrap_or(usize::MAX);
        while self.filled - self.at < wanted.min(room) && !self.ended {
            if self.filled == self.buffer.len() {
                self.buffer.copy_within(self.at.., 0);
                (self.at, self.filled) = (0, self.filled - self.at);
                // It grows only as bytes arrive, since a length may lie.
                self.buffer.resize(self.buffer.len().max(self.filled + CHUNK / 2), 0);
            }
            match self.input.read(&mut self.buffer[self.filled..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => {
                    let len = read?;
                    (self.filled, self.ended) = (self.filled + len, len == 0);
                }
            }
        }
        Ok(&self.buffer[self.at..][..room.min(self.filled - self.at)])
    }

    fn pass(&mut self, len: usize) {
        self.at += len;
        self.offset += len as u64;
    }

    /// Reads the header, and returns the damage if there is some. A file that does not start as an
    /// archive is one all the same if a frame starts within `reach`.
    pub fn header(&mut self, reach: u64) -> Result<Option<Step>> {
        let bytes = self.ahead(header::HEADER_LEN)?;
        let error = match tolerate(header::read_header(bytes))? {
            Err(error) if bytes.len() < header::HEADER_LEN => return Err(error),
            Err(error) => error,
            Ok(committed) => {
                self.pass(header::HEADER_LEN);
                self.committed = (committed > 0).then_some(committed);
                return Ok(None);
            }
        };
        self.pass(header::HEADER_LEN);
        let foreign = error.kind() == ErrorKind::NotAnArchive;
        if !self.find_frame(if foreign { reach } else { u64::MAX })? && foreign {
            return Err(error);
        }
        Ok(Some(if self.offset == header::HEADER_LEN as u64 {
            Step::Gap(Error::damaged("the header fails its checksum"), Some(FrameKind::Skippable))
        } else {
            Step::Gap(self.unreadable(0), None)
        }))
    }

    /// Goes to the next frame header that holds, or else to the end or past `reach`.
    fn find_frame(&mut self, reach: u64) -> io::Result<bool> {
        while self.offset <= reach {
            let offset = self.offset;
            let bytes = self.ahead(frame::HEADER_LEN)?;
            let len = bytes.len();
            let Some(last) = len.checked_sub(frame::HEADER_LEN) else {
                self.pass(len);
                break;
            };
            let mut starts = memchr::memmem::find_iter(bytes, &frame::SYNC);
            let found = starts.find(|&at| FrameHeader::read(&bytes[at..], offset + at as u64).is_ok());
            self.pass(found.unwrap_or(last + 1));
            if found.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn unreadable(&self, from: u64) -> Error {
        Error::damaged(format_args!("bytes {from}-{} of the archive fail their checksums", self.offset - 1))
    }

    pub fn next(&mut self) -> Result<Step> {
        let offset = self.offset;
        let bytes = self.ahead(frame::HEADER_LEN)?;
        if bytes.len() < frame::HEADER_LEN {
            return Ok(Step::End);
        }
        let Ok(header) = FrameHeader::read(bytes, offset) else {
            self.find_frame(u64::MAX)?;
            return Ok(Step::Gap(self.unreadable(offset), None));
        };
        let (kind, len) = (header.kind()?, frame::HEADER_LEN + header.len);
        let Some(bytes) = self.ahead(len)?.get(..len) else { return Ok(Step::End) };
        let checked = header.check(&bytes[frame::HEADER_LEN..], offset);
        self.pass(len);
        Ok(match checked {
            Ok(()) => Step::Frame(kind, Place { offset, len: len as u32 }),
            Err(_) => Step::Gap(self.unreadable(offset), Some(kind)),
        })
    }

    /// The frame that [`Frames::next`] has just returned, with its header.
    pub fn bytes(&self, place: Place) -> &[u8] {
        &self.buffer[self.at - place.len as usize..self.at]
    }

    /// The bytes taken from the input so far.
    pub fn taken(&self) -> u64 {
        self.offset + (self.filled - self.at) as u64
    }

    /// Reads to the input's end, so that its writer is not cut off, and returns its length.
    pub fn drain(&mut self) -> io::Result<u64> {
        Ok(self.taken() + if self.ended { 0 } else { io::copy(&mut self.input, &mut io::sink())? })
    }
}
