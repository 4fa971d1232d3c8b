//! Learns a region's most frequent rules from a sample, so that the parse of the whole region can use them.
//!
//! A base that was trained on other text cuts this text at poor positions, and Re-Pair cannot undo a cut.

use super::scope::RegionRules;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::dictionary::rules::expand_over;
use crate::codec::encode::matcher::{MAX_MATCH_LEN, MAX_MATCHED, Matcher};
use crate::codec::encode::quick::QuickParser;
use crate::codec::encode::repair::{CLEAR_LEAD, Limits, RePair};
use crate::codec::encode::sampler::{Sampler, TRAINING_PIECE_LEN};
use crate::codec::encode::table::{Table, discard};
use crate::util::parallel;

/// The sample is one piece in every four.
const STRIDE: usize = 4;

/// Adds the rules of a sample of `texts` to `pairs`, and returns a matcher for them and the base. Re-Pair
/// runs on at most `max_symbols` symbols of the sample.
pub fn preview(
    pairs: &mut RegionRules,
    (base, matcher): (&Phrases, &Matcher),
    texts: &[&[u8]],
    max_symbols: usize,
    threads: usize,
) -> Matcher {
    let sampler = Sampler::one_in(STRIDE, TRAINING_PIECE_LEN);
    let parses = parallel::map(threads, texts.chunks(STRIDE), |parser: &mut QuickParser, texts| {
        let mut symbols = Vec::new();
        parser.parse(matcher, &sampler.collect(texts.iter().copied()), 2, &mut symbols);
        symbols.shrink_to_fit();
        symbols
    });
    let total = parses.iter().map(Vec::len).sum::<usize>();
    let kept = total.min(max_symbols);
    let mut sequence = Table::with_capacity(kept);
    for parse in parses {
        sequence.extend(&parse[..parse.len() * kept / total.max(1)]);
        discard(parse);
    }
    let limits = Limits {
        max_rules: MAX_MATCHED - base.len(),
        min_count: 3,
        max_len: MAX_MATCH_LEN as u32,
        lead: CLEAR_LEAD,
    };
    pairs.halves = RePair::default().run(&mut sequence, &mut pairs.lengths, limits).into();
    let mut counts = vec![0u32; pairs.lengths.len()];
    for &symbol in sequence.iter() {
        counts[symbol as usize] += 1;
    }
    let rarity = |id: usize| 15u32.saturating_sub((u64::from(counts[id]) + 1).pow(2).ilog2());
    Matcher::with_rarities(&expand_over(base, &pairs.halves), rarity)
}
