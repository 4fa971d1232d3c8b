//! A shared dictionary: its stored bytes, and the table that readers make of them.

use std::sync::{Arc, LazyLock};

use super::outer::Model;
use crate::bits::varint::{self, Cursor};
use crate::error::{Error, Result};
use crate::grammar::phrases::Phrases;
use crate::grammar::rules::Rules;
use crate::grammar::trees::multi::MultiTree;
use crate::grammar::trees::{Method, Tree};

/// The most bytes in a stored dictionary.
pub const MAX_DICTIONARY_LEN: usize = 64 << 20;
/// A fit is the phrases that it takes to spell this many bytes.
pub const FIT_BYTES: usize = 1 << 16;

/// The way in which a dictionary is made and text is parsed with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// Re-Pair, with a shared dictionary and a local one in every block.
    #[default]
    Repair = 1,
    /// Tunstall's code, which knows only how often each byte occurs.
    Tunstall = 2,
    /// The suffix tree of the text, pruned by frequency, with codewords on its leaves.
    Stvf = 3,
    /// The same, with codewords on inner nodes too.
    StvfAi = 4,
    /// Tunstall's code, improved by codewords on inner nodes.
    Aivf = 5,
    /// The same, with one tree for each thing that the last phrase reveals about the next byte.
    AivfMulti = 6,
}

/// A second code over the codewords. It makes an archive smaller, and a read must then decode a block.
///
/// ```
/// let mut options = vfar::PackOptions::default();
/// options.level = 9;
/// options.outer = Some(vfar::Outer::Range);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outer {
    /// A range coder, with statistics that are stored with the dictionary.
    Range,
}

impl Codec {
    pub(crate) const ALL: [Codec; 6] =
        [Codec::Repair, Codec::Tunstall, Codec::Stvf, Codec::StvfAi, Codec::Aivf, Codec::AivfMulti];

    /// The name that the command line and `info` use.
    pub fn name(self) -> &'static str {
        match self {
            Codec::Repair => "repair",
            Codec::Tunstall => "tunstall",
            Codec::Stvf => "stvf",
            Codec::StvfAi => "stvf-ai",
            Codec::Aivf => "aivf",
            Codec::AivfMulti => "aivf-multi",
        }
    }

    /// How the codec grows its parse tree, if it has one.
    pub(crate) fn method(self) -> Option<Method> {
        match self {
            Codec::Repair => None,
            Codec::Tunstall => Some(Method::Tunstall),
            Codec::Stvf => Some(Method::Stvf),
            Codec::StvfAi => Some(Method::StvfAi),
            Codec::Aivf => Some(Method::Aivf),
            Codec::AivfMulti => Some(Method::AivfMulti),
        }
    }

    pub(crate) fn from_byte(byte: u8) -> Result<Codec> {
        let known = Codec::ALL.into_iter().find(|&codec| codec as u8 == byte);
        known.ok_or_else(|| Error::unsupported(format_args!("dictionary kind {byte}")))
    }
}

impl std::str::FromStr for Codec {
    type Err = Error;

    fn from_str(name: &str) -> Result<Codec> {
        Codec::ALL.into_iter().find(|codec| codec.name() == name).ok_or_else(|| {
            Error::invalid(format_args!(
                "no codec is named {name:?}; choose from {}",
                Codec::ALL.map(Codec::name).join(", ")
            ))
        })
    }
}

/// The fields that start a stored dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preface {
    pub codec: Codec,
    pub phrases: u32,
    /// How well the dictionary fitted its sample; text that fits much worse has drifted.
    pub fit: u32,
}

impl Preface {
    pub fn write(&self, out: &mut Vec<u8>) {
        for field in [self.codec as u64, self.phrases.into(), self.fit.into()] {
            varint::put(out, field);
        }
    }

    pub fn read(cursor: &mut Cursor) -> Result<Preface> {
        Ok(Preface {
            codec: Codec::from_byte(cursor.byte()?)?,
            phrases: cursor.at_most(u32::MAX.into(), "the number of phrases")? as u32,
            fit: cursor.at_most(FIT_BYTES as u64, "a dictionary's fit")? as u32,
        })
    }

    /// The rules of Re-Pair, or the phrases of a parse tree.
    pub fn rules(&self) -> u64 {
        match self.codec {
            Codec::Repair => self.phrases.saturating_sub(256).into(),
            _ => self.phrases.into(),
        }
    }
}

/// A loaded dictionary.
pub struct Dictionary {
    pub preface: Preface,
    pub phrases: Phrases,
    pub shape: Shape,
    /// What range-coded blocks need.
    pub outer: Option<Model>,
}

/// What a dictionary is, beyond its phrases.
pub enum Shape {
    Rules,
    Tree { width: u32 },
    MultiTree(Box<MultiTree>),
}

impl Dictionary {
    /// Dictionary number 0.
    pub fn single_bytes() -> Arc<Dictionary> {
        static BYTES: LazyLock<Arc<Dictionary>> = LazyLock::new(|| {
            let preface = Preface { codec: Codec::Repair, phrases: 256, fit: FIT_BYTES as u32 };
            Arc::new(Dictionary {
                preface,
                phrases: Phrases::single_bytes(),
                shape: Shape::Rules,
                outer: None,
            })
        });
        Arc::clone(&BYTES)
    }

    pub fn load(stored: &[u8]) -> Result<Dictionary> {
        let mut cursor = Cursor::new(stored);
        let preface = Preface::read(&mut cursor)?;
        let (shape, phrases) = Dictionary::read_body(preface.codec, &mut cursor)?;
        let outer = (!cursor.rest().is_empty()).then(|| Model::load(&mut cursor, &phrases)).transpose()?;
        cursor.end()?;
        if phrases.len() != preface.phrases as usize {
            return Err(Error::damaged(format_args!("{} phrases, not {}", phrases.len(), preface.phrases)));
        }
        Ok(Dictionary { preface, phrases, shape, outer })
    }

    pub(super) fn read_body(codec: Codec, cursor: &mut Cursor) -> Result<(Shape, Phrases)> {
        match codec.method() {
            None => Ok((Shape::Rules, Rules::decode(cursor)?.phrases()?)),
            Some(Method::AivfMulti) => {
                MultiTree::load(cursor).map(|(tree, phrases)| (Shape::MultiTree(tree.into()), phrases))
            }
            Some(_) => Tree::load(cursor).map(|(width, phrases)| (Shape::Tree { width }, phrases)),
        }
    }

    pub(super) fn multi_tree(&self) -> Option<&MultiTree> {
        if let Shape::MultiTree(tree) = &self.shape { Some(tree) } else { None }
    }

    /// The bits in each codeword of a parse tree.
    pub fn width(&self) -> Option<u32> {
        match &self.shape {
            Shape::Rules => None,
            Shape::Tree { width } => Some(*width),
            Shape::MultiTree(tree) => Some(tree.width()),
        }
    }

    /// The bytes of memory held.
    pub fn memory(&self) -> usize {
        self.phrases.memory()
            + self.multi_tree().map_or(0, MultiTree::memory)
            + self.outer.as_ref().map_or(0, Model::memory)
    }
}
