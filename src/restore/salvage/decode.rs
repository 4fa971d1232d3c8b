//! Decodes the whole blocks of an archive, and tells why bytes are lost.

use std::sync::Mutex;

use hashbrown::HashMap;

use super::report::Report;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within, tolerate};
use crate::read::assemble::BlockText;
use crate::read::reader::Reader;
use crate::read::{Archive, BlockRef};
use crate::util::parallel::lock;

/// Which damage to dictionaries is reported as their blocks are decoded.
#[derive(Clone, Copy)]
pub enum Tell<'a> {
    /// A scan has reported it.
    Nothing,
    Lost(&'a Report<'a>),
    LostAndRestored(&'a Report<'a>),
}

/// Why some of a block's text is lost.
pub enum Cause {
    /// The block itself is damaged.
    Own(Error),
    /// A copy failed, which follows from damage elsewhere unless the archive is crafted.
    Copy(Error),
    /// It has been reported already.
    Known,
}

/// One thread's memory for decoding.
#[derive(Default)]
pub struct Buffers {
    reader: Reader,
    /// The dictionary that this thread has checked last. Holding it keeps its rules expanded.
    phrases: Option<Phrasebook>,
    pub text: BlockText,
}

/// Remembers which dictionaries can be had, so that each failure is met and reported once.
pub struct Decoder<'a> {
    archive: &'a Archive,
    tell: Tell<'a>,
    usable: Mutex<HashMap<u32, bool>>,
}

impl<'a> Decoder<'a> {
    pub fn new(archive: &'a Archive, tell: Tell<'a>) -> Decoder<'a> {
        Decoder { archive, tell, usable: Mutex::new([(0, true)].into()) }
    }

    /// Leaves the block's text in `buffers`.
    pub fn decode(&self, block: &BlockRef, buffers: &mut Buffers) -> Result<Option<Cause>> {
        let (archive, row) = (self.archive, block.row);
        let mut cause = Cause::Known;
        if row.place.len > 0
            && self.is_usable(row.head.dictionary, &mut buffers.phrases).within(archive.name())?
        {
            match tolerate(buffers.reader.read_whole(archive, block, &mut buffers.text))
                .within(archive.name())?
            {
                Ok(failed_copy) => return Ok(failed_copy.map(Cause::Copy)),
                Err(error) => cause = Cause::Own(error),
            }
        }
        buffers.text.lose_all(&row.head);
        Ok(Some(cause))
    }

    fn is_usable(&self, number: u32, held: &mut Option<Phrasebook>) -> Result<bool> {
        if let Some(base) = self.archive.preface(number).base
            && !self.is_usable(base, held)?
        {
            return Ok(false);
        }
        if let Some(&known) = lock(&self.usable).get(&number) {
            return Ok(known);
        }
        let expand = |phrases: Phrasebook| held.insert(phrases).expand();
        let loaded = tolerate(self.archive.phrasebook(number).and_then(expand))?;
        let is_usable = loaded.is_ok();
        if lock(&self.usable).insert(number, is_usable).is_some() {
            return Ok(is_usable);
        }
        match (loaded, self.tell) {
            (Err(error), Tell::Lost(report) | Tell::LostAndRestored(report)) => report.damage(error),
            (Ok(_), Tell::LostAndRestored(report)) => {
                self.archive.read_dictionary(number, |gap| report.damage(gap))?;
            }
            _ => {}
        }
        Ok(is_usable)
    }
}
