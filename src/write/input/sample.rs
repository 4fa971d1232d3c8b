//! Reads a training sample from all over the input files, before they are packed.
//!
//! `vfar train` and the papers' options need this, because they make one dictionary for the whole input.

use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use super::walk::{Found, Tree};
use crate::codec::encode::classify::{Content, classify};
use crate::codec::encode::coder::Draft;
use crate::codec::encode::sampler::{self, TRAINING_PIECE_LEN};
use crate::write::config::settings::Settings;
use crate::write::contents::content::{fill, is_zeros};
use crate::write::pipeline::back_references::RepeatFinder;

/// Input that is taken whole is read in pieces of this length, so that its repeats can be found.
const WHOLE_PIECE_LEN: usize = 128 << 10;
/// A compressed file up to this long is sampled over its whole length.
const SHORT_FILE_LEN: u64 = 64 << 10;
/// A compressed file is assumed to hold this many times its size in text.
const EXPANSION: u64 = 4;
/// From a long compressed file, at most this many times its share of the sample is decompressed.
const REACH: u64 = 4;

/// The length of a file's text, which is a guess if it is to be decompressed.
pub fn text_len(found: &Found, decompress: bool) -> u64 {
    let factor = if decompress && found.compression.is_some() { EXPANSION } else { 1 };
    found.len().saturating_mul(factor)
}

/// Collects evenly spaced pieces of files. It leaves out pieces that are incompressible, and repeats that the
/// archive will store as back-references. Read errors are ignored here, and are reported when the file is
/// packed.
pub struct InputSample {
    sample: Vec<u8>,
    total: u64,
    /// The total length of the files seen so far.
    start: u64,
    positions: sampler::Sampler,
    finder: RepeatFinder,
}

impl InputSample {
    /// A sampler for files with a total length of `total` bytes.
    pub fn new(total: u64, settings: &Settings) -> InputSample {
        let sample_len = settings.recipe.training.sample_len;
        let piece_len = if total <= sample_len as u64 { WHOLE_PIECE_LEN } else { TRAINING_PIECE_LEN };
        let positions = sampler::Sampler::new(total, sample_len, piece_len);
        let finder = RepeatFinder::new(settings.chunks.min(sample_len / 256), settings.min_reference_share);
        InputSample { sample: Vec::with_capacity(sample_len), total, start: 0, positions, finder }
    }

    pub fn finish(self) -> Vec<u8> {
        self.sample
    }

    /// Samples the next file, which has `len` bytes. `read_at` is called with ascending offsets.
    pub fn file(&mut self, len: u64, mut read_at: impl FnMut(&mut [u8], u64) -> io::Result<usize>) {
        let start = self.start;
        let end = self.start.saturating_add(len).min(self.total);
        self.start = end;
        for range in self.positions.ranges(start..end) {
            let mut text = vec![0; (range.end - range.start) as usize];
            let Ok(len @ 1..) = read_at(&mut text, range.start - start) else { break };
            text.truncate(len);
            if !is_zeros(&text) && classify(&text) != Content::Incompressible {
                let mut draft = Draft { start: 0, text, back_references: Vec::new() };
                self.finder.find_back_references([&mut draft].into_iter(), 1);
                self.sample.extend_from_slice(&draft.literal_text());
            }
        }
    }

    /// Samples every file of a tree. If a `window` limit for decoders is given, compressed files are
    /// decompressed.
    pub fn tree(&mut self, tree: &Tree, window: Option<u64>) {
        for found in tree.walk().flatten().filter(|found| found.meta.is_file()) {
            let len = text_len(&found, window.is_some());
            let Some((format, window)) = found.compression.zip(window) else {
                let mut file = None;
                self.file(len, |piece, at| match &mut file {
                    Some(file) => FileExt::read_at(file, piece, at),
                    None => file.insert(found.open()?).read_at(piece, at),
                });
                continue;
            };
            // A compressed file cannot seek, so the pieces of a long one are moved closer to its start.
            let squeeze = if len > SHORT_FILE_LEN { self.positions.stride().div_ceil(REACH) } else { 1 };
            let mut decoder = None;
            let mut passed = 0;
            self.file(len, |piece, at| {
                let decoder = match &mut decoder {
                    Some(decoder) => decoder,
                    none => none.insert(format.decoder(found.open()?, window)?),
                };
                passed +=
                    io::copy(&mut decoder.take((at / squeeze).saturating_sub(passed)), &mut io::sink())?;
                fill(decoder, piece).inspect(|&len| passed += len as u64)
            });
        }
    }
}
