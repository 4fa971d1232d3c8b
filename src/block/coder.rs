//! Turns text into block payloads with one dictionary.

use std::borrow::Cow;
use std::sync::Arc;

use super::dictionary::{Codec, Dictionary, FIT_BYTES, Preface};
use super::head::{Coding, Copy, Head, Outline};
use super::opened::Opened;
use super::outer::Model;
use super::parser::{PROBE_LEN, Parser};
use super::recipe::Recipe;
use super::survey::{Sort, survey};
use super::vf::MAX_SHIFT;
use crate::bits::varint::Cursor;
use crate::bits::zstd;
use crate::error::{Error, Result};
use crate::grammar::local::Speller;
use crate::grammar::train;
use crate::progress::Progress;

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
}

/// One thread's working memory.
#[derive(Default)]
pub struct Workspace {
    speller: Speller,
    opened: Opened,
}

/// A dictionary made ready for coding. Threads share it.
pub struct Coder {
    /// The dictionary's number in the archive.
    pub number: u32,
    pub dictionary: Arc<Dictionary>,
    parser: Parser,
}

impl Coder {
    pub fn new(number: u32, dictionary: Arc<Dictionary>) -> Coder {
        Coder { number, parser: Parser::new(&dictionary), dictionary }
    }

    /// A coder for a dictionary from an archive, which a reader may accept and a parser cannot.
    pub fn load(number: u32, dictionary: Arc<Dictionary>) -> Result<Coder> {
        let mut single = [false; 256];
        dictionary
            .phrases
            .iter()
            .filter(|phrase| phrase.len() == 1)
            .for_each(|phrase| single[usize::from(phrase[0])] = true);
        if dictionary.preface.codec == Codec::Repair && single.contains(&false) {
            return Err(Error::invalid("the dictionary cannot spell every byte"));
        }
        Ok(Coder::new(number, dictionary))
    }

    /// Trains on `sample`, and returns the coder with its dictionary as it is stored.
    pub fn train(
        number: u32,
        sample: &[u8],
        recipe: &Recipe,
        progress: &Progress,
    ) -> Result<(Coder, Vec<u8>)> {
        let body = match recipe.tree {
            Some(tree) => tree.train(sample)?,
            None => train::train(sample, recipe.plan, progress)?.encode(),
        };
        // Coding with what a reader will load means that the two cannot disagree.
        let (shape, phrases) = Dictionary::read_body(recipe.codec, &mut Cursor::new(&body))?;
        let preface = Preface { codec: recipe.codec, phrases: phrases.len() as u32, fit: 0 };
        let mut coder = Coder::new(number, Arc::new(Dictionary { preface, phrases, shape, outer: None }));
        let fit = coder.fit(sample).min(FIT_BYTES as u32);
        let model = recipe.outer.then(|| coder.parser.outer_model(&coder.dictionary, sample, recipe));
        let dictionary = Arc::get_mut(&mut coder.dictionary).expect("not yet shared");
        let mut stored = Vec::new();
        dictionary.preface.fit = fit;
        dictionary.preface.write(&mut stored);
        stored.extend(body);
        if let Some(model) = model {
            dictionary.outer = Some(Model::load(&mut Cursor::new(&model), &dictionary.phrases)?);
            stored.extend(model);
        }
        Ok((coder, stored))
    }

    /// The phrases that [`FIT_BYTES`] bytes of this text take, judged on pieces from all over it.
    pub fn fit(&self, text: &[u8]) -> u32 {
        let probe: Vec<u8> =
            text.chunks(PROBE_LEN).step_by(text.len() / FIT_BYTES + 1).flatten().copied().collect();
        (self.parser.count(&self.dictionary, &probe) * FIT_BYTES / probe.len().max(1)) as u32
    }

    /// The payload of a block frame.
    pub fn encode(&self, draft: &Draft, recipe: &Recipe, workspace: &mut Workspace) -> Vec<u8> {
        let own = draft.own_text();
        let (coding, body) = self.choose(&own, &draft.text, recipe, workspace);
        let payload = self.payload(draft, coding, &body, recipe);
        // People delete their originals, so every block is read back before it is written.
        let opened = &mut workspace.opened;
        if opened.open_copy(&payload).is_ok()
            && opened.own_text(&self.dictionary, 0..own.len()).is_ok_and(|text| *text == *own)
        {
            return payload;
        }
        debug_assert!(false, "a block does not read back");
        log::warn!("the block at byte {} did not read back, so it is stored as it is", draft.start);
        self.payload(draft, Coding::Stored, &own, recipe)
    }

    fn payload(&self, draft: &Draft, coding: Coding, body: &[u8], recipe: &Recipe) -> Vec<u8> {
        let line_shift = if coding == Coding::Zstd { MAX_SHIFT } else { recipe.shift };
        let mut outline = Vec::new();
        let newlines = Outline::write(&mut outline, draft.start, &draft.text, &draft.copies, line_shift);
        let dictionary = if coding.uses_phrases() { self.number } else { 0 };
        let mut payload = Vec::with_capacity(32 + outline.len() + body.len());
        Head { start: draft.start, len: draft.text.len() as u64, newlines, coding, dictionary }
            .write(&mut payload);
        payload.extend_from_slice(&outline);
        payload.extend_from_slice(body);
        payload
    }

    /// Text takes the grammar, if that can spell it. Binary data takes zstd where that is clearly smaller.
    fn choose<'a>(
        &self,
        own: &'a [u8],
        text: &[u8],
        recipe: &Recipe,
        workspace: &mut Workspace,
    ) -> (Coding, Cow<'a, [u8]>) {
        let sort = survey(text);
        let mut spell = || self.parser.body(&self.dictionary, own, recipe, &mut workspace.speller);
        let zstd = |level| (Coding::Zstd, zstd::compress(own, level));
        let (coding, body) = match sort {
            Sort::Text => spell().unwrap_or_else(|| zstd(recipe.zstd_level)),
            Sort::Dense => zstd(1),
            Sort::Binary => match zstd(recipe.zstd_level) {
                packed if packed.1.len() > own.len() / 4 * 3 => packed,
                packed => spell().filter(|spelt| spelt.1.len() / 11 * 10 < packed.1.len()).unwrap_or(packed),
            },
        };
        // Text that is nearly all copies stays with the grammar, whose few fields cost little.
        let worthwhile =
            if sort == Sort::Text { text.len().min(own.len() + 32) } else { own.len() - own.len() / 64 };
        if body.len() < worthwhile {
            (coding, Cow::Owned(body))
        } else {
            (Coding::Stored, Cow::Borrowed(own))
        }
    }
}
