//! The bytes of one file being packed.

use std::io::{self, Read};

use crate::error::Result;

/// Files are read, and holes are found, in aligned pieces of this size.
pub const PIECE: usize = 1 << 16;

/// A reader that may know more about its bytes.
pub trait Content: Read {
    /// Passes over the whole pieces from here on that are known to be zeros, without reading
    /// them, and returns how many bytes that was. It is called only between pieces.
    fn skip_zeros(&mut self) -> io::Result<u64> {
        Ok(0)
    }

    /// The length, if the bytes can be read again from the start with [`Content::rewind`].
    fn rereadable_len(&self) -> Option<u64> {
        None
    }

    fn rewind(&mut self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// A reader that knows nothing more.
pub struct Plain<R>(pub R);

impl<R: Read> Read for Plain<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<R: Read> Content for Plain<R> {}

/// Reads until `buffer` is full or the bytes end, so that no result depends on how reads are split.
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

pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(64).all(|chunk| chunk.iter().fold(0, |any, byte| any | byte) == 0)
}

/// Some of a file. It is never empty.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Zeros(u64),
    Data(&'a [u8]),
}

impl Piece<'_> {
    pub fn len(self) -> u64 {
        match self {
            Piece::Zeros(len) => len,
            Piece::Data(bytes) => bytes.len() as u64,
        }
    }
}

/// The pieces of bytes that start where a piece does.
pub fn pieces(bytes: &[u8]) -> impl Iterator<Item = Piece<'_>> {
    let is_hole = |piece: &[u8]| piece.len() == PIECE && is_zeros(piece);
    bytes
        .chunks(PIECE)
        .map(move |piece| if is_hole(piece) { Piece::Zeros(PIECE as u64) } else { Piece::Data(piece) })
}

/// Gives all that is left of `content` to `each`.
pub fn read_pieces(content: &mut dyn Content, mut each: impl FnMut(Piece) -> Result<()>) -> Result<()> {
    let mut buffer = vec![0; PIECE];
    loop {
        let zeros = content.skip_zeros()?;
        if zeros > 0 {
            each(Piece::Zeros(zeros))?;
        }
        let len = fill(content, &mut buffer)?;
        pieces(&buffer[..len]).try_for_each(&mut each)?;
        if len < PIECE {
            return Ok(());
        }
    }
}
