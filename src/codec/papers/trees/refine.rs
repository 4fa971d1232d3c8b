//! Kida's refinement of a parse tree. A string that is frequent in the text may still be rare in its parse,
//! so phrases are exchanged according to how the parse uses them.
//!
//! The paper counts a *failure* for a phrase and the one byte that follows it, so a phrase grows by one byte
//! in each round. Here a failure is counted for a phrase and the whole next phrase. One such round gains more
//! than ten of the paper's.

use std::cmp::Reverse;

use super::budget::Budget;
use super::tree::Tree;

/// The approximate number of bits that one more byte of a phrase adds to the stored tree.
const STORED_BYTE_BITS: usize = 4;

/// Refines a tree for up to `rounds` rounds. Each round parses `sample`, and replaces the least used phrases
/// by the most frequent pairs of phrases. Returns the tree for which the sample and the tree together take
/// the fewest bits.
///
/// `tree` must have every byte of `sample` as a phrase. Those are never replaced, so the sample can always be
/// parsed.
pub(super) fn refine(mut tree: Tree, sample: &[u8], rounds: u32, budget: Budget) -> Tree {
    let mut best: Option<(usize, Tree)> = None;
    let mut codewords = Vec::new();
    let mut idle_rounds = 0;
    for round in 0..=rounds {
        codewords.clear();
        assert!(tree.parse(sample, &mut codewords), "single bytes parse any text");
        let bits = codewords.len() * budget.width() + tree.edge_bytes() * STORED_BYTE_BITS;
        let gains = best.as_ref().is_none_or(|&(fewest, _)| bits < fewest);
        idle_rounds = if gains { 0 } else { idle_rounds + 1 };
        // There is always something to swap, but after a while the swaps only undo each other.
        let next = if round < rounds && idle_rounds < 16 { swap(&tree, &codewords, budget) } else { None };
        if gains {
            best = Some((bits, tree));
        }
        let Some(next) = next else { break };
        tree = next;
    }
    best.expect("the first round is the best so far").1
}

/// The tree after one round, or `None` if no swap promises a gain.
fn swap(tree: &Tree, codewords: &[u32], budget: Budget) -> Option<Tree> {
    let mut accepts = vec![0; tree.len()];
    codewords.iter().for_each(|&codeword| accepts[codeword as usize] += 1);
    let mut idle: Vec<usize> = (0..tree.len()).filter(|&id| tree.phrase(id as u32).len() > 1).collect();
    idle.sort_by_key(|&id| accepts[id]);
    let mut idle = idle.into_iter();
    let mut kept = vec![true; tree.len()];
    let mut added = Vec::new();
    let unused = budget.codewords - tree.len();
    for (Reverse(gain), first, second) in failures(tree, codewords, budget) {
        if added.len() >= unused {
            let Some(id) = idle.next().filter(|&id| accepts[id] * budget.width() < gain) else { break };
            kept[id] = false;
        }
        added.push([tree.phrase(first), tree.phrase(second)].concat());
    }
    let old = tree.phrases().zip(kept).filter_map(|(phrase, kept)| kept.then_some(phrase));
    (!added.is_empty()).then(|| Tree::new(old.chain(added.iter().map(Vec::as_slice)).collect()))
}

/// The pairs of adjacent codewords, sorted by the bits that one phrase for both would save.
fn failures(tree: &Tree, codewords: &[u32], budget: Budget) -> Vec<(Reverse<usize>, u32, u32)> {
    let mut pairs: Vec<u64> = codewords.windows(2).map(|w| u64::from(w[0]) << 32 | u64::from(w[1])).collect();
    pairs.sort_unstable();
    let worth = |same: &[u64]| {
        let first = (same[0] >> 32) as u32;
        let second = same[0] as u32;
        let growth = tree.phrase(second).len();
        let gain = (same.len() * budget.width()).checked_sub(growth * STORED_BYTE_BITS)?;
        let fits = tree.phrase(first).len() + growth <= budget.phrase_len;
        (fits && same.len() > 1).then_some((Reverse(gain), first, second))
    };
    let mut failures: Vec<_> = pairs.chunk_by(|a, b| a == b).filter_map(worth).collect();
    failures.sort_unstable();
    failures
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unused_phrase_is_replaced_by_a_frequent_pair() {
        let tree = Tree::new(vec![b"a", b"b", b"c", b"bb"]);
        let refined = refine(tree, &b"ac".repeat(20), 1, Budget::of(4));
        assert_eq!(refined.shown(), ["ac", "a", "b", "c"]);
    }
}
