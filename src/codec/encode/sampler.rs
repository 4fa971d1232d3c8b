//! Picks evenly spaced pieces of a text. Every sample that packing takes goes through [`Sampler`].

use std::ops::Range;

/// The piece length for samples that rules are learned from. Short pieces from many places show what
/// blocks have in common, rather than what one block repeats.
pub const TRAINING_PIECE_LEN: usize = 1024;

/// Divides a text into pieces of equal length, and takes `taken` of every `of` pieces, evenly spaced and
/// starting with the first. It holds no text, so the text may be in memory, in files or in an archive.
#[derive(Clone, Copy)]
pub struct Sampler {
    piece_len: u64,
    taken: u64,
    of: u64,
}

impl Sampler {
    /// Takes `sample_len` bytes, rounded up to whole pieces, from a text of `text_len` bytes. A text that
    /// is no longer than that is taken whole.
    pub fn new(text_len: u64, sample_len: usize, piece_len: usize) -> Sampler {
        let of = text_len.div_ceil(piece_len as u64).max(1);
        let taken = (sample_len.div_ceil(piece_len) as u64).clamp(1, of);
        Sampler { piece_len: piece_len as u64, taken, of }
    }

    /// Takes one piece in every `stride`, from a text of any length.
    pub fn one_in(stride: usize, piece_len: usize) -> Sampler {
        Sampler { piece_len: piece_len as u64, taken: 1, of: stride.max(1) as u64 }
    }

    /// The distance between two pieces that are taken, counted in pieces and rounded down.
    pub fn stride(self) -> u64 {
        self.of / self.taken
    }

    /// The ranges that are taken from this part of the text, in ascending order. A piece that crosses an
    /// end of the part is cut off there.
    pub fn ranges(self, part: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let [piece_len, taken, of] = [self.piece_len, self.taken, self.of].map(u128::from);
        let [start, end] = [part.start, part.end].map(u128::from);
        let first = (start / piece_len * taken).div_ceil(of);
        (first..)
            .map(move |number| number * of / taken * piece_len)
            .take_while(move |&from| from.max(start) < end)
            .map(move |from| from.max(start) as u64..(from + piece_len).min(end) as u64)
    }

    /// The pieces that are taken from `text`.
    pub fn pieces<T>(self, text: &[T]) -> impl Iterator<Item = &[T]> {
        self.ranges(0..text.len() as u64).map(|range| &text[range.start as usize..range.end as usize])
    }

    /// The sample of the text that consists of these `parts`, as one string.
    pub fn collect<'a>(self, parts: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut ranges = Vec::new();
        let mut start = 0;
        for part in parts {
            let end = start + part.len() as u64;
            let within = |range: Range<u64>| (range.start - start) as usize..(range.end - start) as usize;
            ranges.extend(self.ranges(start..end).map(|range| &part[within(range)]));
            start = end;
        }
        ranges.concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_has_the_requested_length_however_the_text_is_divided() {
        let text: Vec<u8> = (0..100).collect();
        let sampler = Sampler::new(100, 12, 4);
        let expected = [0, 1, 2, 3, 32, 33, 34, 35, 64, 65, 66, 67];
        for part_len in [1, 3, 33, 100] {
            assert_eq!(sampler.collect(text.chunks(part_len)), expected);
        }
        assert_eq!(Sampler::new(100, 500, 7).collect([&text[..]]), text);
        assert!(Sampler::one_in(49, 1).pieces(&text).eq([[0], [49], [98]]));
        assert_eq!(sampler.ranges(2..2).count(), 0);
    }
}
