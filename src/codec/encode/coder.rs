//! Turns text into block payloads with one dictionary.

use std::borrow::Cow;
use std::sync::Arc;

use super::local::Speller;
use super::matcher::Matcher;
use super::parser::{Body, PROBE_LEN, Parser, phrases_of};
use super::recipe::Recipe;
use super::survey::{Sort, survey};
use super::train;
use crate::codec::bits::varint::Cursor;
use crate::codec::bits::zstd;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::base::{Codec, Dictionary, FIT_BYTES};
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::head::{Coding, Copy, Head, MAX_SHIFT, Outline};
use crate::codec::numbers::Fields;
use crate::codec::papers::outer::Model;
use crate::error::{Error, Result};
use crate::util::progress::Progress;

/// A sample's numbers are judged in stretches of this length.
const SAMPLE_STRETCH: usize = 4 << 20;
const COPIED_SHIFT: u32 = 13;

/// A block's text, before it is coded.
pub struct Draft {
    pub start: u64,
    pub text: Vec<u8>,
    pub copies: Vec<Copy>,
}

impl Draft {
    /// The text less its copies.
    pub fn own_text(&self) -> Cow<'_, [u8]> {
        if self.copies.is_empty() {
            return Cow::Borrowed(&self.text);
        }
        let (mut own, mut end) = (Vec::with_capacity(self.text.len()), 0);
        for copy in &self.copies {
            own.extend_from_slice(&self.text[end..copy.at]);
            end = copy.at + copy.len;
        }
        own.extend_from_slice(&self.text[end..]);
        Cow::Owned(own)
    }

    /// The payload of a block frame, with this number for its dictionary if it needs one.
    pub(super) fn payload(&self, body: &Body, dictionary: u32) -> Vec<u8> {
        let mut outline = Vec::new();
        // Marks would be most of a block that is nearly all copies.
        let is_copied = self.copies.iter().map(|copy| copy.len).sum::<usize>() > self.text.len() / 16 * 15;
        let shift = if is_copied { body.shift.max(COPIED_SHIFT) } else { body.shift };
        let newlines = Outline::write(&mut outline, self.start, &self.text, &self.copies, shift);
        let (coding, mut payload) = (body.coding, Vec::with_capacity(32 + outline.len() + body.bytes.len()));
        let dictionary = if coding.uses_phrases() { dictionary } else { 0 };
        Head { start: self.start, len: self.text.len() as u64, newlines, coding, dictionary }
            .write(&mut payload);
        payload.extend_from_slice(&outline);
        payload.extend_from_slice(&body.bytes);
        payload
    }

    /// The payload of a block that needs no dictionary.
    pub fn with_zstd(&self, level: i32) -> Vec<u8> {
        self.payload(&zstd_body(&self.own_text(), level), 0)
    }
}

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
        mut sample: Vec<u8>,
        recipe: &Recipe,
        progress: &Progress,
    ) -> Result<(Coder, Vec<u8>)> {
        for stretch in sample.chunks_mut(SAMPLE_STRETCH) {
            take_steps(stretch, recipe);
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
        let own = draft.own_text();
        let rivalry = CodingChoice::new(&own, survey(&draft.text), recipe);
        let spell = || self.parser.body(&self.dictionary, &own, recipe, &mut workspace.speller);
        let spelt = rivalry.wants_grammar().then(spell).flatten();
        let payload = draft.payload(&rivalry.settle(spelt, draft, &own, recipe), self.number);
        if reads_back(&payload, &own, &Phrasebook::plain(Arc::clone(&self.dictionary)), &mut workspace.opened)
        {
            return payload;
        }
        debug_assert!(false, "a block does not read back");
        log::warn!("the block at byte {} did not read back, so it is stored as it is", draft.start);
        draft.payload(&Body { coding: Coding::Stored, bytes: own.to_vec(), shift: MAX_SHIFT }, 0)
    }
}

fn probe(text: &[u8]) -> Vec<u8> {
    text.chunks(PROBE_LEN).step_by(text.len() / FIT_BYTES + 1).collect::<Vec<_>>().concat()
}

/// Makes a sample look as its text will when it is parsed.
fn take_steps(sample: &mut [u8], recipe: &Recipe) {
    if recipe.region.is_some()
        && let Some(stepped) = Fields::choose(&sample.chunks(FIT_BYTES).collect::<Vec<_>>()).to_steps(sample)
    {
        sample.copy_from_slice(&stepped);
    }
}

/// People delete their originals, so every block is read back before it is written.
pub(super) fn reads_back(
    payload: &[u8],
    own: &[u8],
    phrases: &Phrasebook,
    opened: &mut BlockDecoder,
) -> bool {
    opened.open_copy(payload).is_ok() && opened.own_text(phrases, 0..own.len()).is_ok_and(|text| text == own)
}

fn zstd_body(own: &[u8], level: i32) -> Body {
    Body { coding: Coding::Zstd, bytes: zstd::compress(own, level), shift: MAX_SHIFT }
}

/// Text takes the grammar, if that can spell it. Binary data takes zstd where that is clearly smaller.
pub(super) struct CodingChoice {
    pub sort: Sort,
    zstd: Option<Body>,
    own_len: usize,
}

impl CodingChoice {
    pub fn new(own: &[u8], sort: Sort, recipe: &Recipe) -> CodingChoice {
        let zstd = match sort {
            Sort::Text => None,
            Sort::Binary => Some(zstd_body(own, recipe.zstd_level)),
            Sort::Dense => Some(zstd_body(own, 1)),
        };
        CodingChoice { sort, zstd, own_len: own.len() }
    }

    pub fn wants_grammar(&self) -> bool {
        self.sort != Sort::Dense
            && self.zstd.as_ref().is_none_or(|zstd| zstd.bytes.len() <= self.own_len / 4 * 3)
    }

    /// The body to write, given the grammar's.
    pub fn settle(self, spelt: Option<Body>, draft: &Draft, own: &[u8], recipe: &Recipe) -> Body {
        let body = match self.zstd {
            None => spelt.unwrap_or_else(|| zstd_body(own, recipe.zstd_level)),
            Some(zstd) => {
                spelt.filter(|spelt| spelt.bytes.len() / 11 * 10 < zstd.bytes.len()).unwrap_or(zstd)
            }
        };
        // Text that is nearly all copies stays with the grammar, whose few fields cost little.
        let worthwhile = if self.sort == Sort::Text {
            draft.text.len().min(own.len() + 32)
        } else {
            own.len() - own.len() / 64
        };
        if body.bytes.len() < worthwhile {
            body
        } else {
            Body { coding: Coding::Stored, bytes: own.to_vec(), shift: recipe.shift }
        }
    }
}
