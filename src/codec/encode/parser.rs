//! Parses text in the way that a dictionary's shape calls for, and writes the body of its block.

use std::sync::OnceLock;

use super::block::Body;
use super::local::{Speller, Vocabulary};
use super::matcher::{MAX_MATCHED, Matcher};
use super::quick::QuickParser;
use super::recipe::Recipe;
use crate::codec::dictionary::base::{Dictionary, Shape};
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::vf;
use crate::codec::head::Coding;
use crate::codec::numbers::Fields;
use crate::codec::papers::multi;
use crate::codec::papers::outer::{self, Codeword, ModelTrainer};
use crate::codec::papers::trees::Tree;
use crate::util::parallel;

/// A fit is judged on pieces of this length.
pub const PROBE_LEN: usize = 1024;
/// The outer model counts the stretches of this length in which a phrase occurs.
const CENSUS_LEN: usize = 64 << 10;
/// How many of them are parsed before they are counted.
const CENSUS_BATCH: usize = 64;

/// What parsing needs beyond the dictionary itself. Every call takes that dictionary again.
pub enum Parser {
    /// Each is made when it is first needed.
    Rules(Box<(OnceLock<Matcher>, OnceLock<Vocabulary>)>),
    Tree(Tree),
    MultiTree,
}

/// The phrases of a dictionary that is being coded with.
pub fn phrases_of(dictionary: &Dictionary) -> &Phrases {
    dictionary.expanded().expect("a coder expands its dictionary")
}

fn vocabulary<'a>(made: &'a OnceLock<Vocabulary>, dictionary: &Dictionary) -> &'a Vocabulary {
    made.get_or_init(|| Vocabulary::new(phrases_of(dictionary), usize::MAX))
}

impl Parser {
    pub fn new(dictionary: &Dictionary) -> Parser {
        match dictionary.shape {
            Shape::Rules => Parser::Rules(Box::default()),
            Shape::Tree { .. } => Parser::Tree(Tree::new(phrases_of(dictionary).iter().collect())),
            Shape::MultiTree(_) => Parser::MultiTree,
        }
    }

    /// What the quick parse needs, if it can use the dictionary.
    pub fn matcher(&self, dictionary: &Dictionary) -> Option<&Matcher> {
        let Parser::Rules(made) = self else { return None };
        let phrases = phrases_of(dictionary);
        (phrases.len() <= MAX_MATCHED).then(|| made.0.get_or_init(|| Matcher::new(phrases)))
    }

    /// How many phrases it takes to spell `text`. Text that a parse tree cannot spell counts four times
    /// its length, which is a worse fit than any sample's.
    pub fn count(&self, dictionary: &Dictionary, text: &[u8]) -> usize {
        let count =
            |piece: &[u8]| self.tree_phrases(dictionary, piece).map_or(4 * piece.len(), |ids| ids.len());
        match (self, self.matcher(dictionary)) {
            (_, Some(matcher)) => {
                let mut ids = Vec::new();
                QuickParser::default().parse(matcher, text, 2, &mut ids);
                ids.len()
            }
            (Parser::Rules(made), _) => vocabulary(&made.1, dictionary).count(text),
            _ => text.chunks(PROBE_LEN).map(count).sum(),
        }
    }

    /// The body for `text`, unless the dictionary cannot spell it.
    pub fn body(
        &self,
        dictionary: &Dictionary,
        text: &[u8],
        recipe: &Recipe,
        speller: &mut Speller,
    ) -> Option<Body> {
        let (phrases, model) = (phrases_of(dictionary), dictionary.outer.as_ref().filter(|_| recipe.outer));
        let mut shift = recipe.shift;
        let (plain, ranged) = match self {
            Parser::Rules(made) => {
                let parsed = speller.spell(text, phrases, vocabulary(&made.1, dictionary), recipe.effort);
                let checkpoint_shift;
                (checkpoint_shift, shift) = recipe.shifts_for(text.len(), parsed.code.len());
                let ranged =
                    model.and_then(|model| outer::encode(&Codeword::all_of(&parsed), phrases, model));
                (
                    (
                        Coding::Compact,
                        vf::write_imports(&parsed, Fields::default(), text.len(), checkpoint_shift),
                    ),
                    ranged,
                )
            }
            _ => {
                let plain = match dictionary.multi_tree() {
                    Some(tree) => (Coding::MultiTree, multi::write(text, tree, recipe.shift)?),
                    None => {
                        let (code, width) = (self.tree_phrases(dictionary, text)?, dictionary.width()?);
                        (Coding::Direct, vf::write_direct(&code, width, phrases, text.len(), recipe.shift))
                    }
                };
                let ranged = |model| {
                    outer::encode(&self.codewords(dictionary, text, recipe, speller)?, phrases, model)
                };
                (plain, model.and_then(ranged))
            }
        };
        // In a very short block, the range coder's tables cost more than they save.
        let ranged = ranged.filter(|ranged| ranged.len() < plain.1.len());
        let (coding, bytes) = ranged.map_or(plain, |ranged| (Coding::Range, ranged));
        Some(Body { coding, bytes, shift })
    }

    /// The stored outer model for text like `sample`.
    pub fn outer_model(&self, dictionary: &Dictionary, sample: &[u8], recipe: &Recipe) -> Vec<u8> {
        let mut census = ModelTrainer::new(phrases_of(dictionary));
        for batch in sample.chunks(CENSUS_LEN * CENSUS_BATCH) {
            let parse = |speller: &mut Speller, text| self.codewords(dictionary, text, recipe, speller);
            let parses = parallel::map(recipe.plan.threads, batch.chunks(CENSUS_LEN), parse);
            parses.iter().flatten().for_each(|codewords| census.add(codewords));
        }
        census.finish()
    }

    fn codewords(
        &self,
        dictionary: &Dictionary,
        text: &[u8],
        recipe: &Recipe,
        speller: &mut Speller,
    ) -> Option<Vec<Codeword>> {
        Some(match self {
            Parser::Rules(made) => Codeword::all_of(&speller.spell(
                text,
                phrases_of(dictionary),
                vocabulary(&made.1, dictionary),
                recipe.effort,
            )),
            _ => self.tree_phrases(dictionary, text)?.into_iter().map(Codeword::of_phrase).collect(),
        })
    }

    /// The phrase numbers into which a parse tree cuts `text`.
    fn tree_phrases(&self, dictionary: &Dictionary, text: &[u8]) -> Option<Vec<u32>> {
        if let Parser::Tree(tree) = self {
            let mut code = Vec::new();
            return tree.parse(text, &mut code).then_some(code);
        }
        Some(dictionary.multi_tree()?.parse(text)?.iter().map(|step| step.phrase).collect())
    }
}

#[cfg(test)]
mod tests {
    use crate::codec::decode::block::BlockDecoder;
    use crate::codec::dictionary::base::{Codec, Dictionary, Outer};
    use crate::codec::dictionary::phrasebook::Phrasebook;
    use crate::codec::encode::coder::{Coder, Draft, Workspace};
    use crate::codec::head::Coding;
    use crate::write::config::settings::Settings;
    use crate::{PackOptions, Result};

    /// A text, its stored dictionary, and its block.
    fn example(codec: Codec, outer: Option<Outer>) -> (Vec<u8>, Vec<u8>, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(1);
        let mut words = |count| -> Vec<u8> {
            let choices = ["to ", "be ", "or ", "not ", "that is ", "the question\n"];
            (0..count).flat_map(|_| choices[random.usize(..6)].bytes()).collect()
        };
        let (sample, text) = (words(if codec == Codec::Repair { 2000 } else { 60 }), words(2000));
        let codeword_bits = codec.method().map(|_| 5);
        let options = PackOptions { codec, outer, codeword_bits, ..PackOptions::default() };
        let recipe = super::Recipe { shift: 8, ..Settings::new(&options).unwrap().recipe };
        let (coder, stored) = Coder::train(1, sample, &recipe, &Default::default()).unwrap();
        let draft = Draft { start: 0, text, copies: Vec::new() };
        let block = coder.encode(&draft, &recipe, &mut Workspace::default());
        (draft.text, stored, block)
    }

    fn load(stored: &[u8]) -> Result<Phrasebook> {
        Ok(Phrasebook::plain(Dictionary::load(stored)?.into()))
    }

    fn read(dictionary: &Phrasebook, block: &[u8]) -> Result<(Coding, Vec<u8>)> {
        let mut opened = BlockDecoder::default();
        opened.open_copy(block)?;
        let len = opened.outline.own_len;
        opened.own_text(dictionary, len / 3..len / 2)?;
        Ok((opened.head.coding, opened.own_text(dictionary, 0..len)?.to_vec()))
    }

    /// Changes and truncations: at every byte near the start, where the lengths are, and then at some.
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
