//! Walks an archive's frames in order, and finds the next one after damage.

use std::io::{self, Read};
use std::ops::Range;

use crate::error::{Error, ErrorKind, Result, tolerate};
use crate::format::frame::{self, FrameHeader, FrameKind, Place};
use crate::format::header::{self, Header};
use crate::format::shards::{self, Assembler, Shard};
use crate::source::bytes::{ReadAhead, Source};

/// How much is read from the input at a time.
const CHUNK: usize = 1 << 20;

pub enum ScanEvent {
    /// A frame with valid checksums. [`Frames::bytes`] returns it.
    Frame(FrameKind, Place),
    /// Damaged bytes, and the kind of the frame that was lost if that is known.
    Gap(Error, Option<FrameKind>),
    /// The input ends. What is left of it, if anything, is the start of a frame.
    End,
}

pub struct Frames<R> {
    input: R,
    /// Tells the input that the bytes at a place failed a checksum. Returns true if it will supply them
    /// again.
    reject: fn(&mut R, Place) -> bool,
    buffer: Vec<u8>,
    /// `buffer[at..filled]` has been read from the input and not yet consumed.
    at: usize,
    filled: usize,
    ended: bool,
    /// Where `buffer[at]` stands in the archive.
    pub offset: u64,
    /// Where the archive ends, if its header says so.
    pub committed: Option<u64>,
    /// The version of the format, if the header is intact.
    pub version: Option<u32>,
}

/// A range of a source, read in order.
pub struct SourceRange<'a> {
    source: &'a dyn Source,
    rest: Range<u64>,
    /// One rewind is enough, because the disk cache is not read after the first failed checksum.
    has_rewound: bool,
    read_ahead: ReadAhead,
}

impl Read for SourceRange<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.rest.end.saturating_sub(self.rest.start).min(buffer.len() as u64) as usize;
        if (len as u64) < self.rest.end.saturating_sub(self.rest.start) {
            self.read_ahead.advance(self.source, self.rest.clone());
        }
        if len > 0 {
            self.source.read_at(&mut buffer[..len], self.rest.start)?;
        }
        self.rest.start += len as u64;
        Ok(len)
    }
}

impl SourceRange<'_> {
    /// Purges `place` from the source's caches, and rewinds to it if a second read may succeed.
    fn reject(&mut self, place: Place) -> bool {
        let is_retried = self.source.distrust(place) && !std::mem::replace(&mut self.has_rewound, true);
        if is_retried {
            self.rest.start = place.offset;
        }
        is_retried
    }
}

impl<'a> Frames<SourceRange<'a>> {
    /// The frames in a range of an archive.
    pub fn within(source: &'a dyn Source, range: Range<u64>) -> Self {
        // With one spare byte, the end of the input is seen before the buffer would be grown.
        let room = range.end.saturating_sub(range.start).min(CHUNK as u64) as usize + 1;
        let input =
            SourceRange { source, rest: range.clone(), has_rewound: false, read_ahead: ReadAhead::default() };
        Frames { reject: SourceRange::reject, ..Frames::with_buffer(input, range.start, vec![0; room]) }
    }
}

impl<R: Read> Frames<R> {
    /// The frames of a whole archive, which start with [`Frames::header`].
    pub fn new(input: R) -> Frames<R> {
        Frames::with_buffer(input, 0, vec![0; CHUNK])
    }

    fn with_buffer(input: R, offset: u64, buffer: Vec<u8>) -> Frames<R> {
        Frames {
            input,
            reject: |_, _| false,
            buffer,
            at: 0,
            filled: 0,
            ended: false,
            offset,
            committed: None,
            version: None,
        }
    }

    /// The bytes ahead: at least `wanted`, unless the archive ends first.
    fn ahead(&mut self, wanted: usize) -> io::Result<&[u8]> {
        let room = self.committed.map_or(u64::MAX, |end| end.saturating_sub(self.offset));
        let room = usize::try_from(room).unwrap_or(usize::MAX);
        while self.filled - self.at < wanted.min(room) && !self.ended {
            if self.filled == self.buffer.len() {
                self.buffer.copy_within(self.at.., 0);
                (self.at, self.filled) = (0, self.filled - self.at);
                // The buffer grows only as bytes arrive, because a frame's stated length may be false.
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

    /// Reports that the next `len` bytes failed a checksum. Returns true if they are about to be read again.
    fn retry(&mut self, len: usize) -> bool {
        let is_rewound = (self.reject)(&mut self.input, Place { offset: self.offset, len: len as u32 });
        if is_rewound {
            self.filled = self.at;
            self.ended = false;
        }
        is_rewound
    }

    fn pass(&mut self, len: usize) {
        self.at += len;
        self.offset += len as u64;
    }

    /// Reads the archive's header, and returns a gap if it is damaged. A file with the wrong magic number
    /// still counts as an archive if a valid frame starts within its first `reach` bytes.
    pub fn header(&mut self, reach: u64) -> Result<Option<ScanEvent>> {
        let bytes = self.ahead(header::HEADER_LEN)?;
        let error = match tolerate(header::read_header(bytes))? {
            Err(error) if bytes.len() < header::HEADER_LEN => return Err(error),
            Err(error) => error,
            Ok(Header { version, committed }) => {
                self.version = Some(version);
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
            ScanEvent::Gap(Error::damaged("the header fails its checksum"), Some(FrameKind::Skippable))
        } else {
            ScanEvent::Gap(self.unreadable(0), None)
        }))
    }

    /// Advances to the next valid frame header. Returns false at the end of the input, or beyond `reach`.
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

    pub fn next(&mut self) -> Result<ScanEvent> {
        let offset = self.offset;
        let bytes = self.ahead(frame::HEADER_LEN)?;
        if bytes.len() < frame::HEADER_LEN {
            return Ok(ScanEvent::End);
        }
        let Ok(header) = FrameHeader::read(bytes, offset) else {
            if self.retry(frame::HEADER_LEN) {
                return self.next();
            }
            self.find_frame(u64::MAX)?;
            return Ok(ScanEvent::Gap(self.unreadable(offset), None));
        };
        let (kind, len) = (header.kind()?, frame::HEADER_LEN + header.len);
        let Some(bytes) = self.ahead(len)?.get(..len) else { return Ok(ScanEvent::End) };
        let checked = header.check(&bytes[frame::HEADER_LEN..], offset);
        if checked.is_err() && self.retry(len) {
            return self.next();
        }
        self.pass(len);
        Ok(match checked {
            Ok(()) => ScanEvent::Frame(kind, Place { offset, len: len as u32 }),
            Err(_) => ScanEvent::Gap(self.unreadable(offset), Some(kind)),
        })
    }

    /// The frame that [`Frames::next`] has just returned, with its header.
    pub fn bytes(&self, place: Place) -> &[u8] {
        &self.buffer[self.at - place.len as usize..self.at]
    }

    pub fn payload(&self, place: Place) -> &[u8] {
        &self.bytes(place)[frame::HEADER_LEN..]
    }

    /// The bytes taken from the input so far.
    pub fn taken(&self) -> u64 {
        self.offset + (self.filled - self.at) as u64
    }

    /// Reads to the input's end, so that the writer of a pipe gets no error, and returns its length.
    pub fn drain(&mut self) -> io::Result<u64> {
        Ok(self.taken() + if self.ended { 0 } else { io::copy(&mut self.input, &mut io::sink())? })
    }
}

/// Reads stored dictionary `number` from its run of shards. Each damaged range goes to `on_gap`.
pub fn read_dictionary(
    source: &dyn Source,
    run: Place,
    number: u32,
    mut on_gap: impl FnMut(Error),
) -> Result<Vec<u8>> {
    // Read at once, as that is a single request to a server.
    let read = || source.read_place(run).map(|bytes| shards::join_intact(bytes, run.offset, number));
    let mut joined = read()?;
    if joined.is_err() && source.distrust(run) {
        joined = read()?;
    }
    let bytes = match joined {
        Ok(stored) => return Ok(stored),
        Err(bytes) => bytes,
    };
    let frames = Frames::with_buffer(io::empty(), run.offset, bytes);
    let (mut frames, mut assembler) = (Frames { filled: run.len as usize, ended: true, ..frames }, None);
    loop {
        match frames.next()? {
            ScanEvent::Frame(FrameKind::Shard, place) => {
                let shard = Shard::read(frames.payload(place))?;
                assembler.get_or_insert_with(|| Assembler::new(&shard)).add(&shard)?;
            }
            ScanEvent::Frame(..) => {}
            ScanEvent::Gap(error, _) => on_gap(error),
            ScanEvent::End => break,
        }
    }
    let assembler = assembler.filter(|assembler| assembler.number == number);
    assembler.ok_or_else(|| Error::damaged("none of a dictionary's shards is intact"))?.finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::MAX_DAMAGE_LEN;
    use crate::format::frame::FrameWriter;
    use crate::source::bytes::Seeker;

    #[test]
    fn any_one_run_of_damage_to_a_dictionary_is_repaired() {
        let mut rng = fastrand::Rng::with_seed(6);
        for len in [1, 511, 513, 9000, 70_000] {
            let stored: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let mut frames = FrameWriter::new(Vec::new(), 0);
            for payload in shards::split(3, &stored) {
                frames.write(FrameKind::Shard, &payload).unwrap();
            }
            for at in (0..frames.out.len()).step_by(97) {
                let mut run = frames.out.clone();
                run[at..].iter_mut().take(MAX_DAMAGE_LEN).for_each(|byte| *byte ^= 0x55);
                let place = Place { offset: 0, len: run.len() as u32 };
                let source = Seeker(io::Cursor::new(run).into());
                assert_eq!(read_dictionary(&source, place, 3, drop).unwrap(), stored);
            }
        }
    }
}
