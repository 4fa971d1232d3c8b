//! Base dictionaries: the codecs that make them, their stored header, and the form in which they are loaded.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use super::phrases::{MAX_PHRASE_LEN, Phrases};
use super::rules::Rules;
use crate::codec::bits::varint::{self, Cursor};
use crate::codec::papers::tables::PaperTables;
use crate::codec::papers::trees::TreeKind;
use crate::error::{Error, Result};
use crate::util::parallel::lock;

/// The most bytes in a stored dictionary.
pub const MAX_DICTIONARY_LEN: usize = 64 << 20;
/// A dictionary's *fit* is the number of phrases that this many bytes of its sample parse into.
pub const FIT_BYTES: usize = 1 << 16;

/// The first byte of a stored layer. That of a base is the number of its codec.
const LAYER: u8 = 7;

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
    /// Like [`Codec::Stvf`], with codewords on inner nodes too.
    StvfAi = 4,
    /// Tunstall's code, improved by codewords on inner nodes.
    Aivf = 5,
    /// Like [`Codec::Aivf`], with several trees. What the last phrase reveals about the next byte selects the
    /// tree.
    AivfMulti = 6,
}

/// An entropy coder that is applied to the codewords. It makes an archive smaller, but a read must then
/// decode its block from the start.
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

    /// The kind of parse tree that the codec grows, or `None` for Re-Pair.
    pub(crate) fn tree_kind(self) -> Option<TreeKind> {
        match self {
            Codec::Repair => None,
            Codec::Tunstall => Some(TreeKind::Tunstall),
            Codec::Stvf => Some(TreeKind::Stvf),
            Codec::StvfAi => Some(TreeKind::StvfAi),
            Codec::Aivf => Some(TreeKind::Aivf),
            Codec::AivfMulti => Some(TreeKind::AivfMulti),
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
pub struct DictionaryHeader {
    pub codec: Codec,
    /// The number of phrases. For a layer, only those that it adds to its base are counted.
    pub phrases: u32,
    /// The number of phrases that [`FIT_BYTES`] bytes of the training sample parsed into. It is 0 for a
    /// layer.
    pub fit: u32,
    /// In a layer, the number of its base.
    pub base: Option<u32>,
}

impl DictionaryHeader {
    /// The header of dictionary 0, whose phrases are the 256 single bytes.
    pub const SINGLE_BYTES: DictionaryHeader =
        DictionaryHeader { codec: Codec::Repair, phrases: 256, fit: FIT_BYTES as u32, base: None };

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(if self.base.is_some() { LAYER } else { self.codec as u8 });
        varint::put(out, self.phrases.into());
        varint::put(out, self.base.unwrap_or(self.fit).into());
    }

    pub fn read(cursor: &mut Cursor) -> Result<DictionaryHeader> {
        let kind = cursor.byte()?;
        let codec = if kind == LAYER { Codec::Repair } else { Codec::from_byte(kind)? };
        let phrases = cursor.at_most(u32::MAX.into(), "the number of phrases")? as u32;
        Ok(if kind == LAYER {
            let base = cursor.at_most(u32::MAX.into(), "a layer's base")? as u32;
            DictionaryHeader { codec, phrases, fit: 0, base: Some(base) }
        } else {
            DictionaryHeader {
                codec,
                phrases,
                fit: cursor.at_most(FIT_BYTES as u64, "a dictionary's fit")? as u32,
                base: None,
            }
        })
    }

    /// The number of Re-Pair rules, or the number of phrases of a parse tree.
    pub fn rules(&self) -> u64 {
        match (self.codec, self.base) {
            (Codec::Repair, None) => self.phrases.saturating_sub(256).into(),
            _ => self.phrases.into(),
        }
    }

    /// Whether a layer may have this dictionary as its base.
    pub fn takes_layers(&self) -> bool {
        self.codec == Codec::Repair && self.base.is_none()
    }
}

/// A loaded base dictionary.
///
/// Re-Pair's rules are expanded on demand at first, so that a first read does not wait for all of them. Once
/// that has cost about as much as expanding them all would, they are expanded into a flat table.
pub struct Dictionary {
    pub header: DictionaryHeader,
    /// What the papers' codecs need besides the phrases. It is empty on the main path.
    pub papers: PaperTables,
    /// The rules as they are stored. They are dropped once the phrases have been expanded.
    rules: Mutex<Option<Arc<Unexpanded>>>,
    /// How many phrases have been expanded on demand.
    expanded_on_demand: AtomicUsize,
    phrases: OnceLock<Result<Phrases>>,
}

enum Contents {
    Phrases(Phrases),
    Rules(Rules),
}

struct Unexpanded {
    rules: Rules,
    /// The symbol of each phrase.
    symbols: OnceLock<Vec<u32>>,
}

impl Dictionary {
    /// Dictionary 0, whose phrases are the 256 single bytes.
    pub fn single_bytes() -> Arc<Dictionary> {
        static BYTES: LazyLock<Arc<Dictionary>> =
            LazyLock::new(|| Arc::new(Dictionary::of_phrases(Phrases::single_bytes())));
        Arc::clone(&BYTES)
    }

    pub(crate) fn of_phrases(phrases: Phrases) -> Dictionary {
        let header = DictionaryHeader { phrases: phrases.len() as u32, ..DictionaryHeader::SINGLE_BYTES };
        Dictionary::new(header, PaperTables::default(), Contents::Phrases(phrases))
    }

    fn new(header: DictionaryHeader, papers: PaperTables, contents: Contents) -> Dictionary {
        let (phrases, rules) = match contents {
            Contents::Phrases(phrases) => (OnceLock::from(Ok(phrases)), None),
            Contents::Rules(rules) => {
                (OnceLock::new(), Some(Arc::new(Unexpanded { rules, symbols: OnceLock::new() })))
            }
        };
        Dictionary {
            header,
            papers,
            rules: Mutex::new(rules),
            expanded_on_demand: AtomicUsize::new(0),
            phrases,
        }
    }

    /// Loads and validates a base dictionary from its stored bytes.
    pub fn load(stored: &[u8]) -> Result<Dictionary> {
        let mut cursor = Cursor::new(stored);
        let header = DictionaryHeader::read(&mut cursor)?;
        if header.base.is_some() {
            return Err(Error::damaged("expected a base dictionary, but found a layer"));
        }
        let mut dictionary = Dictionary::read_body(header.codec, &mut cursor)?;
        if !cursor.rest().is_empty() {
            let mut papers = std::mem::take(&mut dictionary.papers);
            papers.load_outer(&mut cursor, dictionary.phrases()?)?;
            dictionary.papers = papers;
        }
        cursor.end()?;
        let found = std::mem::replace(&mut dictionary.header, header).phrases;
        if found != header.phrases {
            return Err(Error::damaged(format_args!(
                "it has {found} phrases, but its header says {}",
                header.phrases
            )));
        }
        Ok(dictionary)
    }

    /// Reads what follows the header, up to the outer model if there is one.
    pub(crate) fn read_body(codec: Codec, cursor: &mut Cursor) -> Result<Dictionary> {
        let (papers, contents) = match codec.tree_kind() {
            None => (PaperTables::default(), Contents::Rules(Rules::decode(cursor)?)),
            Some(kind) => {
                let (papers, phrases) = PaperTables::load_tree(kind, cursor)?;
                (papers, Contents::Phrases(phrases))
            }
        };
        let phrases = match &contents {
            Contents::Phrases(phrases) => phrases.len() as u32,
            Contents::Rules(rules) => rules.classes.len() as u32,
        };
        Ok(Dictionary::new(DictionaryHeader { codec, phrases, fit: 0, base: None }, papers, contents))
    }

    /// The table of all phrases. The first call expands and validates them.
    pub fn phrases(&self) -> Result<&Phrases> {
        let expand = || {
            let unexpanded = lock(&self.rules).take();
            unexpanded.expect("the rules stay until they are expanded").rules.phrases()
        };
        self.phrases.get_or_init(expand).as_ref().map_err(Error::clone)
    }

    /// The phrases, if they have been expanded.
    #[inline]
    pub fn expanded(&self) -> Option<&Phrases> {
        self.phrases.get()?.as_ref().ok()
    }

    /// Expands some phrases on demand: appends their text to `text`, and calls `place` with the range of
    /// each. `None` means that the caller should use [`Dictionary::phrases`] instead.
    pub(super) fn expand_on_demand(
        &self,
        ids: impl ExactSizeIterator<Item = u32>,
        text: &mut Vec<u8>,
        mut place: impl FnMut(std::ops::Range<usize>),
    ) -> Option<()> {
        // Expanding one phrase on demand takes about as long as expanding eight into the table.
        let budget = self.header.phrases as usize / 8;
        if self.expanded_on_demand.fetch_add(ids.len(), Relaxed) + ids.len() > budget {
            return None;
        }
        let unexpanded = lock(&self.rules).clone()?;
        let symbols = unexpanded.symbols.get_or_init(|| unexpanded.rules.symbols());
        let mut stack = Vec::new();
        for id in ids {
            let start = text.len();
            let most = (start + MAX_PHRASE_LEN).min(256 * budget);
            unexpanded.rules.expand_symbol(*symbols.get(id as usize)?, &mut stack, text, most)?;
            place(start..text.len());
        }
        Some(())
    }

    /// The bytes of memory that the dictionary holds.
    pub fn memory(&self) -> usize {
        self.expanded().map_or(13 * self.header.phrases as usize, Phrases::memory) + self.papers.memory()
    }
}
