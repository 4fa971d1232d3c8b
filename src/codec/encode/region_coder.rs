//! Encodes the blocks of one region: the path that all text takes from drafts to payloads.
//!
//! The blocks are prepared, parsed with the base dictionary, factored by Re-Pair into a layer and local
//! rules, and finished. Re-Pair's memory grows with the number of symbols in the parse, not with the length
//! of the text, and text such as base64 has several times more symbols for each byte than prose. So blocks
//! are parsed only until their symbols fill the region's memory budget, and each such *part* of the region
//! is factored by itself and gets its own layer. Ordinary text fits in one part.
//!
//! With the papers' options, the middle stages are replaced by `codec::papers`, one block at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use super::block::{Block, Body, Draft};
use super::coder::Coder;
use super::level::{Layering, Level};
use super::local::{BlockParser, ParsedBlock};
use super::matcher::Matcher;
use super::quick::QuickParser;
use super::recipe::Recipe;
use super::region::{Region, RegionRules, preview};
use crate::codec::bits::varint::Cursor;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::encode::vf;
use crate::codec::head::{Coding, Head};
use crate::codec::numbers::Fields;
use crate::error::Result;
use crate::util::parallel;
use crate::util::progress::Progress;

/// A placeholder for the number of the most recent base, which is known only once that has been written.
pub const PENDING_BASE: u32 = u32::MAX - 1;
/// A placeholder for the number of the most recent layer.
pub const PENDING_LAYER: u32 = u32::MAX;

/// With fewer blocks than this, a preview gains less than its tables cost to build.
const MIN_PREVIEWED_BLOCKS: usize = 16;
/// The bytes of memory that factoring takes for each symbol: 4 in the parse, 4 in the sequence, about 20 in
/// Re-Pair's tables, and the rules that come out.
const BYTES_PER_SYMBOL: usize = 32;
/// The figure for levels that parse again. The exact parser's many small tables stay with the allocator.
const BYTES_PER_REPARSED_SYMBOL: usize = 42;

/// The payloads of consecutive blocks, and the layer that must be written before them.
pub struct Coded {
    pub layer: Option<Vec<u8>>,
    pub payloads: Vec<Vec<u8>>,
}

impl Coded {
    /// Each payload in order. The first one comes with the layer.
    pub fn into_blocks(mut self) -> impl Iterator<Item = (Option<Vec<u8>>, Vec<u8>)> {
        self.payloads.into_iter().map(move |payload| (self.layer.take(), payload))
    }

    /// The bytes of the layer and the payloads together.
    pub fn stored_len(&self) -> usize {
        self.layer.iter().chain(&self.payloads).map(Vec::len).sum()
    }
}

/// Replaces the dictionary number in a block's payload by `number`, if it is `placeholder`.
pub fn with_dictionary(payload: Vec<u8>, placeholder: u32, number: u32) -> Result<Vec<u8>> {
    let head = Head::read(&mut Cursor::new(&payload))?;
    if head.dictionary == placeholder {
        Head { dictionary: number, ..head }.replace_in(&payload)
    } else {
        Ok(payload)
    }
}

/// One thread's working memory, which it keeps from one block to the next.
#[derive(Default)]
pub struct Workspace {
    block_parser: BlockParser,
    decoder: BlockDecoder,
}

/// Everything that encoding a region needs besides its text.
pub struct Job<'a> {
    pub coder: &'a Coder,
    pub recipe: &'a Recipe,
    pub progress: &'a Progress,
    /// Returns how many threads may work on the region at the moment. It never changes the result.
    pub threads: &'a (dyn Fn() -> usize + Sync),
}

/// The blocks of a region that have not been factored yet, with the parses of the first of them.
struct Backlog<'a> {
    blocks: VecDeque<Block<'a>>,
    parses: VecDeque<Vec<u32>>,
}

impl<'a> Backlog<'a> {
    fn symbols(&self) -> usize {
        self.parses.iter().map(Vec::len).sum()
    }

    /// Parses blocks until all are parsed or there are more than `max_symbols` symbols.
    fn parse(&mut self, max_symbols: usize, matcher: &Matcher, choices: usize, threads: impl Fn() -> usize) {
        while self.parses.len() < self.blocks.len() && self.symbols() <= max_symbols {
            // A byte gives at most one symbol, so a batch overshoots the limit by at most a half.
            let mut bytes_left = max_symbols - self.symbols() + max_symbols / 2;
            let unparsed = self.blocks.range(self.parses.len()..);
            let fits = |block: &&Block| {
                bytes_left.checked_sub(block.text().len()).map(|left| bytes_left = left).is_some()
            };
            let count = unparsed.clone().take_while(fits).count().max(1);
            let parse = |(parser, symbols): &mut (QuickParser, Vec<u32>), block: &Block| {
                symbols.clear();
                parser.parse(matcher, block.text(), choices, symbols);
                symbols.clone()
            };
            self.parses.extend(parallel::map(threads(), unparsed.take(count), parse));
        }
    }

    /// Removes the next part: parsed blocks with at most about `max_symbols` symbols. A short last part would
    /// get a poor layer, so the parts are sized as if the text that is not parsed yet were like the rest.
    fn take_part(&mut self, max_symbols: usize) -> (Vec<Block<'a>>, Vec<Vec<u32>>) {
        let text_len = |count| self.blocks.range(..count).map(|block| block.text().len() as u64).sum::<u64>();
        let expected =
            self.symbols() as u64 * text_len(self.blocks.len()) / text_len(self.parses.len()).max(1);
        let share = expected.div_ceil(expected.div_ceil(max_symbols as u64).max(1)) as usize;
        let mut symbols = 0;
        let is_full = |parse: &Vec<u32>| {
            symbols += parse.len();
            symbols > share
        };
        let count = self.parses.iter().position(is_full).map_or(self.parses.len(), |last| last + 1);
        (self.blocks.drain(..count).collect(), self.parses.drain(..count).collect())
    }
}

impl Job<'_> {
    /// Encodes `drafts` as one region, and returns its parts in order.
    pub fn encode(&self, drafts: &[Draft], workspace: &mut Workspace) -> Result<Vec<Coded>> {
        if let Some(level) = self.recipe.regions()
            && let Some(matcher) = self.coder.matcher()
        {
            return self.encode_region(drafts, level, matcher);
        }
        let payloads = drafts.iter().map(|draft| self.encode_alone(draft, workspace)).collect();
        Ok(vec![Coded { layer: None, payloads }])
    }

    fn encode_region(&self, drafts: &[Draft], level: Level, matcher: &Matcher) -> Result<Vec<Coded>> {
        let fields = Fields::choose(&drafts.iter().map(|draft| &draft.text[..]).collect::<Vec<_>>());
        let blocks = parallel::map((self.threads)(), drafts.iter(), |(), draft| {
            Block::prepare(draft, fields, self.recipe.zstd_level)
        });
        // Symbols get what the text and the finished parts leave of the budget. Only blocks that are longer
        // than a region can use it up, and the lower limit keeps their parts from becoming tiny.
        let mut memory_used = blocks.iter().map(Block::memory).sum::<usize>();
        let bytes_per_symbol =
            if level.reparses() > 0 { BYTES_PER_REPARSED_SYMBOL } else { BYTES_PER_SYMBOL };
        let symbol_limit =
            |used: usize| level.region_memory().saturating_sub(used).max(level.region_len) / bytes_per_symbol;

        let base = self.coder.phrases();
        let mut rules = RegionRules::over(base);
        let mut previewed = None;
        if level.preview && level.layering != Layering::Off && blocks.len() >= MIN_PREVIEWED_BLOCKS {
            let texts: Vec<&[u8]> = blocks.iter().map(Block::text).collect();
            let max_symbols = symbol_limit(memory_used);
            previewed = Some(preview(&mut rules, (base, matcher), &texts, max_symbols, (self.threads)()));
        }
        let mut backlog = Backlog { blocks: blocks.into(), parses: VecDeque::new() };
        let mut parts = Vec::new();
        while !backlog.blocks.is_empty() {
            let max_symbols = symbol_limit(memory_used);
            backlog.parse(max_symbols, previewed.as_ref().unwrap_or(matcher), level.choices, self.threads);
            if backlog.parses.len() == backlog.blocks.len() {
                // Nothing is left to parse, so Re-Pair can have the memory of the preview's matcher.
                previewed = None;
            }
            self.progress.check_cancelled()?;
            let (blocks, parses) = backlog.take_part(max_symbols);
            let symbols = parses.iter().map(Vec::len).sum::<usize>();
            log::debug!(
                "a part has {} blocks and {symbols} symbols; the limit is {max_symbols}",
                blocks.len()
            );
            let texts: Vec<&[u8]> = blocks.iter().map(Block::text).collect();
            let region = Region { base, texts: &texts, effort: self.recipe.effort, threads: self.threads };
            let (layer, parsed_blocks) = region.factor(level.layering, rules.clone(), parses);
            self.progress.check_cancelled()?;
            let stored = (layer.len() > 0).then(|| Layer::store(&layer, self.coder.number, base.len()));
            drop(layer);
            let part = self.finish_part(stored, blocks, parsed_blocks)?;
            memory_used += part.stored_len();
            parts.push(part);
        }
        Ok(parts)
    }

    /// Lays out the blocks of a part, and verifies them against its stored layer as a reader will load it.
    fn finish_part(
        &self,
        layer: Option<Vec<u8>>,
        blocks: Vec<Block>,
        parsed_blocks: Vec<ParsedBlock>,
    ) -> Result<Coded> {
        let loaded = layer.clone().map(Layer::load).transpose()?;
        let phrases = Phrasebook::new(Arc::clone(&self.coder.dictionary), loaded.map(Arc::new))?;
        phrases.expand()?;
        let number = if layer.is_some() { PENDING_LAYER } else { self.coder.number };
        let finish = |decoder: &mut BlockDecoder, (block, parsed): (Block, ParsedBlock)| {
            let draft = block.draft;
            let body = block.text.as_ref().map(|text| {
                let (checkpoint_shift, shift) = self.recipe.shifts_for(text.len(), parsed.code.len());
                let bytes = vf::write_imports(&parsed, block.deltas, text.len(), checkpoint_shift);
                Body { coding: Coding::Compact, bytes, shift }
            });
            parsed.discard();
            block.finish(body, self.recipe.shift, (number, &phrases), decoder).unwrap_or_else(|| {
                // The matcher identifies phrases by their hashes, and is wrong about once in some gigabytes.
                log::debug!("the block at byte {} is parsed again with the exact parser", draft.start);
                self.encode_alone(draft, &mut Workspace::default())
            })
        };
        let payloads = parallel::map((self.threads)(), blocks.into_iter().zip(parsed_blocks), finish);
        Ok(Coded { layer, payloads })
    }

    /// The payload of a block that is parsed by itself, without hashing and without a layer.
    fn encode_alone(&self, draft: &Draft, Workspace { block_parser, decoder }: &mut Workspace) -> Vec<u8> {
        let Job { coder, recipe, .. } = *self;
        let block = Block::prepare(draft, Fields::default(), recipe.zstd_level);
        let parse = |text| coder.papers().body(&coder.dictionary, text, recipe, block_parser);
        let body = block.text.as_deref().and_then(parse);
        let phrases = Phrasebook::plain(Arc::clone(&coder.dictionary));
        block.finish(body, recipe.shift, (coder.number, &phrases), decoder).unwrap_or_else(|| {
            debug_assert!(false, "a block does not decode to its text");
            log::warn!("the block at byte {} failed its check, so it is stored uncompressed", draft.start);
            draft.uncompressed()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::dictionary::phrases::Phrases;

    #[test]
    fn the_symbols_in_memory_stay_near_the_limit_when_the_phrases_become_short_midway() {
        const BLOCK_LEN: usize = 1000;
        const LIMIT: usize = 20_000;
        // The first blocks take one symbol for every 10 bytes, and the others one for every byte.
        let phrases = Phrases::new((0..=255).map(|byte| vec![byte]).chain([vec![b'a'; 10]]));
        let matcher = Matcher::new(&phrases);
        let draft = |number| {
            let byte = if number < 150 { b'a' } else { b'b' };
            Draft { start: 0, text: vec![byte; BLOCK_LEN], back_references: Vec::new() }
        };
        let drafts: Vec<Draft> = (0..300).map(draft).collect();
        let blocks = drafts.iter().map(|draft| Block::prepare(draft, Fields::default(), 1)).collect();
        let mut backlog = Backlog { blocks, parses: VecDeque::new() };
        let mut part_sizes = Vec::new();
        while !backlog.blocks.is_empty() {
            backlog.parse(LIMIT, &matcher, 1, || 1);
            assert!(backlog.symbols() <= LIMIT + LIMIT / 2);
            part_sizes.push(backlog.take_part(LIMIT).1.iter().map(Vec::len).sum::<usize>());
        }
        assert_eq!(part_sizes.iter().sum::<usize>(), 150 * (BLOCK_LEN / 10 + BLOCK_LEN));
        assert!(
            part_sizes.iter().all(|size| (LIMIT / 2..=LIMIT + BLOCK_LEN).contains(size)),
            "{part_sizes:?}"
        );
    }
}
