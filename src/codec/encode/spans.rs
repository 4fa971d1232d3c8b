//! Turns a block's local rules into spans. A rule is expanded where it is first used, and later uses are one
//! codeword that refers to that range of the block's codewords.

use super::table::discard;
use crate::codec::bits::sort::sort_by_high_half;

const NONE: u32 = u32::MAX;

/// A text as a sequence of symbols, which number the imports first and then the rules.
pub struct Grammar {
    /// Phrase numbers, ascending.
    pub imports: Vec<u32>,
    /// The local rules, all of which are used. A rule's halves are earlier symbols, except in a grammar that
    /// is passed straight to [`Grammar::into_all_spans`].
    pub rules: Vec<[u32; 2]>,
    /// The length in bytes of each symbol.
    pub lengths: Vec<u32>,
    pub sequence: Vec<u32>,
}

/// A text as codewords, which number the imports first and then the spans.
#[derive(Default)]
pub struct ParsedBlock {
    /// Phrase numbers, ascending.
    pub imports: Vec<u32>,
    /// Local rules, as (start, end) in `code`, sorted by start. Each ends before its first use.
    pub spans: Vec<(u32, u32)>,
    /// The length in bytes of each symbol.
    pub lengths: Vec<u32>,
    pub code: Vec<u32>,
}

impl ParsedBlock {
    /// Frees the block, and returns the pages of its long lists to the system.
    pub fn discard(self) {
        discard(self.imports);
        discard(self.spans);
        discard(self.lengths);
        discard(self.code);
    }

    /// Replaces each import `i` by `numbers[i]`, sorts the imports, and updates the codewords to match.
    pub fn renumber(&mut self, numbers: &[u32]) {
        let keyed =
            self.imports.iter().zip(0..).map(|(&old, index)| u64::from(numbers[old as usize]) << 32 | index);
        let mut order: Vec<u64> = keyed.collect();
        sort_by_high_half(&mut order);
        let mut symbols = (0..self.lengths.len() as u32).collect::<Vec<_>>();
        let lengths = self.lengths.clone();
        for (new, key) in order.into_iter().enumerate() {
            let old = key as u32 as usize;
            self.imports[new] = (key >> 32) as u32;
            self.lengths[new] = lengths[old];
            symbols[old] = new as u32;
        }
        for symbol in &mut self.code {
            *symbol = symbols[*symbol as usize];
        }
    }
}

impl Grammar {
    /// How often each symbol occurs in the sequence and in the rules.
    pub fn uses(&self) -> Vec<u32> {
        let mut uses = vec![0; self.lengths.len()];
        self.sequence.iter().chain(self.rules.as_flattened()).for_each(|&symbol| uses[symbol as usize] += 1);
        uses
    }

    /// For each symbol, an offset at which the text holds it.
    pub fn first_places(&self) -> Vec<usize> {
        let mut places = vec![0; self.lengths.len()];
        let mut at = 0;
        for &symbol in &self.sequence {
            places[symbol as usize] = at;
            at += self.lengths[symbol as usize] as usize;
        }
        for (rule, &[left, right]) in (self.imports.len()..places.len()).zip(&self.rules).rev() {
            places[left as usize] = places[rule];
            places[right as usize] = places[rule] + self.lengths[left as usize] as usize;
        }
        places
    }

    /// Turns the rules into spans. A rule that would save fewer than `min_saving` codewords is expanded at
    /// every use.
    pub fn into_spans(self, min_saving: u32) -> ParsedBlock {
        let first_rule = self.imports.len();
        let uses = self.uses();
        let mut widths = vec![1u32; self.lengths.len()];
        let pays = self.rules.iter().zip(first_rule..).map(|(&[left, right], symbol)| {
            let width = widths[left as usize] + widths[right as usize];
            let pays = u64::from(width - 1) * u64::from(uses[symbol] - 1) >= min_saving.into();
            widths[symbol] = if pays { 1 } else { width };
            pays
        });
        let pays = pays.collect();
        self.write_codewords(pays)
    }

    /// Turns every rule that is used at least twice into a span, and expands the others.
    pub fn into_all_spans(self) -> ParsedBlock {
        let pays = self.uses()[self.imports.len()..].iter().map(|&uses| uses > 1).collect();
        self.write_codewords(pays)
    }

    fn write_codewords(self, pays: Vec<bool>) -> ParsedBlock {
        let mut symbols: Vec<u32> = (0..self.imports.len() as u32).collect();
        symbols.resize(self.lengths.len(), NONE);
        let mut out = ParsedBlock {
            lengths: self.lengths.clone(),
            code: Vec::with_capacity(self.sequence.len() + self.rules.len()),
            ..ParsedBlock::default()
        };
        out.lengths.truncate(self.imports.len());
        let mut writer = SpanWriter { grammar: &self, pays, symbols, out };
        for &symbol in &self.sequence {
            writer.emit(symbol);
        }
        let out = writer.out;
        ParsedBlock { imports: self.imports, ..out }
    }
}

struct SpanWriter<'a> {
    grammar: &'a Grammar,
    /// Whether each rule gets a span.
    pays: Vec<bool>,
    /// The codeword of each symbol, once it has one.
    symbols: Vec<u32>,
    out: ParsedBlock,
}

impl SpanWriter<'_> {
    #[inline(always)]
    fn emit(&mut self, symbol: u32) {
        match self.symbols[symbol as usize] {
            NONE => self.write_out(symbol as usize),
            codeword => self.out.code.push(codeword),
        }
    }

    /// Expands a rule into codewords. The depth of the recursion is at most the rule's length in bytes.
    fn write_out(&mut self, symbol: usize) {
        let rule = symbol - self.grammar.imports.len();
        let span = self.out.spans.len();
        if self.pays[rule] {
            self.symbols[symbol] = self.out.lengths.len() as u32;
            self.out.lengths.push(self.grammar.lengths[symbol]);
            self.out.spans.push((self.out.code.len() as u32, 0));
        }
        let [left, right] = self.grammar.rules[rule];
        self.emit(left);
        self.emit(right);
        if self.pays[rule] {
            self.out.spans[span].1 = self.out.code.len() as u32;
        }
    }
}
