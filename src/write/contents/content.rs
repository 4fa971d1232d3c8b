//! Reads the contents of a file that is being packed, in pieces of 64 KiB, and detects its holes.

use std::io::{self, Read};

use crate::error::Result;

/// Files are read in aligned pieces of this size. A whole piece of zeros is stored as a hole.
pub const PIECE_LEN: usize = 1 << 16;

/// A reader of a file's contents that may also be able to skip holes and to rewind.
pub trait Content: Read {
    /// Skips the whole pieces at the current position that are known to be zeros, without reading them, and
    /// returns their length in bytes. It is called only at the boundary of a piece.
    fn skip_zeros(&mut self) -> io::Result<u64> {
        Ok(0)
    }

    /// Returns the file's length, if [`Content::rewind`] is supported.
    fn rereadable_len(&self) -> Option<u64> {
        None
    }

    /// Goes back to the start of the file.
    fn rewind(&mut self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Adapts any reader to [`Content`]. It can neither skip holes nor rewind.
pub struct PlainReader<R>(pub R);

impl<R: Read> Read for PlainReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<R: Read> Content for PlainReader<R> {}

/// Reads until `buffer` is full or the input ends, so that the archive does not depend on short reads.
/// Returns the number of bytes read.
pub fn fill(reader: &mut (impl Read + ?Sized), buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(len) => filled += len,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Returns whether all the bytes are zero. It tests 64 at a time, so that the loop is vectorised.
pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(64).all(|chunk| chunk.iter().fold(0, |any, byte| any | byte) == 0)
}

/// A non-empty part of a file's contents: a hole of some length, or up to 64 KiB of data.
#[derive(Clone, Copy)]
pub enum FilePiece<'a> {
    Zeros(u64),
    Data(&'a [u8]),
}

impl FilePiece<'_> {
    pub fn len(self) -> u64 {
        match self {
            FilePiece::Zeros(len) => len,
            FilePiece::Data(bytes) => bytes.len() as u64,
        }
    }
}

/// Splits `bytes` into pieces. They must start at a multiple of 64 KiB in their file.
pub fn pieces(bytes: &[u8]) -> impl Iterator<Item = FilePiece<'_>> {
    let is_hole = |piece: &[u8]| piece.len() == PIECE_LEN && is_zeros(piece);
    bytes.chunks(PIECE_LEN).map(move |piece| {
        if is_hole(piece) { FilePiece::Zeros(PIECE_LEN as u64) } else { FilePiece::Data(piece) }
    })
}

/// Reads the rest of `content`, and calls `each` with every piece.
pub fn read_pieces(content: &mut dyn Content, mut each: impl FnMut(FilePiece) -> Result<()>) -> Result<()> {
    let mut buffer = vec![0; PIECE_LEN];
    loop {
        let zeros = content.skip_zeros()?;
        if zeros > 0 {
            each(FilePiece::Zeros(zeros))?;
        }
        let len = fill(content, &mut buffer)?;
        pieces(&buffer[..len]).try_for_each(&mut each)?;
        if len < PIECE_LEN {
            return Ok(());
        }
    }
}
