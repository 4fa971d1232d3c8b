//! One block that has been read, checked and parsed, together with its dictionary.

use super::archive::Archive;
use super::cache::Work;
use super::dictionaries::Expand;
use super::index::BlockRef;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::error::{Error, Result, Within};
use crate::format::frame::{self, FrameKind};

/// Holds one block at a time, of any archive, and reuses its buffers for the next.
#[derive(Default)]
pub struct OpenBlock {
    /// The archive's id and the block's number, while a block is open.
    open: Option<(u64, u64)>,
    pub block: BlockDecoder,
    dictionary: Option<HeldDictionary>,
}

/// A dictionary that a reader keeps alive, whether or not it is still in the cache.
#[derive(Clone)]
pub struct HeldDictionary {
    archive: u64,
    number: u32,
    pub phrases: Phrasebook,
}

impl HeldDictionary {
    pub fn load(archive: &Archive, number: u32, expand: Expand) -> Result<HeldDictionary> {
        Ok(HeldDictionary { archive: archive.id(), number, phrases: archive.phrasebook(number, expand)? })
    }

    pub fn is(&self, archive: &Archive, number: u32) -> bool {
        (self.archive, self.number) == (archive.id(), number)
    }
}

impl OpenBlock {
    /// Opens a block and gets its dictionary. Neither is done again for the block that is already open.
    pub fn load(&mut self, archive: &Archive, block: &BlockRef) -> Result<()> {
        let place = format_args!("block {}", block.number);
        let is_new = self.read(archive, block).in_part(place)?;
        let head = &block.row.head;
        let keeps_dictionary = match &self.dictionary {
            None => false,
            // The next block that needs phrases probably needs the same ones.
            Some(_) if !head.coding.uses_phrases() => true,
            // For each new block, the cache gets a chance to expand the layer.
            Some(held) => {
                held.is(archive, head.dictionary) && !(is_new && held.phrases.has_unexpanded_layer())
            }
        };
        if !keeps_dictionary {
            self.dictionary = None;
            let held = HeldDictionary::load(archive, head.dictionary, Expand::IfWorthwhile);
            self.dictionary = Some(held.in_part(place)?);
        }
        Ok(())
    }

    /// Opens a block without its dictionary, which is enough for its outline.
    pub fn load_outline(&mut self, archive: &Archive, block: &BlockRef) -> Result<()> {
        self.read(archive, block).map(drop).in_part(format_args!("block {}", block.number))
    }

    /// Returns false if the block was already open.
    fn read(&mut self, archive: &Archive, BlockRef { row, number, .. }: &BlockRef) -> Result<bool> {
        if self.open == Some((archive.id(), *number)) {
            return Ok(false);
        }
        self.open = None;
        if row.place.len == 0 {
            return Err(Error::damaged("the block is lost"));
        }
        archive.cache().record(Work::OpenBlock);
        let bytes = self.block.buffer(row.place.len as usize);
        archive.source().read_frame_into(bytes, row.place.offset, FrameKind::Block)?;
        self.block.open(frame::HEADER_LEN..row.place.len as usize)?;
        if self.block.head != row.head {
            return Err(Error::damaged("the block disagrees with the index"));
        }
        self.open = Some((archive.id(), *number));
        Ok(true)
    }

    /// Offers a dictionary for the next [`OpenBlock::load`], which then need not ask the cache.
    pub(super) fn offer_dictionary(&mut self, dictionary: HeldDictionary) {
        self.dictionary = Some(dictionary);
    }

    /// Lets go of the dictionary, so that the cache's budget accounts for all of them again.
    pub(super) fn release_dictionary(&mut self) {
        self.dictionary = None;
    }

    /// The phrases of the block. [`OpenBlock::load`] must have succeeded.
    pub fn phrases(&self) -> &Phrasebook {
        &self.dictionary.as_ref().expect("a block is loaded").phrases
    }

    /// The decoder and the phrases of the block. [`OpenBlock::load`] must have succeeded.
    pub(super) fn parts(&mut self) -> (&mut BlockDecoder, &Phrasebook) {
        (&mut self.block, &self.dictionary.as_ref().expect("a block is loaded").phrases)
    }
}
