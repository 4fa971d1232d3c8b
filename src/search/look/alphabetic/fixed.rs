//! Section 5.1 of the paper: a code for keys in a fixed-width field, which minimises the longest encoded key.

use super::code::Code;
use super::optimal;

/// How many times the weights are adjusted in favour of the widest key.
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
    /// The exact problem is hard, so this uses the paper's optimistic method. It fits a code to the longest
    /// key alone, and stops if no other key is wider in that code. Otherwise it adds the widest key and tries
    /// again.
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

    /// Appends the field for one of the keys. It is padded with zeros, so two keys that differ only by
    /// trailing symbols 0 compare equal. Leave symbol 0 unused where that matters.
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

/// Returns the best of a series of optimal codes. Each round adds weight to the key that was widest in the
/// last one.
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
