//! From the parses of a region's blocks to its layer and their spellings.

use super::arrange::arrange;
use super::scope::{self, Importers, Pairs};
use crate::grammar::layer::Sequences;
use crate::grammar::local::{Effort, Speller, Vocabulary};
use crate::grammar::phrases::Phrases;
use crate::grammar::repair::{Limits, RePair};
use crate::grammar::spans::{Grammar, Spelling};
use crate::parallel;

const NONE: u32 = u32::MAX;
/// Marks a block's own rule while its imports are still being counted.
const LOCAL: u32 = 1 << 31;

/// How hard to work on a region.
#[derive(Clone, Copy)]
pub struct RegionPlan {
    /// The most text in a region.
    pub len: usize,
    /// The most symbols that Re-Pair runs on. A region with more is split.
    pub max_sequence: usize,
    /// The phrases that the quick parse weighs at each place.
    pub choices: usize,
    /// Whether the parse also has the commonest rules of a sample of the region.
    pub preview: bool,
    /// How often the blocks are parsed again, exactly, with the layer.
    pub respellings: u32,
    /// The bytes that a layer costs beyond its rules.
    pub overhead: usize,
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
        let factor = |pairs: &mut Pairs, parses| {
            let (sequence, barrier) = add_rules(pairs, parses, effort);
            let symbols: Vec<&[u32]> = sequence.split(|&symbol| symbol == barrier).collect();
            let is_kept = scope::choose(pairs, &symbols, plan.overhead);
            let spellings = spell_all(pairs, &is_kept, &symbols, effort, threads());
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
fn add_rules(pairs: &mut Pairs, parses: Vec<Vec<u32>>, effort: Effort) -> (Vec<u32>, u32) {
    // This rule is too long to be part of another, so none reaches from one block into the next.
    let barrier = pairs.lengths.len() as u32;
    pairs.halves.push([0; 2]);
    pairs.lengths.push(effort.max_rule_len);
    let mut sequence = parses.join(&barrier);
    drop(parses);
    let limits = Limits { max_rules: usize::MAX, min_count: 2, max_len: effort.max_rule_len };
    pairs.halves.extend(RePair::default().run(&mut sequence, &mut pairs.lengths, limits));
    (sequence, barrier)
}

/// Each block with the rules that are not kept as its spans. Its imports are symbols, in any order.
fn spell_all(
    pairs: &Pairs,
    is_kept: &[bool],
    blocks: &[&[u32]],
    effort: Effort,
    threads: usize,
) -> Vec<Spelling> {
    parallel::map(threads, blocks.iter(), |names: &mut Vec<u32>, symbols| {
        names.resize(pairs.lengths.len(), NONE);
        let mut namer =
            Namer { pairs, is_kept, names, imports: Vec::new(), locals: Vec::new(), rules: Vec::new() };
        let mut sequence: Vec<u32> = symbols.iter().map(|&symbol| namer.name(symbol)).collect();
        let Namer { imports, locals, mut rules, .. } = namer;
        for name in sequence.iter_mut().chain(rules.as_flattened_mut()) {
            *name = if *name >= LOCAL { *name - LOCAL + imports.len() as u32 } else { *name };
        }
        let mut lengths = Vec::with_capacity(imports.len() + locals.len());
        for &symbol in imports.iter().chain(&locals) {
            names[symbol as usize] = NONE;
            lengths.push(pairs.lengths[symbol as usize]);
        }
        Grammar { imports, rules, lengths, sequence }.into_spans(effort.min_saving)
    })
}

/// Numbers the symbols that one block needs.
struct Namer<'a> {
    pairs: &'a Pairs,
    is_kept: &'a [bool],
    names: &'a mut [u32],
    imports: Vec<u32>,
    locals: Vec<u32>,
    rules: Vec<[u32; 2]>,
}

impl Namer<'_> {
    /// Recurses no deeper than a rule is long in bytes.
    fn name(&mut self, symbol: u32) -> u32 {
        if self.names[symbol as usize] == NONE {
            self.names[symbol as usize] = match self.pairs.rule(symbol).filter(|&rule| !self.is_kept[rule]) {
                Some(rule) => {
                    let [left, right] = self.pairs.halves[rule];
                    let halves = [self.name(left), self.name(right)];
                    self.rules.push(halves);
                    self.locals.push(symbol);
                    LOCAL + self.locals.len() as u32 - 1
                }
                None => {
                    self.imports.push(symbol);
                    self.imports.len() as u32 - 1
                }
            };
        }
        self.names[symbol as usize]
    }
}

fn importers(pairs: &Pairs, spellings: &[Spelling]) -> Vec<Importers> {
    let mut importers = vec![Importers::default(); pairs.halves.len()];
    for (spelling, last) in spellings.iter().zip(0..) {
        for rule in spelling.imports.iter().filter_map(|&symbol| pairs.rule(symbol)) {
            importers[rule] = Importers { count: importers[rule].count + 1, last };
        }
    }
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
