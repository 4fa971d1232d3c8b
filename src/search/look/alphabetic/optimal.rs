//! The optimal binary alphabetic code, by the algorithm of Garsia and Wachs.

/// The codeword lengths that minimise the sum of weight times length, for symbols in this order.
///
/// It takes quadratic time, which is negligible for an alphabet of bytes. A single symbol gets one bit.
pub(crate) fn lengths(weights: &[u64]) -> Vec<u8> {
    if weights.len() < 2 {
        return vec![1; weights.len()];
    }
    // The tree built here is not alphabetic, but an alphabetic one has its leaves at the same depths.
    let mut row: Vec<(u64, usize)> = weights.iter().copied().zip(0..).collect();
    let mut parents = vec![0; 2 * weights.len() - 1];
    for node in weights.len()..parents.len() {
        let last_pair = row.len() - 2;
        let at = (0..last_pair).find(|&at| row[at].0 <= row[at + 2].0).unwrap_or(last_pair);
        let mut sum = 0;
        for (weight, child) in row.drain(at..at + 2) {
            sum += weight;
            parents[child] = node;
        }
        let to = row[..at].iter().rposition(|&(weight, _)| weight >= sum).map_or(0, |heavy| heavy + 1);
        row.insert(to, (sum, node));
    }
    let mut depths = vec![0u8; parents.len()];
    for node in (0..parents.len() - 1).rev() {
        depths[node] = depths[parents[node]].saturating_add(1);
    }
    depths.truncate(weights.len());
    depths
}
