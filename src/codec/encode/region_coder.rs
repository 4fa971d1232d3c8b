//! Codes the blocks of a region together, with a layer for what they share.

use std::borrow::Cow;
use std::sync::Arc;

use super::coder::{Coder, CodingChoice, Draft, Workspace, reads_back};
use super::local::Spelling;
use super::parser::Body;
use super::quick::QuickParser;
use super::recipe::Recipe;
use super::region::{Blocks, Pairs, Region, RegionPlan, preview};
use super::survey::{Sort, survey};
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

/// These stand for the numbers of the last base and the last layer, until those are written.
pub const BASE_TO_COME: u32 = u32::MAX - 1;
pub const LAYER_TO_COME: u32 = u32::MAX;

/// A preview of fewer blocks does not repay its tables.
const MIN_PREVIEWED: usize = 16;

/// Blocks in a row, and the layer that must precede them.
pub struct Coded {
    pub layer: Option<Vec<u8>>,
    pub payloads: Vec<Vec<u8>>,
}

impl Coded {
    /// Each payload, the first with the layer.
    pub fn into_blocks(mut self) -> impl Iterator<Item = (Option<Vec<u8>>, Vec<u8>)> {
        self.payloads.into_iter().map(move |payload| (self.layer.take(), payload))
    }
}

/// A block's payload that names dictionary `number`, if it named this stand-in for it.
pub fn with_dictionary(payload: Vec<u8>, stand_in: u32, number: u32) -> Result<Vec<u8>> {
    let head = Head::read(&mut Cursor::new(&payload))?;
    if head.dictionary == stand_in {
        Head { dictionary: number, ..head }.replace_in(&payload)
    } else {
        Ok(payload)
    }
}

/// What coding needs beside the text.
pub struct Job<'a> {
    pub coder: &'a Coder,
    pub recipe: &'a Recipe,
    pub progress: &'a Progress,
    /// How many threads may work on the region at the moment. It never changes the result.
    pub threads: &'a (dyn Fn() -> usize + Sync),
}

/// A block that has been parsed with the base.
struct Parsed<'a> {
    draft: &'a Draft,
    own: Cow<'a, [u8]>,
    /// The own text with steps for some of its numbers, if that is what the grammar spells.
    stepped: Option<(Fields, Vec<u8>)>,
    rivalry: CodingChoice,
    ids: Vec<u32>,
}

impl Parsed<'_> {
    fn text(&self) -> &[u8] {
        match &self.stepped {
            Some((_, text)) => text,
            None if self.rivalry.wants_grammar() => &self.own,
            None => &[],
        }
    }
}

impl Job<'_> {
    pub fn encode(&self, drafts: &[Draft], workspace: &mut Workspace) -> Result<Vec<Coded>> {
        let Some((plan, matcher)) = self.recipe.region.and_then(|plan| Some((plan, self.coder.matcher()?)))
        else {
            let payloads = drafts.iter().map(|draft| self.coder.encode(draft, self.recipe, workspace));
            return Ok(vec![Coded { layer: None, payloads: payloads.collect() }]);
        };
        let fields = Fields::choose(&drafts.iter().map(|draft| &draft.text[..]).collect::<Vec<_>>());
        let mut blocks = parallel::map((self.threads)(), drafts.iter(), |(), draft| {
            let own = draft.own_text();
            let rivalry = CodingChoice::new(&own, survey(&draft.text), self.recipe);
            let stepped = if rivalry.sort == Sort::Text {
                fields.to_steps(&own).map(|text| (fields, text))
            } else {
                None
            };
            Parsed { draft, own, stepped, rivalry, ids: Vec::new() }
        });
        let (base, texts) = (self.coder.phrases(), blocks.iter().map(Parsed::text).collect::<Vec<_>>());
        let mut pairs = Pairs::over(base);
        let previewed = (plan.preview && plan.overhead.is_some() && drafts.len() >= MIN_PREVIEWED)
            .then(|| preview(&mut pairs, (base, matcher), &texts, (self.threads)()));
        parallel::map(
            (self.threads)(),
            blocks.iter_mut(),
            |(parser, ids): &mut (QuickParser, Vec<u32>), block| {
                ids.clear();
                parser.parse(previewed.as_ref().unwrap_or(matcher), block.text(), plan.choices, ids);
                block.ids = ids.clone();
            },
        );
        drop(previewed);
        // Text that the base hardly shrinks is split evenly, to keep within the memory bound.
        let total = blocks.iter().map(|block| block.ids.len()).sum::<usize>();
        let (share, mut coded) = (total.div_ceil(total.div_ceil(plan.max_sequence).max(1)), Vec::new());
        while !blocks.is_empty() {
            self.progress.check_cancelled()?;
            let mut sum = 0;
            let is_full = |block: &Parsed| {
                sum += block.ids.len();
                sum > share
            };
            let rest =
                blocks.split_off(blocks.iter().position(is_full).map_or(blocks.len(), |last| last + 1));
            coded.push(self.encode_parsed(std::mem::replace(&mut blocks, rest), pairs.clone(), plan)?);
        }
        Ok(coded)
    }

    fn encode_parsed(&self, mut blocks: Vec<Parsed>, pairs: Pairs, plan: RegionPlan) -> Result<Coded> {
        let (base, recipe) = (self.coder.phrases(), self.recipe);
        let parses = blocks.iter_mut().map(|block| std::mem::take(&mut block.ids)).collect();
        let texts: Vec<&[u8]> = blocks.iter().map(Parsed::text).collect();
        let Region { layer, spellings } = Region::new(
            &Blocks { base, texts: &texts, plan, effort: recipe.effort },
            pairs,
            parses,
            self.threads,
        );
        self.progress.check_cancelled()?;
        let stored = (layer.len() > 0).then(|| Layer::store(&layer, self.coder.number, base.len()));
        // The blocks are checked against the layer as a reader will load it.
        let loaded = stored.clone().map(Layer::load).transpose()?;
        let phrases = Phrasebook::new(Arc::clone(&self.coder.dictionary), loaded.map(Arc::new))?;
        phrases.expand()?;
        let number = if stored.is_some() { LAYER_TO_COME } else { self.coder.number };
        let write = |opened: &mut BlockDecoder, (block, spelling): (Parsed, Spelling)| {
            let Parsed { draft, own, stepped, rivalry, .. } = block;
            let steps = stepped.map(|stepped| stepped.0);
            let (checkpoint_shift, shift) = recipe.shifts_for(own.len(), spelling.code.len());
            let spelt = rivalry.wants_grammar().then(|| {
                let bytes =
                    vf::write_imports(&spelling, steps.unwrap_or_default(), own.len(), checkpoint_shift);
                Body { coding: Coding::Compact, bytes, shift }
            });
            let payload = draft.payload(&rivalry.settle(spelt, draft, &own, recipe), number);
            if reads_back(&payload, &own, &phrases, opened) {
                return payload;
            }
            // The matcher knows phrases by their hashes, and is wrong about once in some gigabytes.
            log::debug!("the block at byte {} is parsed again, exactly", draft.start);
            self.coder.encode(draft, recipe, &mut Workspace::default())
        };
        Ok(Coded {
            layer: stored,
            payloads: parallel::map((self.threads)(), blocks.into_iter().zip(spellings), write),
        })
    }
}
