//! From the parses of a region's blocks to its layer and their spellings.

use super::arrange::arrange;
use super::names::Namer;
use super::scope::{self, Importers, Pairs};
use crate::codec::dictionary::layer_rules::Sequences;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::local::{Effort, Speller, Vocabulary};
use crate::codec::encode::repair::{Limits, RePair};
use crate::codec::encode::spans::Spelling;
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
    pub spellings: Vec<Spelling>,
}

/// What a region is made from.
pub struct Blocks<'a> {
    pub base: &'a Phrases,
    pub texts: &'a [&'a [u8]],
    pub plan: RegionPlan,
    pub effort: Effort,
}

impl Region {
    /// `parses` spell the texts with the base and `pairs`. `threads` tells how many may work at the moment.
    pub fn new(
        blocks: &Blocks,
        mut pairs: Pairs,
        parses: Vec<Vec<u32>>,
        threads: impl Fn() -> usize,
    ) -> Region {
        let Blocks { plan, effort, .. } = *blocks;
        let Some(overhead) = plan.overhead else {
            let spell = |speller: &mut Speller, parse| speller.spell_parsed(parse, blocks.base, effort);
            let spellings = parallel::map(threads(), parses.into_iter(), spell);
            return Region { layer: Sequences::default(), spellings };
        };
        let factor = |pairs: &mut Pairs, parses| {
            let (sequence, barrier) = add_rules(pairs, parses, effort);
            let symbols: Vec<&[u32]> = sequence.split(|&symbol| symbol == barrier).collect();
            let is_kept = scope::choose(pairs, &symbols, overhead);
            // Their imports are symbols, in any order.
            // Each thread has a table of all symbols. Together they get half of what Re-Pair has just freed.
            let threads = threads().min(1 + 2 * sequence.capacity() / pairs.lengths.len());
            let spellings = parallel::map(threads, symbols.iter(), |namer: &mut Namer, symbols| {
                namer.grammar(pairs, &is_kept, symbols).into_all_spans()
            });
            (is_kept, spellings)
        };
        let (mut is_kept, mut spellings) = factor(&mut pairs, parses);
        for round in 1..=plan.respellings {
            let is_final = round == plan.respellings && effort.local_parses > 0;
            let effort = if is_final { effort } else { Effort { max_rules: 0, local_parses: 0, ..effort } };
            spellings = respell(&Blocks { effort, ..*blocks }, &pairs, &is_kept, &spellings, threads());
            if is_final {
                scope::drop_unused(&pairs, &importers(&pairs, &spellings), &mut is_kept);
            } else {
                let symbols = |spelling: Spelling| {
                    spelling.code.iter().map(|&name| spelling.imports[name as usize]).collect()
                };
                (is_kept, spellings) = factor(&mut pairs, spellings.into_iter().map(symbols).collect());
            }
        }
        let (layer, numbers) = arrange(&pairs, &is_kept, &importers(&pairs, &spellings), spellings.len());
        parallel::map(threads(), spellings.iter_mut(), |(), spelling| spelling.renumber(&numbers));
        Region { layer, spellings }
    }
}

/// Runs Re-Pair over all the parses. Returns what is left, and the symbol that stands between blocks.
fn add_rules(pairs: &mut Pairs, parses: Vec<Vec<u32>>, effort: Effort) -> (Table<u32>, u32) {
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

fn importers(pairs: &Pairs, spellings: &[Spelling]) -> Table<Importers> {
    let rules = pairs.halves.len();
    let mut importers = Table::filled(Importers::default(), rules + 1);
    for (spelling, last) in spellings.iter().zip(0..) {
        for &symbol in &spelling.imports {
            // The base's phrases count in a spare place, which needs no branch.
            let importers = &mut importers[(symbol as usize).wrapping_sub(pairs.first).min(rules)];
            *importers = Importers { count: importers.count + 1, last };
        }
    }
    importers.truncate(rules);
    importers
}

/// The cheapest spelling of each block with the base and the kept rules. Its imports are symbols.
fn respell(
    blocks: &Blocks,
    pairs: &Pairs,
    is_kept: &[bool],
    old: &[Spelling],
    threads: usize,
) -> Vec<Spelling> {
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
        let mut spelling = speller.spell(text, &phrases, &vocabulary, blocks.effort);
        for import in &mut spelling.imports {
            *import = symbols[*import as usize];
        }
        spelling
    })
}
