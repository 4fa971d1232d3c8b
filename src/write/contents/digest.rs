//! Computes the hash of a file's contents, as `spec/format.md` defines it.

use super::content::{Content, FilePiece, PIECE_LEN, pieces, read_pieces};
use crate::error::Result;
use crate::format::hashes::{self, Fingerprint, MIN_WITH_START, START_LEN};

/// For a run of zero pieces of at least this length, only its position and length are hashed. A hole of any
/// size is therefore quick to hash.
const LONG_RUN: u64 = 16 << 20;
/// The BLAKE3 key for files with such runs, so that their hashes cannot collide with plain ones.
const RUNS_KEY: &[u8; 32] = b"vfar: a file with runs of zeros.";
static ZEROS: [u8; PIECE_LEN] = [0; PIECE_LEN];

/// A file's length, the first 192 bits of its hash, and its start key.
#[derive(Clone, Copy)]
pub struct Digest {
    pub len: u64,
    pub hash: [u8; 24],
    start: u32,
}

impl Digest {
    /// Returns the part of the digest that the index stores.
    pub fn fingerprint(&self) -> Fingerprint {
        let hash = *self.hash.first_chunk().expect("the index stores a shorter hash");
        Fingerprint { hash, start: if self.len >= MIN_WITH_START { self.start } else { 0 } }
    }
}

/// Hashes a file piece by piece. Without long runs of zeros, the result is plain BLAKE3.
#[derive(Default)]
pub struct Digester {
    data: blake3::Hasher,
    /// Hashes the positions and lengths of the long runs of zeros, once there is one.
    runs: Option<Box<blake3::Hasher>>,
    /// The length of the current run of zeros, which has not been hashed yet.
    zeros: u64,
    len: u64,
    start: u32,
}

impl Digester {
    /// Creates a digester that has already hashed `bytes`, the start of a file.
    pub fn of_bytes(bytes: &[u8]) -> Digester {
        let mut digester = Digester::default();
        for piece in pieces(bytes) {
            digester.update(piece);
        }
        digester
    }

    pub fn update(&mut self, piece: FilePiece) {
        if self.len == 0 && piece.len() >= MIN_WITH_START {
            self.start = hashes::start_key(if let FilePiece::Data(bytes) = piece {
                bytes
            } else {
                &ZEROS[..START_LEN]
            });
        }
        self.len += piece.len();
        match piece {
            FilePiece::Zeros(len) => self.zeros += len,
            FilePiece::Data(bytes) => {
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
            for _ in 0..zeros / PIECE_LEN as u64 {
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

    /// Reads the rest of `content`, and returns its digest.
    pub fn of(content: &mut dyn Content) -> Result<Digest> {
        let mut digester = Digester::default();
        read_pieces(content, |piece| {
            digester.update(piece);
            Ok(())
        })?;
        Ok(digester.finish())
    }
}
