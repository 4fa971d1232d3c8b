//! A base dictionary together with the tables that parsing with it needs, and how one is trained.

use std::sync::{Arc, OnceLock};

pub use super::block::Draft;
use super::matcher::{MAX_MATCHED, Matcher};
use super::quick::QuickParser;
use super::recipe::{Method, Recipe};
use super::sampler::{Sampler, TRAINING_PIECE_LEN};
use super::table::Table;
use super::train;
use crate::codec::bits::varint::Cursor;
use crate::codec::dictionary::base::{Codec, Dictionary, FIT_BYTES};
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::numbers::Fields;
use crate::codec::papers::encode::PaperEncoder;
use crate::error::{Error, Result};
use crate::util::progress::Progress;

/// The numeric fields to delta-code are chosen separately for each part of a sample of this length.
const DELTA_PART_LEN: usize = 4 << 20;

/// A dictionary that is ready for encoding. Threads share it, and its tables are built on first use.
pub struct Coder {
    /// The dictionary's number in the archive.
    pub number: u32,
    /// Its phrases have been expanded.
    pub dictionary: Arc<Dictionary>,
    matcher: OnceLock<Matcher>,
    papers: OnceLock<PaperEncoder>,
}

impl Coder {
    /// The coder of dictionary 0, whose phrases are the 256 single bytes.
    pub fn single_bytes() -> Coder {
        Coder::new(0, Dictionary::single_bytes())
    }

    fn new(number: u32, dictionary: Arc<Dictionary>) -> Coder {
        Coder { number, dictionary, matcher: OnceLock::new(), papers: OnceLock::new() }
    }

    /// A coder for a dictionary from an archive. Fails if it is a Re-Pair dictionary that lacks a single
    /// byte: readers accept that, but the parsers need every byte.
    pub fn load(number: u32, dictionary: Arc<Dictionary>) -> Result<Coder> {
        let mut has_byte = [false; 256];
        for phrase in dictionary.phrases()?.iter().filter(|phrase| phrase.len() == 1) {
            has_byte[usize::from(phrase[0])] = true;
        }
        if dictionary.header.codec == Codec::Repair && has_byte.contains(&false) {
            return Err(Error::invalid("the dictionary does not have a phrase for every byte"));
        }
        Ok(Coder::new(number, dictionary))
    }

    /// A coder for dictionary `number` of an archive, which may be a layer. A layer's phrases are joined to
    /// those of its base.
    pub fn over(number: u32, phrases: &Phrasebook) -> Result<Coder> {
        Coder::load(number, phrases.joined()?)
    }

    /// Trains a dictionary on `sample`. Returns its coder and its bytes as they are stored.
    pub fn train(
        number: u32,
        sample: Vec<u8>,
        recipe: &Recipe,
        progress: &Progress,
    ) -> Result<(Coder, Vec<u8>)> {
        let mut sample = Table::from(sample);
        let body = match recipe.method {
            Method::Regions(_) => {
                sample.chunks_mut(DELTA_PART_LEN).for_each(delta_code);
                train::train(&sample, recipe.training, progress)?.encode()
            }
            Method::Papers(plan) => plan.train(&sample, recipe.training, progress)?,
        };
        // Encoding with the dictionary as a reader will load it means that the two cannot disagree.
        let dictionary = Dictionary::read_body(recipe.codec(), &mut Cursor::new(&body))?;
        dictionary.phrases()?;
        let mut coder = Coder::new(number, Arc::new(dictionary));
        let mut header = coder.dictionary.header;
        header.fit = coder.fit(&sample);
        let mut stored = Vec::new();
        header.write(&mut stored);
        stored.extend(body);
        if let Method::Papers(plan) = recipe.method
            && plan.outer
        {
            stored.extend(coder.papers().train_outer_model(&coder.dictionary, &sample, recipe));
            coder.dictionary = Arc::new(Dictionary::load(&stored)?);
        }
        Ok((coder, stored))
    }

    /// The *fit* that a dictionary's header records: how many phrases [`FIT_BYTES`] bytes of `text` take.
    fn fit(&self, text: &[u8]) -> u32 {
        let sample = Sampler::one_in(text.len() / FIT_BYTES + 1, TRAINING_PIECE_LEN).collect([text]);
        let phrases = match self.matcher() {
            Some(matcher) => {
                let mut symbols = Vec::new();
                QuickParser::default().parse(matcher, &sample, 2, &mut symbols);
                symbols.len()
            }
            None => self.papers().count_phrases(&self.dictionary, &sample),
        };
        (phrases * FIT_BYTES / sample.len().max(1)).min(FIT_BYTES) as u32
    }

    pub(super) fn phrases(&self) -> &Phrases {
        self.dictionary.expanded().expect("a coder's dictionary has been expanded")
    }

    /// The quick parser's table, unless the dictionary is a parse tree or has too many phrases for one.
    pub(super) fn matcher(&self) -> Option<&Matcher> {
        let phrases = self.phrases();
        (self.dictionary.header.codec == Codec::Repair && phrases.len() <= MAX_MATCHED)
            .then(|| self.matcher.get_or_init(|| Matcher::new(phrases)))
    }

    /// The encoder for single blocks, which works with every dictionary.
    pub(super) fn papers(&self) -> &PaperEncoder {
        self.papers.get_or_init(|| PaperEncoder::new(&self.dictionary))
    }
}

/// Delta-codes the numbers in a sample, so that it looks as the text will when it is parsed.
fn delta_code(sample: &mut [u8]) {
    let fields = Fields::choose(&sample.chunks(FIT_BYTES).collect::<Vec<_>>());
    if let Some(delta_coded) = fields.to_deltas(sample) {
        sample.copy_from_slice(&delta_coded);
    }
}
