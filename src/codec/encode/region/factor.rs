//! Turns the parses of a region's blocks into the region's layer and each block's codewords.

use super::arrange::arrange;
use super::extract::Extractor;
use super::scope::{self, Importers, RegionRules};
use crate::codec::dictionary::layer_rules::Sequences;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::level::Layering;
use crate::codec::encode::local::{BlockParser, Effort, ParseTables};
use crate::codec::encode::repair::{Limits, NO_LIMIT, RePair};
use crate::codec::encode::spans::ParsedBlock;
use crate::codec::encode::table::{Table, discard};
use crate::util::parallel;

/// The blocks that are factored together.
#[derive(Clone, Copy)]
pub struct Region<'a> {
    pub base: &'a Phrases,
    pub texts: &'a [&'a [u8]],
    pub effort: Effort,
    /// Returns how many threads may work at the moment.
    pub threads: &'a (dyn Fn() -> usize + Sync),
}

impl Region<'_> {
    /// Returns the layer, which is empty if one would not pay, and the codewords of each block. `parses`
    /// holds each text as symbols of the base and of `rules`.
    pub fn factor(
        self,
        layering: Layering,
        mut rules: RegionRules,
        parses: Vec<Vec<u32>>,
    ) -> (Sequences, Vec<ParsedBlock>) {
        if layering == Layering::Off {
            let factor = |block_parser: &mut BlockParser, parse| {
                block_parser.factor_parse(parse, self.base, self.effort)
            };
            return (Sequences::default(), parallel::map((self.threads)(), parses.into_iter(), factor));
        }
        // Until the end, the imports of the blocks are symbols of `rules`, in any order.
        let (mut is_kept, mut blocks) = self.find_rules(&mut rules, parses);
        if let Layering::Reparsed(rounds) = layering {
            // The rounds before the last only improve the layer, so they make no local rules.
            let without_rules = Effort { max_rules: 0, local_parses: 0, ..self.effort };
            for _ in 1..rounds {
                let reparsed = self.reparse(&rules, &is_kept, blocks, without_rules);
                let symbols = |block: ParsedBlock| {
                    block.code.iter().map(|&import| block.imports[import as usize]).collect()
                };
                (is_kept, blocks) = self.find_rules(&mut rules, reparsed.into_iter().map(symbols).collect());
            }
            blocks = self.reparse(&rules, &is_kept, blocks, self.effort);
            scope::drop_unused(&rules, &count_importers(&rules, &blocks), &mut is_kept);
        }
        let (layer, numbers) = arrange(&rules, &is_kept, &count_importers(&rules, &blocks), blocks.len());
        parallel::map((self.threads)(), blocks.iter_mut(), |(), block| block.renumber(&numbers));
        (layer, blocks)
    }

    /// Runs Re-Pair over all the parses and adds its rules to `rules`. Returns which rules go into the layer,
    /// and each block with the others as its local rules.
    fn find_rules(self, rules: &mut RegionRules, parses: Vec<Vec<u32>>) -> (Vec<bool>, Vec<ParsedBlock>) {
        // This symbol is too long to be part of a rule, so no rule reaches from one block into the next.
        let barrier = rules.lengths.len() as u32;
        rules.halves.push([0; 2]);
        rules.lengths.push(self.effort.max_rule_len);
        let mut sequence = Table::with_capacity(parses.iter().map(|parse| parse.len() + 1).sum());
        for parse in parses {
            sequence.extend_from_slice(&parse);
            discard(parse);
            sequence.push(barrier);
        }
        sequence.pop();
        let Effort { max_rule_len, lead, .. } = self.effort;
        let limits = Limits { max_rules: NO_LIMIT, min_count: 2, max_len: max_rule_len, lead };
        let new_rules = Table::from(RePair::default().run(&mut sequence, &mut rules.lengths, limits));
        rules.halves.extend_from_slice(&new_rules);
        drop(new_rules);

        let block_symbols: Vec<&[u32]> = sequence.split(|&symbol| symbol == barrier).collect();
        let is_kept = scope::choose(rules, &block_symbols);
        // Each thread has a table of all symbols. Together these get half of what Re-Pair has just freed.
        let threads = (self.threads)().min(1 + 2 * sequence.capacity() / rules.lengths.len());
        let blocks = parallel::map(threads, block_symbols.iter(), |extractor: &mut Extractor, symbols| {
            extractor.grammar(rules, &is_kept, symbols).into_all_spans()
        });
        (is_kept, blocks)
    }

    /// Replaces the `old` blocks by their cheapest parses with the base and the rules that are kept.
    fn reparse(
        self,
        rules: &RegionRules,
        is_kept: &[bool],
        old: Vec<ParsedBlock>,
        effort: Effort,
    ) -> Vec<ParsedBlock> {
        let (layer, numbers) = arrange(rules, is_kept, &count_importers(rules, &old), old.len());
        old.into_iter().for_each(ParsedBlock::discard);
        let mut symbol_of_phrase: Vec<u32> = (0..(rules.first + layer.len()) as u32).collect();
        for symbol in (rules.first..numbers.len()).filter(|&symbol| is_kept[symbol - rules.first]) {
            symbol_of_phrase[numbers[symbol] as usize] = symbol as u32;
        }
        let layer_phrases = layer.expand(self.base).expect("the rules are within the limits");
        let phrases = Phrases::new(self.base.iter().chain(layer_phrases.iter()));
        drop((layer, numbers, layer_phrases));
        let parse_tables = ParseTables::new(&phrases, self.base.len());
        parallel::map((self.threads)(), self.texts.iter(), |block_parser: &mut BlockParser, text| {
            let mut block = block_parser.parse(text, &phrases, &parse_tables, effort);
            for import in &mut block.imports {
                *import = symbol_of_phrase[*import as usize];
            }
            block
        })
    }
}

/// For each rule, how many blocks import it and which is the last of them.
fn count_importers(rules: &RegionRules, blocks: &[ParsedBlock]) -> Table<Importers> {
    let len = rules.halves.len();
    let mut importers = Table::filled(Importers::default(), len + 1);
    for (block, last) in blocks.iter().zip(0..) {
        for &symbol in &block.imports {
            // The base's phrases are counted in a spare slot at the end, which avoids a branch.
            let importers = &mut importers[(symbol as usize).wrapping_sub(rules.first).min(len)];
            *importers = Importers { count: importers.count + 1, last };
        }
    }
    importers.truncate(len);
    importers
}
