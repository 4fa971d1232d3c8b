//! Turns text into block payloads with one dictionary.

use std::sync::Arc;

use super::block::Block;
pub use super::block::Draft;
use super::local::Speller;
use super::matcher::Matcher;
use super::parser::{PROBE_LEN, Parser, phrases_of};
use super::recipe::Recipe;
use super::sampler::Sampler;
use super::table::Table;
use super::train;
use crate::codec::bits::varint::Cursor;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::base::{Codec, Dictionary, FIT_BYTES};
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::numbers::Fields;
use crate::codec::papers::outer::Model;
use crate::error::{Error, Result};
use crate::util::progress::Progress;

/// A sample's numbers are judged in stretches of this length.
const SAMPLE_STRETCH: usize = 4 << 20;

/// One thread's working memory.
#[derive(Default)]
pub struct Workspace {
    speller: Speller,
    opened: BlockDecoder,
}

/// A dictionary made ready for coding. Threads share it.
pub struct Coder {
    /// The dictionary's number in the archive.
    pub number: u32,
    pub dictionary: Arc<Dictionary>,
    parser: Parser,
}

impl Coder {
    /// The coder of dictionary 0.
    pub fn single_bytes() -> Coder {
        Coder::new(0, Dictionary::single_bytes())
    }

    fn new(number: u32, dictionary: Arc<Dictionary>) -> Coder {
        Coder { number, parser: Parser::new(&dictionary), dictionary }
    }

    /// A coder for a dictionary from an archive, which a reader may accept and a parser cannot.
    pub fn load(number: u32, dictionary: Arc<Dictionary>) -> Result<Coder> {
        let mut single = [false; 256];
        for phrase in dictionary.phrases()?.iter().filter(|phrase| phrase.len() == 1) {
            single[usize::from(phrase[0])] = true;
        }
        if dictionary.preface.codec == Codec::Repair && single.contains(&false) {
            return Err(Error::invalid("the dictionary cannot spell every byte"));
        }
        Ok(Coder::new(number, dictionary))
    }

    /// A coder for blocks of the dictionary `number` of an archive, which may be a layer.
    pub fn over(number: u32, phrases: &Phrasebook) -> Result<Coder> {
        Coder::load(number, phrases.joined()?)
    }

    /// Trains on `sample`, and returns the coder with its dictionary as it is stored.
    pub fn train(
        number: u32,
        sample: Vec<u8>,
        recipe: &Recipe,
        progress: &Progress,
    ) -> Result<(Coder, Vec<u8>)> {
        let mut sample = Table::from(sample);
        for segment in sample.chunks_mut(SAMPLE_STRETCH) {
            take_steps(segment, recipe);
        }
        let sample = &sample[..];
        let body = match recipe.tree {
            Some(tree) => tree.train(sample)?,
            None => train::train(sample, recipe.plan, progress)?.encode(),
        };
        // Coding with what a reader will load means that the two cannot disagree.
        let dictionary = Dictionary::read_body(recipe.codec, &mut Cursor::new(&body))?;
        dictionary.phrases()?;
        let mut coder = Coder::new(number, Arc::new(dictionary));
        let fit = coder.fit_of(&probe(sample)).min(FIT_BYTES as u32);
        let model = recipe.outer.then(|| coder.parser.outer_model(&coder.dictionary, sample, recipe));
        let dictionary = Arc::get_mut(&mut coder.dictionary).expect("not yet shared");
        let mut stored = Vec::new();
        dictionary.preface.fit = fit;
        dictionary.preface.write(&mut stored);
        stored.extend(body);
        if let Some(model) = model {
            dictionary.outer = Some(Model::load(&mut Cursor::new(&model), dictionary.phrases()?)?);
            stored.extend(model);
        }
        Ok((coder, stored))
    }

    /// The phrases that [`FIT_BYTES`] bytes of this text take, judged on pieces from all over it.
    pub fn fit(&self, text: &[u8], recipe: &Recipe) -> u32 {
        let mut probe = probe(text);
        take_steps(&mut probe, recipe);
        self.fit_of(&probe)
    }

    fn fit_of(&self, probe: &[u8]) -> u32 {
        (self.parser.count(&self.dictionary, probe) * FIT_BYTES / probe.len().max(1)) as u32
    }

    pub(super) fn phrases(&self) -> &Phrases {
        phrases_of(&self.dictionary)
    }

    pub(super) fn matcher(&self) -> Option<&Matcher> {
        self.parser.matcher(&self.dictionary)
    }

    /// The payload of a block that is coded by itself.
    pub fn encode(&self, draft: &Draft, recipe: &Recipe, workspace: &mut Workspace) -> Vec<u8> {
        let block = Block::prepare(draft, Fields::default(), recipe.zstd_level);
        let parse = |text| self.parser.body(&self.dictionary, text, recipe, &mut workspace.speller);
        let body = block.text.as_deref().and_then(parse);
        let phrases = Phrasebook::plain(Arc::clone(&self.dictionary));
        block.finish(body, recipe.shift, (self.number, &phrases), &mut workspace.opened).unwrap_or_else(
            || {
                debug_assert!(false, "a block does not decode to its text");
                log::warn!(
                    "the block at byte {} failed its check, so it is stored uncompressed",
                    draft.start
                );
                draft.uncompressed()
            },
        )
    }
}

fn probe(text: &[u8]) -> Vec<u8> {
    Sampler::one_in(text.len() / FIT_BYTES + 1, PROBE_LEN).collect([text])
}

/// Makes a sample look as its text will when it is parsed.
fn take_steps(sample: &mut [u8], recipe: &Recipe) {
    if recipe.region.is_some()
        && let Some(stepped) = Fields::choose(&sample.chunks(FIT_BYTES).collect::<Vec<_>>()).to_steps(sample)
    {
        sample.copy_from_slice(&stepped);
    }
}
