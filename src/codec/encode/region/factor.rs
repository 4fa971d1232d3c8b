//! From the parses of a region's blocks to its layer and their spellings.

use super::arrange::arrange;
use super::extract::Extractor;
use super::scope::{self, Importers, RegionRules};
use crate::codec::dictionary::layer_rules::Sequences;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::local::{Effort, Speller, Vocabulary};
use crate::codec::encode::repair::{Limits, RePair};
use crate::codec::encode::spans::ParsedBlock;
use crate::codec::encode::table::Table;
use crate::util::parallel;

/// How hard to work on a region.
#[derive(Clone, Copy)]
pub struct RegionPlan {
    /// The most text in a region.
    pub len: usize,
    /// The bytes of memory that encoding one region may take, its text included.
    pub memory: usize,
    /// The phrases that the quick parse weighs at each place.
    pub choices: usize,
    /// Whether the parse also has the commonest rules of a sample of the region.
    pub preview: bool,
    /// How often the blocks are parsed again, exactly, with the layer.
    pub respellings: u32,
    /// The bytes that a layer costs beyond its rules. With `None` there is to be no layer, and Re-Pair
    /// runs on each block by itself, within the cache.
    pub overhead: Option<usize>,
}

pub struct Region {
    /// Empty where a layer would not pay.
    pub layer: Sequences,
    pub parsed_blocks: Vec<ParsedBlock>,
}

/// What a region is made from.
pub struct RegionInput<'a> {
    pub base: &'a Phrases,
    pub texts: &'a [&'a [u8]],
    pub plan: RegionPlan,
    pub effort: Effort,
}

impl Region {
    /// `parses` spell the texts with the base and `pairs`. `threads` tells how many may work at the moment.
    pub fn new(
        blocks: &RegionInput,
        mut pairs: RegionRules,
        parses: Vec<Vec<u32>>,
        threads: impl Fn() -> usize,
    ) -> Region {
        let RegionInput { plan, effort, .. } = *blocks;
        let Some(overhead) = plan.overhead else {
            let spell = |speller: &mut Speller, parse| speller.factor_parse(parse, blocks.base, effort);
            let parsed_blocks = parallel::map(threads(), parses.into_iter(), spell);
            return Region { layer: Sequences::default(), parsed_blocks };
        };
        let factor = |pairs: &mut RegionRules, parses| {
            let (sequence, barrier) = add_rules(pairs, parses, effort);
            let symbols: Vec<&[u32]> = sequence.split(|&symbol| symbol == barrier).collect();
            let is_kept = scope::choose(pairs, &symbols, overhead);
            // Their imports are symbols, in any order.
            // Each thread has a table of all symbols. Together they get half of what Re-Pair has just freed.
            let threads = threads().min(1 + 2 * sequence.capacity() / pairs.lengths.len());
            let parsed_blocks =
                parallel::map(threads, symbols.iter(), |extractor: &mut Extractor, symbols| {
                    extractor.grammar(pairs, &is_kept, symbols).into_all_spans()
                });
            (is_kept, parsed_blocks)
        };
        let (mut is_kept, mut parsed_blocks) = factor(&mut pairs, parses);
        for round in 1..=plan.respellings {
            let is_final = round == plan.respellings && effort.local_parses > 0;
            let effort = if is_final { effort } else { Effort { max_rules: 0, local_parses: 0, ..effort } };
            parsed_blocks =
                reparse(&RegionInput { effort, ..*blocks }, &pairs, &is_kept, &parsed_blocks, threads());
            if is_final {
                scope::drop_unused(&pairs, &importers(&pairs, &parsed_blocks), &mut is_kept);
            } else {
                let symbols = |parsed: ParsedBlock| {
                    parsed.code.iter().map(|&name| parsed.imports[name as usize]).collect()
                };
                (is_kept, parsed_blocks) =
                    factor(&mut pairs, parsed_blocks.into_iter().map(symbols).collect());
            }
        }
        let (layer, numbers) =
            arrange(&pairs, &is_kept, &importers(&pairs, &parsed_blocks), parsed_blocks.len());
        parallel::map(threads(), parsed_blocks.iter_mut(), |(), parsed| parsed.renumber(&numbers));
        Region { layer, parsed_blocks }
    }
}

/// Runs Re-Pair over all the parses. Returns what is left, and the symbol that stands between blocks.
fn add_rules(pairs: &mut RegionRules, parses: Vec<Vec<u32>>, effort: Effort) -> (Table<u32>, u32) {
    // This rule is too long to be part of another, so none reaches from one block into the next.
    let barrier = pairs.lengths.len() as u32;
    pairs.halves.push([0; 2]);
    pairs.lengths.push(effort.max_rule_len);
    let mut sequence = Table::with_capacity(parses.iter().map(|parse| parse.len() + 1).sum());
    for parse in parses {
        sequence.extend(parse);
        sequence.push(barrier);
    }
    sequence.pop();
    let limits =
        Limits { max_rules: usize::MAX, min_count: 2, max_len: effort.max_rule_len, lead: effort.lead };
    let rules = Table::from(RePair::default().run(&mut sequence, &mut pairs.lengths, limits));
    pairs.halves.extend_from_slice(&rules);
    (sequence, barrier)
}

fn importers(pairs: &RegionRules, parsed_blocks: &[ParsedBlock]) -> Table<Importers> {
    let rules = pairs.halves.len();
    let mut importers = Table::filled(Importers::default(), rules + 1);
    for (parsed, last) in parsed_blocks.iter().zip(0..) {
        for &symbol in &parsed.imports {
            // The base's phrases count in a spare place, which needs no branch.
            let importers = &mut importers[(symbol as usize).wrapping_sub(pairs.first).min(rules)];
            *importers = Importers { count: importers.count + 1, last };
        }
    }
    importers.truncate(rules);
    importers
}

/// The cheapest spelling of each block with the base and the kept rules. Its imports are symbols.
fn reparse(
    blocks: &RegionInput,
    pairs: &RegionRules,
    is_kept: &[bool],
    old: &[ParsedBlock],
    threads: usize,
) -> Vec<ParsedBlock> {
    let (layer, numbers) = arrange(pairs, is_kept, &importers(pairs, old), old.len());
    let mut symbols: Vec<u32> = (0..(pairs.first + layer.len()) as u32).collect();
    for symbol in (pairs.first..numbers.len()).filter(|&symbol| is_kept[symbol - pairs.first]) {
        symbols[numbers[symbol] as usize] = symbol as u32;
    }
    let own = layer.expand(blocks.base).expect("the rules are within the limits");
    let phrases = Phrases::new(blocks.base.iter().chain(own.iter()));
    drop((layer, numbers, own));
    let vocabulary = Vocabulary::new(&phrases, blocks.base.len());
    parallel::map(threads, blocks.texts.iter(), |speller: &mut Speller, text| {
        let mut parsed = speller.spell(text, &phrases, &vocabulary, blocks.effort);
        for import in &mut parsed.imports {
            *import = symbols[*import as usize];
        }
        parsed
    })
}
