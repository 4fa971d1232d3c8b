//! Theorem 1 of the paper: which codeword lengths an r-ary alphabetic code can have, and how to construct it.

/// The digits of each codeword of an alphabetic code with these lengths, or `None` if none exists.
///
/// Codeword `i` is the first `lengths[i]` digits of the fraction `Sum(i)`: `Sum(i - 1)` cut to as
/// many digits as the shorter of the two codewords has, plus one in the last of them. The code
/// exists exactly when that sum stays below 1.
pub(crate) fn construct(radix: u8, lengths: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut codewords: Vec<Vec<u8>> = Vec::with_capacity(lengths.len());
    for &length in lengths {
        let mut sum = Vec::new();
        if let Some(previous) = codewords.last() {
            sum.extend(previous.iter().take(length.into()));
            let carry_stops = sum.iter().rposition(|&digit| digit + 1 < radix)?;
            sum[carry_stops] += 1;
            sum.truncate(carry_stops + 1);
        }
        sum.resize(length.into(), 0);
        codewords.push(sum);
    }
    Some(codewords)
}
