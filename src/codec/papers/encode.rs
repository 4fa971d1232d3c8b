//! Encodes one block by itself, as the papers do, with any kind of dictionary.
//!
//! The main path also falls back on this for a dictionary that the quick parser cannot use, and for a block
//! that a false hash match has spoiled.

use super::multi;
use super::outer::{self, Codeword, ModelTrainer};
use super::trees::Tree;
use crate::codec::dictionary::base::Dictionary;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::block::Body;
use crate::codec::encode::local::{BlockParser, ParseTables};
use crate::codec::encode::recipe::{Method, Recipe};
use crate::codec::encode::sampler::TRAINING_PIECE_LEN;
use crate::codec::encode::vf;
use crate::codec::head::Coding;
use crate::codec::numbers::Fields;
use crate::util::parallel;

/// The outer model counts in how many blocks of this length each phrase occurs.
const MODEL_BLOCK_LEN: usize = 64 << 10;
/// This many of those blocks are parsed in parallel before they are counted.
const MODEL_BATCH: usize = 64;

/// The tables for parsing with one dictionary. Every method must be given that same dictionary, expanded.
pub enum PaperEncoder {
    RePair(Box<ParseTables>),
    Tree(Tree),
    /// The dictionary itself holds the virtual tree, because decoding needs it too.
    MultiTree,
}

fn phrases_of(dictionary: &Dictionary) -> &Phrases {
    dictionary.expanded().expect("a coder's dictionary has been expanded")
}

impl PaperEncoder {
    pub fn new(dictionary: &Dictionary) -> PaperEncoder {
        let phrases = phrases_of(dictionary);
        if dictionary.papers.multi_tree().is_some() {
            PaperEncoder::MultiTree
        } else if dictionary.papers.width().is_some() {
            PaperEncoder::Tree(Tree::new(phrases.iter().collect()))
        } else {
            PaperEncoder::RePair(Box::new(ParseTables::new(phrases, phrases.len())))
        }
    }

    /// How many phrases a sample parses into. A piece that a tree cannot parse counts one for each byte.
    pub fn count_phrases(&self, dictionary: &Dictionary, sample: &[u8]) -> usize {
        if let PaperEncoder::RePair(parse_tables) = self {
            return parse_tables.count(sample);
        }
        let count =
            |piece: &[u8]| self.parse_with_tree(dictionary, piece).map_or(piece.len(), |ids| ids.len());
        sample.chunks(TRAINING_PIECE_LEN).map(count).sum()
    }

    /// The body for `text`, or `None` if the dictionary is a tree that cannot parse it.
    pub fn body(
        &self,
        dictionary: &Dictionary,
        text: &[u8],
        recipe: &Recipe,
        block_parser: &mut BlockParser,
    ) -> Option<Body> {
        let phrases = phrases_of(dictionary);
        let wants_outer = matches!(recipe.method, Method::Papers(plan) if plan.outer);
        let model = dictionary.papers.outer().filter(|_| wants_outer);
        let (plain, codewords) = if let PaperEncoder::RePair(parse_tables) = self {
            let parsed = block_parser.parse(text, phrases, parse_tables, recipe.effort);
            let (checkpoint_shift, shift) = recipe.shifts_for(text.len(), parsed.code.len());
            let bytes = vf::write_imports(&parsed, Fields::default(), text.len(), checkpoint_shift);
            (Body { coding: Coding::Compact, bytes, shift }, model.map(|_| Codeword::all_of(&parsed)))
        } else {
            let plain = self.tree_body(dictionary, text, recipe.shift)?;
            (plain, model.and_then(|_| self.codewords(dictionary, text, recipe, block_parser)))
        };
        let range_coded =
            codewords.zip(model).and_then(|(codewords, model)| outer::encode(&codewords, phrases, model));
        // In a very short block, the range coder's tables cost more than they save.
        Some(match range_coded.filter(|bytes| bytes.len() < plain.bytes.len()) {
            Some(bytes) => Body { coding: Coding::Range, bytes, ..plain },
            None => plain,
        })
    }

    /// The stored form of an outer model for text like `sample`.
    pub fn train_outer_model(&self, dictionary: &Dictionary, sample: &[u8], recipe: &Recipe) -> Vec<u8> {
        let mut trainer = ModelTrainer::new(phrases_of(dictionary));
        for batch in sample.chunks(MODEL_BLOCK_LEN * MODEL_BATCH) {
            let parse =
                |block_parser: &mut BlockParser, text| self.codewords(dictionary, text, recipe, block_parser);
            let parses = parallel::map(recipe.training.threads, batch.chunks(MODEL_BLOCK_LEN), parse);
            parses.iter().flatten().for_each(|codewords| trainer.add(codewords));
        }
        trainer.finish()
    }

    fn tree_body(&self, dictionary: &Dictionary, text: &[u8], shift: u32) -> Option<Body> {
        if let Some(tree) = dictionary.papers.multi_tree() {
            return Some(Body { coding: Coding::MultiTree, bytes: multi::write(text, tree, shift)?, shift });
        }
        let code = self.parse_with_tree(dictionary, text)?;
        let bytes =
            vf::write_direct(&code, dictionary.papers.width()?, phrases_of(dictionary), text.len(), shift);
        Some(Body { coding: Coding::Direct, bytes, shift })
    }

    /// The parse of `text` in the form that the outer coder takes.
    fn codewords(
        &self,
        dictionary: &Dictionary,
        text: &[u8],
        recipe: &Recipe,
        block_parser: &mut BlockParser,
    ) -> Option<Vec<Codeword>> {
        if let PaperEncoder::RePair(parse_tables) = self {
            let parsed = block_parser.parse(text, phrases_of(dictionary), parse_tables, recipe.effort);
            return Some(Codeword::all_of(&parsed));
        }
        Some(self.parse_with_tree(dictionary, text)?.into_iter().map(Codeword::of_phrase).collect())
    }

    /// The numbers of the phrases into which a parse tree cuts `text`.
    fn parse_with_tree(&self, dictionary: &Dictionary, text: &[u8]) -> Option<Vec<u32>> {
        if let PaperEncoder::Tree(tree) = self {
            let mut code = Vec::new();
            return tree.parse(text, &mut code).then_some(code);
        }
        Some(dictionary.papers.multi_tree()?.parse(text)?.iter().map(|token| token.phrase).collect())
    }
}

#[cfg(test)]
mod tests {
    use crate::codec::decode::block::BlockDecoder;
    use crate::codec::dictionary::base::{Codec, Dictionary, Outer};
    use crate::codec::dictionary::phrasebook::Phrasebook;
    use crate::codec::encode::coder::{Coder, Draft};
    use crate::codec::encode::region_coder::{Job, Workspace};
    use crate::codec::head::Coding;
    use crate::write::config::settings::Settings;
    use crate::{PackOptions, Result};

    /// Returns a text, the stored dictionary for it, and its block.
    fn example(codec: Codec, outer: Option<Outer>) -> (Vec<u8>, Vec<u8>, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(1);
        let mut words = |count| -> Vec<u8> {
            let choices = ["to ", "be ", "or ", "not ", "that is ", "the question\n"];
            (0..count).flat_map(|_| choices[random.usize(..6)].bytes()).collect()
        };
        let sample = words(if codec == Codec::Repair { 2000 } else { 60 });
        let text = words(2000);
        let codeword_bits = codec.tree_kind().map(|_| 5);
        let options = PackOptions { codec, outer, codeword_bits, ..PackOptions::default() };
        let recipe = super::Recipe { shift: 8, ..Settings::new(&options).unwrap().recipe };
        let (coder, stored) = Coder::train(1, sample, &recipe, &Default::default()).unwrap();
        let draft = Draft { start: 0, text, back_references: Vec::new() };
        let job = Job { coder: &coder, recipe: &recipe, progress: &Default::default(), threads: &|| 1 };
        let mut parts = job.encode(std::slice::from_ref(&draft), &mut Workspace::default()).unwrap();
        let block = parts[0].payloads.remove(0);
        (draft.text, stored, block)
    }

    fn load(stored: &[u8]) -> Result<Phrasebook> {
        Ok(Phrasebook::plain(Dictionary::load(stored)?.into()))
    }

    fn read(dictionary: &Phrasebook, block: &[u8]) -> Result<(Coding, Vec<u8>)> {
        let mut opened = BlockDecoder::default();
        opened.open_payload(block)?;
        let len = opened.outline.literal_len;
        opened.literal_text(dictionary, len / 3..len / 2)?;
        Ok((opened.head.coding, opened.literal_text(dictionary, 0..len)?.to_vec()))
    }

    /// Variants with one byte changed or the end cut off: at each of the first 40 bytes, which hold the
    /// lengths, and at about 30 others.
    fn altered(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let change = move |at: usize, by: u8| [&bytes[..at], &[bytes[at] ^ by], &bytes[at + 1..]].concat();
        (0..bytes.len())
            .filter(|at| at < &40 || at % (bytes.len() / 30 + 1) == 0)
            .flat_map(move |at| [change(at, 1), change(at, 0x10), change(at, 0x80), bytes[..at].to_vec()])
    }

    #[test]
    fn altered_dictionaries_and_blocks_give_an_error_or_text_of_the_stated_length() {
        let cases = [
            (Codec::StvfAi, None, Coding::Direct),
            (Codec::AivfMulti, None, Coding::MultiTree),
            (Codec::Tunstall, Some(Outer::Range), Coding::Range),
            (Codec::Repair, Some(Outer::Range), Coding::Range),
        ];
        for (codec, outer, coding) in cases {
            let (text, stored, block) = example(codec, outer);
            let dictionary = load(&stored).unwrap();
            assert!(read(&dictionary, &block).unwrap() == (coding, text.clone()), "{codec:?}");
            for stored in altered(&stored) {
                let got = load(&stored).and_then(|dictionary| read(&dictionary, &block));
                assert!(got.map_or_else(|error| error.is_bad_archive(), |(_, got)| got.len() == text.len()));
            }
            for altered in altered(&block) {
                let got = read(&dictionary, &altered);
                assert!(got.map_or_else(|error| error.is_bad_archive(), |_| altered.len() == block.len()));
            }
            assert!(
                coding == Coding::Direct
                    || read(&Phrasebook::plain(Dictionary::single_bytes()), &block).is_err()
            );
        }
    }
}
