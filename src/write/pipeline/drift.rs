//! The drift test: tells whether new text differs so much from earlier text that it needs a new base.
//!
//! It compares the 8-byte strings of two samples and does not need the dictionary. So the input can be read
//! on while a base is still being trained, and several bases can be in training at once.

use crate::codec::encode::sampler::Sampler;
use crate::error::Result;
use crate::read::Archive;
use crate::read::range_reader::RangeReader;

/// The length of the strings that are compared, which is about that of a phrase.
const GRAM_LEN: usize = 8;
/// A sample is 512 pieces of 512 bytes. Every fourth piece is left out of the sketch, to test sketches on.
const PIECE_LEN: usize = 512;
const SAMPLE_LEN: usize = 512 * PIECE_LEN;
const TEST_PIECE_STRIDE: usize = 4;
/// A sketch has 2^22 bits, of which a sample sets at most 5%.
const HASH_BITS: u32 = 22;
/// Where a sketch holds nearly all strings, the few others hardly matter. So each hit also counts as 1/8 of a
/// miss, which limits the odds to 8.
const MAX_ODDS: f64 = 8.0;
/// An archive is represented by this much of the end of its text, which is usually within one layer.
const ARCHIVE_TAIL_LEN: u64 = 4 << 20;

/// A summary of a text: a bitmap of the hashes of its strings, and other strings of it to test bitmaps with.
pub struct Sketch {
    bits: Vec<u64>,
    test_hashes: Vec<u32>,
}

impl Sketch {
    /// The sketch of the text that consists of these parts.
    pub fn of<'a>(parts: impl Iterator<Item = &'a [u8]> + Clone) -> Sketch {
        let len = parts.clone().map(|part| part.len() as u64).sum();
        Sketch::of_sample(&Sampler::new(len, SAMPLE_LEN, PIECE_LEN).collect(parts))
    }

    /// The sketch of the last 4 MiB of an archive's text. Pieces that are damaged are left out.
    pub fn of_archive(archive: &Archive) -> Result<Sketch> {
        let len = archive.text_len().min(ARCHIVE_TAIL_LEN);
        let start = archive.text_len() - len;
        let mut reader = RangeReader::default();
        let mut sample = Vec::new();
        let mut buffer = [0; PIECE_LEN];
        for range in Sampler::new(len, SAMPLE_LEN, PIECE_LEN).ranges(0..len) {
            let piece = &mut buffer[..(range.end - range.start) as usize];
            match reader.read(archive, start + range.start, piece) {
                Ok(()) => sample.extend_from_slice(piece),
                Err(error) if error.is_bad_archive() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Sketch::of_sample(&sample))
    }

    fn of_sample(sample: &[u8]) -> Sketch {
        let mut sketch = Sketch { bits: vec![0; (1 << HASH_BITS) / 64], test_hashes: Vec::new() };
        for (piece, number) in sample.chunks(PIECE_LEN).zip(1..) {
            let hashes = piece.array_windows().map(hash);
            if number % TEST_PIECE_STRIDE == 0 {
                sketch.test_hashes.extend(hashes);
            } else {
                hashes.for_each(|hash| sketch.bits[hash as usize / 64] |= 1 << (hash % 64));
            }
        }
        sketch
    }

    /// How far this text has drifted from an `earlier` one: by what percentage the odds of finding one of its
    /// strings are better in its own sketch than in the earlier text's.
    pub fn drift_from(&self, earlier: &Sketch) -> usize {
        let odds = |sketch: &Sketch| {
            let is_hit = |&&hash: &&u32| sketch.bits[hash as usize / 64] >> (hash % 64) & 1 == 1;
            let hits = self.test_hashes.iter().filter(is_hit).count() as f64;
            let misses = self.test_hashes.len() as f64 - hits;
            (hits + 1.0) / (misses + hits / MAX_ODDS + 1.0)
        };
        (100.0 * (odds(self) / odds(earlier) - 1.0)) as usize
    }
}

fn hash(gram: &[u8; GRAM_LEN]) -> u32 {
    (u64::from_le_bytes(*gram).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - HASH_BITS)) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sketch of words from one `vocabulary`, in an order that the `seed` chooses.
    fn sketch(vocabulary: u64, seed: u64) -> Sketch {
        let mut rng = fastrand::Rng::with_seed(vocabulary);
        let words: Vec<String> = (0..500).map(|_| (0..12).map(|_| rng.lowercase()).collect()).collect();
        rng.seed(seed);
        let text: Vec<u8> = (0..40_000).flat_map(|_| words[rng.usize(..500)].bytes()).collect();
        Sketch::of(text.chunks(70_000))
    }

    #[test]
    fn different_words_count_as_drift_but_a_different_order_does_not() {
        let earlier = sketch(1, 1);
        assert!(sketch(1, 2).drift_from(&earlier) < 10);
        assert!(sketch(2, 2).drift_from(&earlier) > 200);
        assert_eq!(Sketch::of(std::iter::empty()).drift_from(&earlier), 0);
    }
}
