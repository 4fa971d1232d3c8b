//! Tells whether text has drifted from a dictionary's sample, before that dictionary has been trained.

use crate::codec::encode::coder::Draft;

/// The strings that are compared are this long, which is about a phrase.
const GRAM: usize = 8;
/// A sketch is taken from so many pieces of this length, and is tried on a third as many.
const PIECES: usize = 384;
const PIECE: usize = 512;
const BITS: u32 = 22;

/// Which strings some pieces of a text hold, as a bitmap of their hashes.
pub struct Sketch(Vec<u64>);

/// Every fourth piece is held back from the sketch, to try it on.
fn grams<'a>(drafts: &'a [&Draft], held_back: bool) -> impl Iterator<Item = usize> + 'a {
    let count = if drafts.is_empty() { 0 } else { PIECES / 3 * 4 };
    let pieces = (0..count).filter(move |number| (number % 4 == 3) == held_back).map(move |number| {
        let (place, part) = (number * drafts.len() / count, number * drafts.len() % count);
        let text = &drafts[place].text[drafts[place].text.len() * part / count..];
        &text[..text.len().min(PIECE)]
    });
    let hash =
        |gram: &[u8; GRAM]| u64::from_le_bytes(*gram).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS);
    pieces.flat_map(<[u8]>::array_windows).map(move |gram| hash(gram) as usize)
}

impl Sketch {
    pub fn of(drafts: &[&Draft]) -> Sketch {
        let mut bits = vec![0; 1 << BITS >> 6];
        grams(drafts, false).for_each(|gram| bits[gram / 64] |= 1 << (gram % 64));
        Sketch(bits)
    }

    /// How much better the odds are, in percent, that the text's own sketch holds one of its strings.
    pub fn drift(&self, drafts: &[&Draft]) -> usize {
        let odds = |Sketch(bits): &Sketch| {
            let (mut counts, held) = ([0.0; 2], |gram: usize| (bits[gram / 64] >> (gram % 64) & 1) as usize);
            grams(drafts, true).for_each(|gram| counts[held(gram)] += 1.0);
            // Where nearly all strings are held, the few others hardly matter.
            (counts[1] + 1.0) / (counts[0] + counts[1] / 8.0 + 1.0)
        };
        (100.0 * (odds(&Sketch::of(drafts)) / odds(self) - 1.0f64)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(vocabulary: u64, seed: u64) -> Draft {
        let mut rng = fastrand::Rng::with_seed(vocabulary);
        let words: Vec<String> = (0..500).map(|_| (0..12).map(|_| rng.lowercase()).collect()).collect();
        rng.seed(seed);
        let text = (0..40_000).flat_map(|_| words[rng.usize(..500)].bytes()).collect();
        Draft { start: 0, text, copies: Vec::new() }
    }

    #[test]
    fn other_words_are_drift_and_another_order_is_not() {
        let sketch = Sketch::of(&[&text(1, 1)]);
        assert!(sketch.drift(&[&text(1, 2)]) < 10);
        assert!(sketch.drift(&[&text(2, 2)]) > 200);
        assert_eq!(sketch.drift(&[]), 0);
    }
}
