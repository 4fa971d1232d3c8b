//! A shared dictionary: its stored bytes, and the table that readers make of them.

use std::sync::{Arc, LazyLock};

use crate::bits::varint::{self, Cursor};
use crate::error::{Error, Result};
use crate::grammar::phrases::Phrases;
use crate::grammar::rules::Rules;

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
}

impl Codec {
    pub(crate) const ALL: [Codec; 1] = [Codec::Repair];

    /// The name that the command line and `info` use.
    pub fn name(self) -> &'static str {
        match self {
            Codec::Repair => "repair",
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

    /// The phrases that are more than a symbol of the alphabet.
    pub fn rules(&self) -> u64 {
        match self.codec {
            Codec::Repair => self.phrases.saturating_sub(256).into(),
        }
    }
}

/// A loaded dictionary.
pub struct Dictionary {
    pub preface: Preface,
    pub phrases: Phrases,
}

impl Dictionary {
    /// Dictionary number 0.
    pub fn single_bytes() -> Arc<Dictionary> {
        static BYTES: LazyLock<Arc<Dictionary>> = LazyLock::new(|| {
            let preface = Preface { codec: Codec::Repair, phrases: 256, fit: FIT_BYTES as u32 };
            Arc::new(Dictionary { preface, phrases: Phrases::single_bytes() })
        });
        Arc::clone(&BYTES)
    }

    pub fn load(stored: &[u8]) -> Result<Dictionary> {
        let mut cursor = Cursor::new(stored);
        let preface = Preface::read(&mut cursor)?;
        let phrases = match preface.codec {
            Codec::Repair => Rules::decode(&mut cursor)?.phrases()?,
        };
        cursor.end()?;
        if phrases.len() != preface.phrases as usize {
            return Err(Error::damaged(format_args!("{} phrases, not {}", phrases.len(), preface.phrases)));
        }
        Ok(Dictionary { preface, phrases })
    }

    /// The bytes of memory held.
    pub fn memory(&self) -> usize {
        self.phrases.memory()
    }
}
