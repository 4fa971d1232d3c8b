//! Finds one block's grammar with the exact parser: the shared phrases that it imports, and its local rules.

use super::exact::{Costs, ExactParser, Lattice, MAX_MATCH, MAX_TEXT, new_costs};
use super::level::Level;
use super::repair::{Limits, NO_LIMIT, RePair};
use super::spans::Grammar;
pub use super::spans::ParsedBlock;
use crate::codec::dictionary::phrases::{MAX_PHRASES, Phrases};

/// Costs are measured in quarters of a bit.
const QUARTERS: f32 = 4.0;
/// The highest cost of a phrase. It keeps the parser's sums from overflowing.
const MAX_COST: f32 = 127.0;

/// The approximate number of bits that it takes to define a span.
const SPAN_BITS: f32 = 10.0;
/// A local rule may be as long as the distance between checkpoints, or 2 KiB if that is more.
const MIN_RULE_LEN_LIMIT: u32 = 2048;

/// How much work goes into one block, and the limits on its local rules.
#[derive(Clone, Copy)]
pub struct Effort {
    /// The number of parses after the first one in which each phrase also costs its share of being imported.
    pub reparses: u32,
    /// The number of further parses that may also use the local rules found so far.
    pub local_parses: u32,
    /// The most local rules.
    pub max_rules: usize,
    /// The most imports and local rules together.
    pub max_symbols: usize,
    /// The most bytes in a local rule. A read may have to expand that many before its first byte.
    pub max_rule_len: u32,
    /// How many codewords a local rule must save, because each span slows a random read a little.
    pub min_saving: u32,
    /// The [`Limits::lead`] for Re-Pair.
    pub lead: u32,
}

impl Effort {
    /// The effort of the main path at this level.
    pub fn at(level: &Level) -> Effort {
        Effort {
            reparses: level.reparses(),
            local_parses: level.reparses(),
            max_rules: NO_LIMIT,
            max_symbols: NO_LIMIT,
            max_rule_len: MIN_RULE_LEN_LIMIT.max(1 << level.shift),
            min_saving: 1,
            lead: level.lead,
        }
    }
}

/// The tables for parsing with one dictionary exactly.
pub struct ParseTables {
    parser: ExactParser,
    /// The expected cost of each phrase, before anything is known about the block.
    prior: Vec<u8>,
    /// The phrase of each single byte.
    singles: [u32; 256],
}

impl ParseTables {
    /// Builds the tables. The first `base_len` phrases are a base's, and the rest are a layer's.
    pub fn new(phrases: &Phrases, base_len: usize) -> ParseTables {
        // Phrases are numbered from the most used to the least, so a later one costs more to import. The
        // estimate is 13 bits for the codeword, plus the logarithm of the typical gap between imports.
        let rank = |id: usize| id.checked_sub(base_len).unwrap_or(id);
        let cost = |id: usize| (QUARTERS * (13.0 + (rank(id) as f32 / 512.0 + 1.0).log2())) as u8;
        let prior =
            (0..phrases.len()).step_by(64).flat_map(|id| [cost(id); 64]).take(phrases.len()).collect();
        let mut singles = [0; 256];
        phrases
            .iter()
            .zip(0..)
            .filter(|(phrase, _)| phrase.len() == 1)
            .for_each(|(byte, id)| singles[usize::from(byte[0])] = id);
        ParseTables { parser: ExactParser::new(phrases), prior, singles }
    }

    /// The smallest number of phrases that `text` can be parsed into.
    pub fn count(&self, text: &[u8]) -> usize {
        let mut symbols = Vec::new();
        self.parser.fewest(text, &mut Lattice::default(), &mut symbols);
        symbols.len()
    }
}

/// One thread's working memory for parsing blocks.
pub struct BlockParser {
    lattice: Lattice,
    local_lattice: Lattice,
    costs: Box<Costs>,
    repair: RePair,
    /// The block's symbol for each phrase that it imports.
    symbol_of: Vec<u32>,
}

impl Default for BlockParser {
    fn default() -> BlockParser {
        BlockParser {
            lattice: Lattice::default(),
            local_lattice: Lattice::default(),
            costs: new_costs(),
            repair: RePair::default(),
            symbol_of: Vec::new(),
        }
    }
}

impl BlockParser {
    /// Parses `text` into imports, spans and codewords. `parse_tables` must have been built from `phrases`.
    pub fn parse(
        &mut self,
        text: &[u8],
        phrases: &Phrases,
        parse_tables: &ParseTables,
        effort: Effort,
    ) -> ParsedBlock {
        let parser = &parse_tables.parser;
        let mut parse = Vec::with_capacity(text.len().min(MAX_TEXT) / 4);
        let priced = text.len() <= MAX_TEXT && phrases.len() > 256;
        if priced {
            parser.scan(text, &mut self.lattice);
            self.costs[..phrases.len()].copy_from_slice(&parse_tables.prior);
            parser.cheapest(&mut self.lattice, &self.costs, &mut parse);
            for _ in 0..effort.reparses {
                let grammar = self.import(parse, Vec::new(), phrases);
                self.reprice(&grammar, phrases.len());
                parse = grammar.sequence;
                parse.clear();
                parser.cheapest(&mut self.lattice, &self.costs, &mut parse);
            }
        } else {
            parser.fewest(text, &mut self.lattice, &mut parse);
        }
        let mut grammar = self.import(parse, Vec::new(), phrases);
        self.factor(&mut grammar, effort);
        for _ in 0..effort.local_parses {
            if priced && phrases.len() + 256 + grammar.rules.len() <= MAX_PHRASES {
                grammar = self.parse_again(text, &grammar, phrases, parse_tables);
                self.factor(&mut grammar, effort);
            }
        }
        grammar.into_spans(effort.min_saving)
    }

    /// Finds the local rules of a text that has already been parsed into phrases.
    pub fn factor_parse(&mut self, parse: Vec<u32>, phrases: &Phrases, effort: Effort) -> ParsedBlock {
        let mut grammar = self.import(parse, Vec::new(), phrases);
        self.factor(&mut grammar, effort);
        grammar.into_all_spans()
    }

    /// Sets each phrase's cost to one codeword plus its share of the cost of importing it. Returns the width
    /// of a codeword in bits, and how often each symbol is used.
    fn reprice(&mut self, grammar: &Grammar, phrases: usize) -> (f32, Vec<u32>) {
        let uses = grammar.uses();
        let symbols =
            grammar.imports.len() + uses[grammar.imports.len()..].iter().filter(|&&uses| uses > 1).count();
        let width = (symbols as f32).log2();
        // One more symbol makes every codeword a little wider.
        let widening =
            std::f32::consts::LOG2_E * (grammar.sequence.len() + grammar.rules.len()) as f32 / symbols as f32;
        let mut start = 0;
        let mut chunks = grammar.imports.chunks(64).zip(uses.chunks(64)).peekable();
        while let Some((imports, uses)) = chunks.next() {
            let end = chunks.peek().map_or(phrases, |(next, _)| next[0] as usize);
            let gap = (end - start) as f32 / imports.len() as f32;
            let import = (gap.log2() + widening.min(8.0)) * 1.4;
            let cost = |uses: u32| (QUARTERS * (width + import / uses as f32)).min(MAX_COST) as u8;
            self.costs[start..end].fill(cost(1));
            imports.iter().zip(uses).for_each(|(&id, &uses)| self.costs[id as usize] = cost(uses));
            start = end;
        }
        (width, uses)
    }

    /// Parses the text with the shared phrases and the local rules together. This finds the repeats whose
    /// ends the first parse happened to cut differently.
    fn parse_again(
        &mut self,
        text: &[u8],
        grammar: &Grammar,
        phrases: &Phrases,
        parse_tables: &ParseTables,
    ) -> Grammar {
        let (width, uses) = self.reprice(grammar, phrases.len());
        let first_rule = grammar.imports.len();
        let first_local = phrases.len();
        let starts = grammar.first_places();
        let offered: Vec<usize> = (first_rule..uses.len())
            .filter(|&rule| uses[rule] > 1 && grammar.lengths[rule] as usize <= MAX_MATCH)
            .collect();
        let bytes: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let texts = offered.iter().map(|&rule| &text[starts[rule]..][..grammar.lengths[rule] as usize]);
        let local = ExactParser::new(&Phrases::new(bytes.chunks(1).chain(texts)));
        local.scan(text, &mut self.local_lattice);
        // A parser needs all single bytes. They get the highest cost here, so that the shared ones are
        // preferred.
        self.costs[first_local..][..256].fill(MAX_COST as u8);
        for (cost, &rule) in self.costs[first_local + 256..].iter_mut().zip(&offered) {
            *cost = (QUARTERS * (width + SPAN_BITS / uses[rule] as f32)).min(MAX_COST) as u8;
        }
        let mut parse = Vec::with_capacity(grammar.sequence.len());
        parse_tables.parser.cheapest_with(
            &mut self.lattice,
            (&local, &self.local_lattice),
            first_local as u32,
            &self.costs,
            &mut parse,
        );

        // The rules that the new parse uses keep their halves, and are numbered after the phrases.
        let mut reached = vec![false; uses.len()];
        let rule_of =
            |symbol: u32| (symbol as usize).checked_sub(first_local + 256).map(|index| offered[index]);
        parse.iter().filter_map(|&symbol| rule_of(symbol)).for_each(|rule| reached[rule] = true);
        for (rule, halves) in (first_rule..uses.len()).zip(&grammar.rules).rev() {
            halves.iter().for_each(|&half| reached[half as usize] |= reached[rule]);
        }
        let mut numbers = grammar.imports.clone();
        let mut rules = Vec::new();
        for (halves, &reached) in grammar.rules.iter().zip(&reached[first_rule..]) {
            numbers.push((first_local + rules.len()) as u32);
            rules.extend(reached.then(|| halves.map(|half| numbers[half as usize])));
        }
        for symbol in parse.iter_mut().filter(|symbol| **symbol as usize >= first_local) {
            *symbol = rule_of(*symbol)
                .map_or_else(|| parse_tables.singles[*symbol as usize - first_local], |rule| numbers[rule]);
        }
        self.import(parse, rules, phrases)
    }

    /// Runs Re-Pair on the grammar's sequence.
    fn factor(&mut self, grammar: &mut Grammar, effort: Effort) {
        let budget = effort.max_rules.min(effort.max_symbols.saturating_sub(grammar.imports.len()));
        let limits = Limits {
            max_rules: budget.saturating_sub(grammar.rules.len()),
            min_count: 2,
            max_len: effort.max_rule_len,
            lead: effort.lead,
        };
        grammar.rules.extend(self.repair.run(&mut grammar.sequence, &mut grammar.lengths, limits));
    }

    /// Lists the phrases that are used, and renumbers the symbols by their positions in that list. In the
    /// arguments, the rules are numbered after all the phrases.
    fn import(&mut self, mut sequence: Vec<u32>, mut rules: Vec<[u32; 2]>, phrases: &Phrases) -> Grammar {
        let symbols = phrases.len() + rules.len();
        let mut present = vec![0u64; symbols.div_ceil(64)];
        sequence
            .iter()
            .chain(rules.as_flattened())
            .for_each(|&id| present[id as usize / 64] |= 1 << (id % 64));
        self.symbol_of.resize(self.symbol_of.len().max(symbols), 0);
        let mut imports = Vec::new();
        for (mut word, base) in present.into_iter().zip((0..).step_by(64)) {
            while word != 0 {
                let id = base + word.trailing_zeros();
                self.symbol_of[id as usize] = imports.len() as u32;
                imports.push(id);
                word &= word - 1;
            }
        }
        imports.truncate(imports.len() - rules.len());
        sequence.iter_mut().chain(rules.as_flattened_mut()).for_each(|id| *id = self.symbol_of[*id as usize]);
        let mut lengths: Vec<u32> = imports.iter().map(|&id| phrases.get(id).len() as u32).collect();
        rules
            .iter()
            .for_each(|&[left, right]| lengths.push(lengths[left as usize] + lengths[right as usize]));
        Grammar { imports, rules, lengths, sequence }
    }
}
