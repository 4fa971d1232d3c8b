//! Parses text in the way that a dictionary's shape calls for, and writes the body of its block.

use super::dictionary::{Dictionary, Shape};
use super::head::Coding;
use super::outer::{self, Census, Codeword};
use super::recipe::Recipe;
use super::{multi, vf};
use crate::grammar::local::{Speller, Vocabulary};
use crate::grammar::trees::Tree;
use crate::parallel;

/// A fit is judged on pieces of this length.
pub const PROBE_LEN: usize = 1024;
/// The outer model counts the stretches of this length in which a phrase occurs.
const CENSUS_LEN: usize = 64 << 10;
/// How many of them are parsed before they are counted.
const CENSUS_BATCH: usize = 64;

/// What parsing needs beyond the dictionary itself. Every call takes that dictionary again.
pub enum Parser {
    Rules(Box<Vocabulary>),
    Tree(Tree),
    MultiTree,
}

impl Parser {
    pub fn new(dictionary: &Dictionary) -> Parser {
        match dictionary.shape {
            Shape::Rules => Parser::Rules(Vocabulary::new(&dictionary.phrases).into()),
            Shape::Tree { .. } => Parser::Tree(Tree::new(dictionary.phrases.iter().collect())),
            Shape::MultiTree(_) => Parser::MultiTree,
        }
    }

    /// How many phrases it takes to spell `text`. Text that a parse tree cannot spell counts four times
    /// its length, which is a worse fit than any sample's.
    pub fn count(&self, dictionary: &Dictionary, text: &[u8]) -> usize {
        let count =
            |piece: &[u8]| self.tree_phrases(dictionary, piece).map_or(4 * piece.len(), |ids| ids.len());
        match self {
            Parser::Rules(vocabulary) => vocabulary.count(text),
            _ => text.chunks(PROBE_LEN).map(count).sum(),
        }
    }

    /// The coding and body for `text`, unless the dictionary cannot spell it.
    pub fn body(
        &self,
        dictionary: &Dictionary,
        text: &[u8],
        recipe: &Recipe,
        speller: &mut Speller,
    ) -> Option<(Coding, Vec<u8>)> {
        let (phrases, model) = (&dictionary.phrases, dictionary.outer.as_ref().filter(|_| recipe.outer));
        let (plain, ranged) = match self {
            Parser::Rules(vocabulary) => {
                let spelling = speller.spell(text, phrases, vocabulary, recipe.effort);
                let ranged =
                    model.and_then(|model| outer::encode(&Codeword::all_of(&spelling), phrases, model));
                ((Coding::Imports, vf::write_imports(&spelling, text.len(), recipe.shift)), ranged)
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
        Some(
            ranged
                .filter(|ranged| ranged.len() < plain.1.len())
                .map_or(plain, |ranged| (Coding::Range, ranged)),
        )
    }

    /// The stored outer model for text like `sample`.
    pub fn outer_model(&self, dictionary: &Dictionary, sample: &[u8], recipe: &Recipe) -> Vec<u8> {
        let mut census = Census::new(&dictionary.phrases);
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
            Parser::Rules(vocabulary) => {
                Codeword::all_of(&speller.spell(text, &dictionary.phrases, vocabulary, recipe.effort))
            }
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
    use crate::block::coder::{Coder, Draft, Workspace};
    use crate::block::dictionary::{Codec, Dictionary, Outer};
    use crate::block::head::Coding;
    use crate::block::opened::Opened;
    use crate::pack::settings::Settings;
    use crate::{PackOptions, Result};

    /// A text, its stored dictionary, and its block.
    fn example(codec: Codec, outer: Option<Outer>) -> (Vec<u8>, Vec<u8>, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(1);
        let mut words = |count| -> Vec<u8> {
            let choices = ["to ", "be ", "or ", "not ", "that is ", "the question\n"];
            (0..count).flat_map(|_| choices[random.usize(..6)].bytes()).collect()
        };
        let (sample, text) = (words(60), words(2000));
        let codeword_bits = codec.method().map(|_| 5);
        let options = PackOptions { codec, outer, codeword_bits, ..PackOptions::default() };
        let recipe = super::Recipe { shift: 8, ..Settings::new(&options).unwrap().recipe };
        let (coder, stored) = Coder::train(1, &sample, &recipe, &Default::default()).unwrap();
        let draft = Draft { start: 0, text, copies: Vec::new() };
        let block = coder.encode(&draft, &recipe, &mut Workspace::default());
        (draft.text, stored, block)
    }

    fn read(dictionary: &Dictionary, block: &[u8]) -> Result<(Coding, Vec<u8>)> {
        let mut opened = Opened::default();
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
            let dictionary = Dictionary::load(&stored).unwrap();
            assert!(read(&dictionary, &block).unwrap() == (coding, text.clone()), "{codec:?}");
            for stored in altered(&stored) {
                let got = Dictionary::load(&stored).and_then(|dictionary| read(&dictionary, &block));
                assert!(got.map_or_else(|error| error.is_bad_archive(), |(_, got)| got.len() == text.len()));
            }
            for altered in altered(&block) {
                let got = read(&dictionary, &altered);
                assert!(got.map_or_else(|error| error.is_bad_archive(), |_| altered.len() == block.len()));
            }
            assert!(coding == Coding::Direct || read(&Dictionary::single_bytes(), &block).is_err());
        }
    }
}
