//! Learns a region's commonest rules from a sample, so that its parse can use them.
//!
//! A base that was trained elsewhere cuts this text in odd places, and Re-Pair cannot undo a cut.

use super::scope::Pairs;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::dictionary::rules::expand_over;
use crate::codec::encode::matcher::{LONGEST, MAX_MATCHED, Matcher};
use crate::codec::encode::quick::QuickParser;
use crate::codec::encode::repair::{CLEAR_LEAD, Limits, RePair};
use crate::util::parallel;

/// Small pieces from many places teach what blocks share, rather than what one block repeats.
const PIECE: usize = 1024;
/// One piece in so many is taken.
const STRIDE: usize = 4;

/// Adds the rules of a sample of the texts to `pairs`, and returns a matcher for them and the base.
pub fn preview(
    pairs: &mut Pairs,
    (base, matcher): (&Phrases, &Matcher),
    texts: &[&[u8]],
    threads: usize,
) -> Matcher {
    let parses = parallel::map(threads, texts.chunks(STRIDE), |parser: &mut QuickParser, texts| {
        let pieces: Vec<&[u8]> = texts.iter().flat_map(|text| text.chunks(PIECE)).step_by(STRIDE).collect();
        let mut ids = Vec::new();
        parser.parse(matcher, &pieces.concat(), 2, &mut ids);
        ids
    });
    let mut sequence = parses.concat();
    drop(parses);
    let limits = Limits {
        max_rules: MAX_MATCHED - base.len(),
        min_count: 3,
        max_len: LONGEST as u32,
        lead: CLEAR_LEAD,
    };
    pairs.halves = RePair::default().run(&mut sequence, &mut pairs.lengths, limits);
    let mut counts = vec![0u32; pairs.lengths.len()];
    for &symbol in &sequence {
        counts[symbol as usize] += 1;
    }
    let rarity = |id: usize| 15u32.saturating_sub((u64::from(counts[id]) + 1).pow(2).ilog2());
    Matcher::with_rarities(&expand_over(base, &pairs.halves), rarity)
}
