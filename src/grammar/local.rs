//! A block's own grammar: the shared phrases that it imports, and local Re-Pair rules as spans.

use super::parse::{Costs, Lattice, MAX_TEXT, Parser, new_costs};
use super::phrases::Phrases;
use super::repair::{Limits, RePair};
use crate::knob;

const NONE: u32 = u32::MAX;
/// Costs are in quarters of a bit.
const QUARTERS: f32 = 4.0;

/// How hard to work on a block.
#[derive(Clone, Copy)]
pub struct Effort {
    /// Parses that charge each phrase its share of its import, after the first one.
    pub reparses: u32,
    /// The most local rules.
    pub max_rules: usize,
    /// The most imports and local rules together.
    pub max_symbols: usize,
    /// The most bytes in a local rule. A read may have to expand that many before its first byte.
    pub max_rule_len: u32,
    /// The codewords that a local rule must save. Each span slows a random read a little.
    pub min_saving: u32,
}

/// A text as codewords. Symbols number the imports first and then the spans.
#[derive(Default)]
pub struct Spelling {
    /// Phrase numbers, ascending.
    pub imports: Vec<u32>,
    /// Local rules, as (start, end) in `code`, sorted. Each ends before its first use.
    pub spans: Vec<(u32, u32)>,
    /// The length in bytes of each symbol.
    pub lengths: Vec<u32>,
    pub code: Vec<u32>,
}

/// A dictionary made ready for spelling.
pub struct Vocabulary {
    parser: Parser,
    /// What each phrase costs a block that has not yet imported it.
    prior: Vec<u8>,
}

impl Vocabulary {
    pub fn new(phrases: &Phrases) -> Vocabulary {
        // Phrases are numbered from the popular down, so later ones are rarer in an import set.
        let cost = |id: usize| {
            let rarity = (id as f32 / knob_f("P0", 1000.) + 1.0).log2();
            (QUARTERS * (knob_f("PW", 13.) + rarity * knob_f("PS", 10.) / 10.)).min(127.0) as u8
        };
        let prior =
            (0..phrases.len()).step_by(64).flat_map(|id| [cost(id); 64]).take(phrases.len()).collect();
        Vocabulary { parser: Parser::new(phrases), prior }
    }

    /// How many phrases it takes to spell `text`.
    pub fn count(&self, text: &[u8]) -> usize {
        let mut symbols = Vec::new();
        self.parser.fewest(text, &mut Lattice::default(), &mut symbols);
        symbols.len()
    }
}
fn knob_f(n: &'static str, d: f32) -> f32 {
    knob(n, d as usize) as f32
}

/// One thread's working memory.
pub struct Speller {
    lattice: Lattice,
    costs: Box<Costs>,
    repair: RePair,
    /// The block's symbol for each phrase; `NONE` between uses.
    symbol_of: Vec<u32>,
    sequence: Vec<u32>,
}

impl Default for Speller {
    fn default() -> Speller {
        let (lattice, repair) = Default::default();
        Speller { lattice, repair, costs: new_costs(), symbol_of: Vec::new(), sequence: Vec::new() }
    }
}

impl Speller {
    pub fn spell(
        &mut self,
        text: &[u8],
        phrases: &Phrases,
        vocabulary: &Vocabulary,
        effort: Effort,
    ) -> Spelling {
        let parser = &vocabulary.parser;
        self.sequence.clear();
        if phrases.len() == 256 || text.len() > MAX_TEXT {
            parser.fewest(text, &mut self.lattice, &mut self.sequence);
            return self.factor(phrases, effort);
        }
        parser.scan(text, &mut self.lattice);
        self.costs[..phrases.len()].copy_from_slice(&vocabulary.prior);
        parser.cheapest(&mut self.lattice, &self.costs, &mut self.sequence);
        for _ in 0..effort.reparses {
            let draft = self.factor(
                phrases,
                Effort { max_rules: if knob("DRAFT", 1) == 1 { effort.max_rules } else { 0 }, ..effort },
            );
            self.reprice(&draft, phrases.len());
            self.sequence.clear();
            parser.cheapest(&mut self.lattice, &self.costs, &mut self.sequence);
        }
        self.factor(phrases, effort)
    }

    /// Prices each phrase at one codeword and its share of what importing it costs.
    fn reprice(&mut self, draft: &Spelling, phrases: usize) {
        let mut uses = vec![0u32; draft.lengths.len()];
        draft.code.iter().for_each(|&symbol| uses[symbol as usize] += 1);
        let width = (uses.len() as f32).log2();
        // One more symbol makes every codeword a little wider.
        let widening = std::f32::consts::LOG2_E * draft.code.len() as f32 / uses.len() as f32;
        let mut start = 0;
        let mut chunks = draft.imports.chunks(64).zip(uses.chunks(64)).peekable();
        let (extra, k) = (knob_f("EXTRA", 0.), knob_f("K", 10.) / 10.);
        while let Some((imports, uses)) = chunks.next() {
            let end = chunks.peek().map_or(phrases, |(next, _)| next[0] as usize);
            let gap = (end - start) as f32 / imports.len() as f32;
            let import = (gap.log2() + widening.min(8.0)) * k;
            let cost = |uses: u32| (QUARTERS * (width + import / uses as f32)).min(120.0) as u8;
            self.costs[start..end].fill(cost(1) + extra as u8);
            imports.iter().zip(uses).for_each(|(&id, &uses)| self.costs[id as usize] = cost(uses));
            start = end;
        }
    }

    /// Turns the parsed phrases into imports, and their repeats into spans.
    fn factor(&mut self, phrases: &Phrases, effort: Effort) -> Spelling {
        let imports = self.import(phrases.len());
        let mut lengths: Vec<u32> = imports.iter().map(|&id| phrases.get(id).len() as u32).collect();
        let max_rules = effort.max_rules.min(effort.max_symbols.saturating_sub(imports.len()));
        let limits = Limits { max_rules, min_count: 2, max_len: effort.max_rule_len };
        let rules = self.repair.run(&mut self.sequence, &mut lengths, limits);
        Spanner::spell(imports, lengths, &rules, &self.sequence, effort.min_saving)
    }

    /// Lists the phrases of the sequence, and rewrites it with their places in the list.
    fn import(&mut self, phrases: usize) -> Vec<u32> {
        let mut present = vec![0u64; phrases.div_ceil(64)];
        self.sequence.iter().for_each(|&id| present[id as usize / 64] |= 1 << (id % 64));
        self.symbol_of.resize(phrases, NONE);
        let mut imports = Vec::new();
        for (mut word, base) in present.into_iter().zip((0..).step_by(64)) {
            while word != 0 {
                let id = base + word.trailing_zeros();
                self.symbol_of[id as usize] = imports.len() as u32;
                imports.push(id);
                word &= word - 1;
            }
        }
        self.sequence.iter_mut().for_each(|id| *id = self.symbol_of[*id as usize]);
        imports
    }
}

/// Writes each rule out where it is first used, and names that span from then on.
struct Spanner<'a> {
    first_rule: u32,
    rules: &'a [[u32; 2]],
    /// Whether a rule saves more than its span costs; the others are always written out.
    pays: Vec<bool>,
    /// Each rule's symbol, once it has a span.
    symbols: Vec<u32>,
    lengths: &'a [u32],
    out: Spelling,
}

impl Spanner<'_> {
    fn spell(
        imports: Vec<u32>,
        lengths: Vec<u32>,
        rules: &[[u32; 2]],
        sequence: &[u32],
        min_saving: u32,
    ) -> Spelling {
        let first_rule = imports.len();
        let mut uses = vec![0u32; lengths.len()];
        sequence.iter().chain(rules.as_flattened()).for_each(|&symbol| uses[symbol as usize] += 1);
        let mut widths = vec![1u32; lengths.len()];
        let pays = rules.iter().zip(first_rule..).map(|(&[left, right], symbol)| {
            let width = widths[left as usize] + widths[right as usize];
            let pays = u64::from(width - 1) * u64::from(uses[symbol] - 1) >= min_saving.into();
            widths[symbol] = if pays { 1 } else { width };
            pays
        });
        let out = Spelling {
            imports,
            spans: Vec::new(),
            lengths: lengths[..first_rule].to_vec(),
            code: Vec::with_capacity(sequence.len() + rules.len()),
        };
        let (pays, symbols) = (pays.collect(), vec![NONE; rules.len()]);
        let mut spanner =
            Spanner { first_rule: first_rule as u32, rules, pays, symbols, lengths: &lengths, out };
        sequence.iter().for_each(|&symbol| spanner.emit(symbol));
        spanner.out
    }

    #[inline]
    fn emit(&mut self, symbol: u32) {
        match symbol.checked_sub(self.first_rule) {
            None => self.out.code.push(symbol),
            Some(rule) => self.emit_rule(rule as usize),
        }
    }

    /// Recurses no deeper than a rule is long in bytes.
    fn emit_rule(&mut self, rule: usize) {
        if self.symbols[rule] != NONE {
            return self.out.code.push(self.symbols[rule]);
        }
        let span = self.out.spans.len();
        if self.pays[rule] {
            self.symbols[rule] = self.out.lengths.len() as u32;
            self.out.lengths.push(self.lengths[self.first_rule as usize + rule]);
            self.out.spans.push((self.out.code.len() as u32, 0));
        }
        self.rules[rule].iter().for_each(|&half| self.emit(half));
        if self.pays[rule] {
            self.out.spans[span].1 = self.out.code.len() as u32;
        }
    }
}
