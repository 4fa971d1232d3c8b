//! Section 5.1: a code for keys in a field of fixed width, which makes the widest key narrow.

use super::code::Code;
use super::optimal;

/// How often the weights are tilted towards the widest keys.
const ROUNDS: usize = 64;

/// An alphabetic code, and the width in bits of the field that holds any of its keys.
#[derive(Clone, Debug)]
pub(crate) struct FixedCode {
    pub code: Code,
    pub width: usize,
}

impl FixedCode {
    /// A code for `keys`, whose bytes are symbols below `symbols`.
    ///
    /// The exact problem is hard, so this is the paper's optimistic method: fit a code to the longest
    /// keys alone, and stop if no other key comes out wider. Otherwise the widest joins them.
    pub fn fit(keys: &[&[u8]], symbols: usize) -> Option<FixedCode> {
        let mut critical: Vec<&[u8]> = keys.iter().copied().max_by_key(|key| key.len()).into_iter().collect();
        loop {
            let lengths = narrowest(&critical, symbols);
            let width = widest(&critical, &lengths).map_or(0, |(width, _)| width);
            match widest(keys, &lengths) {
                Some((wider, key)) if wider > width => critical.push(key),
                _ => return Some(FixedCode { code: Code::from_lengths(&lengths)?, width }),
            }
        }
    }

    /// Appends the field of one of the keys. Zeros fill it, so a key that differs from another only by
    /// trailing symbols 0 ties with it: leave symbol 0 unused where that matters.
    pub fn encode(&self, key: &[u8], out: &mut Vec<u8>) {
        let end = out.len() + self.width.div_ceil(8);
        self.code.encode(key.iter().map(|&symbol| symbol.into()), out);
        out.resize(end, 0);
    }
}

fn widest<'a>(keys: &[&'a [u8]], lengths: &[u8]) -> Option<(usize, &'a [u8])> {
    let bits = |key: &[u8]| key.iter().map(|&symbol| usize::from(lengths[usize::from(symbol)])).sum();
    keys.iter().map(|&key| (bits(key), key)).max()
}

/// The best of a series of optimal codes, each counting once more the key that was widest before.
fn narrowest(keys: &[&[u8]], symbols: usize) -> Vec<u8> {
    // Every symbol needs a codeword, but those in no key should cost the others next to nothing.
    let mut weights = vec![1; symbols];
    let mut best = (usize::MAX, Vec::new());
    for _ in 0..ROUNDS {
        let lengths = optimal::lengths(&weights);
        let (width, key) = widest(keys, &lengths).unwrap_or_default();
        key.iter().for_each(|&symbol| weights[usize::from(symbol)] += symbols as u64);
        best = best.min((width, lengths));
    }
    best.1
}
