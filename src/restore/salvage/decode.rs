//! Decodes whole blocks of an archive that may be damaged, and says why any of their text is lost.

use std::sync::Mutex;

use hashbrown::HashMap;

use super::report::Report;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within, tolerate};
use crate::read::assemble::BlockText;
use crate::read::cursor::Cursor;
use crate::read::{Archive, BlockRef};
use crate::util::parallel::lock;

/// Which damage to dictionaries is reported when their blocks are decoded.
#[derive(Clone, Copy)]
pub enum DictionaryReporting<'a> {
    /// None, because a scan reports it.
    Nothing,
    /// Dictionaries that cannot be loaded.
    Lost(&'a Report<'a>),
    /// Those that cannot be loaded, and also those that were repaired from their parity.
    LostAndRestored(&'a Report<'a>),
}

/// Why some of a block's text is lost.
pub enum LossCause {
    /// The block itself is damaged.
    Block(Error),
    /// The target of a back-reference cannot be read. That is a consequence of damage elsewhere, unless the
    /// archive is malformed.
    BackReference(Error),
    /// The block or its dictionary is lost, which has already been reported.
    AlreadyReported,
}

/// One thread's reusable buffers for decoding.
#[derive(Default)]
pub struct Buffers {
    pub cursor: Cursor,
    /// The dictionary that this thread checked last. Holding it keeps its rules expanded.
    phrases: Option<Phrasebook>,
    pub text: BlockText,
}

/// A block decoder that threads share. It remembers which dictionaries are usable, so that a damaged one is
/// loaded and reported only once.
pub struct SalvageDecoder<'a> {
    archive: &'a Archive,
    reporting: DictionaryReporting<'a>,
    usable: Mutex<HashMap<u32, bool>>,
}

impl<'a> SalvageDecoder<'a> {
    pub fn new(archive: &'a Archive, reporting: DictionaryReporting<'a>) -> SalvageDecoder<'a> {
        SalvageDecoder { archive, reporting, usable: Mutex::new([(0, true)].into()) }
    }

    /// Decodes a block into `buffers.text`. Returns the cause if any of its text is lost.
    pub fn decode(&self, block: &BlockRef, buffers: &mut Buffers) -> Result<Option<LossCause>> {
        let archive = self.archive;
        let row = block.row;
        let mut cause = LossCause::AlreadyReported;
        if row.place.len > 0
            && self.is_usable(row.head.dictionary, &mut buffers.phrases).within(archive.name())?
        {
            match tolerate(buffers.cursor.read_checked(archive, block, &mut buffers.text))
                .within(archive.name())?
            {
                Ok(failure) => return Ok(failure.map(LossCause::BackReference)),
                Err(error) => cause = LossCause::Block(error),
            }
        }
        buffers.text.lose_all(&row.head);
        Ok(Some(cause))
    }

    /// Whether dictionary `number` and its base can be loaded and expanded. `held` receives a newly checked
    /// one.
    fn is_usable(&self, number: u32, held: &mut Option<Phrasebook>) -> Result<bool> {
        if let Some(base) = self.archive.dictionary_header(number).base
            && !self.is_usable(base, held)?
        {
            return Ok(false);
        }
        if let Some(&known) = lock(&self.usable).get(&number) {
            return Ok(known);
        }
        // The last expansion is freed first, so that the next can reuse its memory.
        *held = None;
        let loaded = tolerate(self.archive.expanded_phrasebook(number))?.map(|phrases| *held = Some(phrases));
        let is_usable = loaded.is_ok();
        if lock(&self.usable).insert(number, is_usable).is_some() {
            return Ok(is_usable);
        }
        match (loaded, self.reporting) {
            (
                Err(error),
                DictionaryReporting::Lost(report) | DictionaryReporting::LostAndRestored(report),
            ) => report.damage(error),
            (Ok(_), DictionaryReporting::LostAndRestored(report)) => {
                self.archive.read_dictionary(number, |gap| report.damage(gap))?;
            }
            _ => {}
        }
        Ok(is_usable)
    }
}
