//! The hash of a file's contents.

use super::content::{Content, PIECE, Piece, pieces, read_pieces};
use crate::error::Result;
use crate::format::hashes::{self, Fingerprint, MIN_WITH_START, START_LEN};

/// A run of whole pieces of zeros that is this long counts by its length, so a hole of any size is quick.
const LONG_RUN: u64 = 16 << 20;
/// Keeps the hash of such a file apart from that of any other.
const RUNS_KEY: &[u8; 32] = b"vfar: a file with runs of zeros.";
static ZEROS: [u8; PIECE] = [0; PIECE];

/// A file's length, 192 bits of its hash, and the key of its start.
#[derive(Clone, Copy)]
pub struct Digest {
    pub len: u64,
    pub hash: [u8; 24],
    start: u32,
}

impl Digest {
    pub fn fingerprint(&self) -> Fingerprint {
        let hash = *self.hash.first_chunk().expect("the index keeps less");
        Fingerprint { hash, start: if self.len >= MIN_WITH_START { self.start } else { 0 } }
    }
}

/// Hashes a file piece by piece. Without long runs of zeros, the result is plain BLAKE3.
#[derive(Default)]
pub struct Digester {
    data: blake3::Hasher,
    runs: Option<Box<blake3::Hasher>>,
    zeros: u64,
    len: u64,
    start: u32,
}

impl Digester {
    /// One that has taken the start of a file.
    pub fn of_bytes(bytes: &[u8]) -> Digester {
        let mut digester = Digester::default();
        for piece in pieces(bytes) {
            digester.update(piece);
        }
        digester
    }

    pub fn update(&mut self, piece: Piece) {
        if self.len == 0 && piece.len() >= MIN_WITH_START {
            self.start =
                hashes::start_key(if let Piece::Data(bytes) = piece { bytes } else { &ZEROS[..START_LEN] });
        }
        self.len += piece.len();
        match piece {
            Piece::Zeros(len) => self.zeros += len,
            Piece::Data(bytes) => {
                self.end_run();
                self.data.update(bytes);
            }
        }
    }

    fn end_run(&mut self) {
        let zeros = std::mem::take(&mut self.zeros);
        if zeros >= LONG_RUN {
            let runs = self.runs.get_or_insert_with(|| blake3::Hasher::new_keyed(RUNS_KEY).into());
            runs.update(&self.data.count().to_le_bytes()).update(&zeros.to_le_bytes());
        } else {
            for _ in 0..zeros / PIECE as u64 {
                self.data.update(&ZEROS);
            }
        }
    }

    pub fn finish(mut self) -> Digest {
        self.end_run();
        let data = self.data.finalize();
        let hash = self.runs.map_or(data, |mut runs| runs.update(data.as_bytes()).finalize());
        Digest { len: self.len, hash: *hash.as_bytes().first_chunk().expect("32 bytes"), start: self.start }
    }

    /// The digest of all that is left in `content`.
    pub fn of(content: &mut dyn Content) -> Result<Digest> {
        let mut digester = Digester::default();
        read_pieces(content, |piece| {
            digester.update(piece);
            Ok(())
        })?;
        Ok(digester.finish())
    }
}
