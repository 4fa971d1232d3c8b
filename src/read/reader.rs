//! Reads ranges of an archive's text. Once warm, it allocates nothing.

use std::cell::RefCell;

use super::archive::Archive;
use super::assemble::{BlockText, assemble};
use super::index::BlockRef;
use crate::codec::decode::block::BlockDecoder;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::head::{Coding, MAX_SOURCE_FRAME, MAX_SOURCE_LEN, MIN_COPY_LEN, Origin};
use crate::error::{Error, Result, Within, tolerate};
use crate::format::frame::{self, FrameKind};

/// How many blocks that copies came from stay open, as the next copy is often from one of them.
const SOURCES: usize = 4;
/// A reader that takes this many blocks of a layer in ascending order is passing through it.
const PASSING: u32 = 8;
/// A block this far after the last still counts as next, since threads and slots take turns.
const NEARBY: u64 = 16;

/// A place for one open block.
#[derive(Default)]
pub struct Slot {
    /// The archive and the block's number, once it is open.
    holds: Option<(u64, u64)>,
    pub block: BlockDecoder,
    dictionary: Option<Held>,
}

/// The dictionary that a slot's blocks have been using.
struct Held {
    archive: u64,
    number: u32,
    phrases: Phrasebook,
    /// The last of those blocks, and how many before it came in ascending order.
    block: u64,
    ascents: u32,
}

impl Slot {
    /// Reads, checks and opens a block, unless it is the one already here.
    pub fn load(&mut self, archive: &Archive, located: &BlockRef) -> Result<()> {
        if self.holds != Some((archive.id(), located.number)) {
            self.holds = None;
            self.fetch(archive, located).within(format_args!("block {}", located.number))?;
            self.holds = Some((archive.id(), located.number));
        }
        Ok(())
    }

    fn fetch(&mut self, archive: &Archive, BlockRef { row, number: block, .. }: &BlockRef) -> Result<()> {
        if row.place.len == 0 {
            return Err(Error::damaged("the block is lost"));
        }
        let bytes = self.block.buffer(row.place.len as usize);
        archive.source().read_exact(bytes, row.place.offset)?;
        archive.source().check_frame(bytes, row.place.offset, FrameKind::Block)?;
        self.block.open(frame::HEADER_LEN..row.place.len as usize)?;
        if self.block.head != row.head {
            return Err(Error::damaged("the block disagrees with the index"));
        }
        // A block that needs no phrases leaves the dictionary for the next one that does.
        if self.dictionary.is_none() || row.head.coding.uses_phrases() {
            self.turn_to_dictionary(archive, row.head.dictionary, *block)?;
        }
        Ok(())
    }

    fn turn_to_dictionary(&mut self, archive: &Archive, number: u32, block: u64) -> Result<()> {
        if let Some(held) = self.dictionary.as_mut().filter(|held| held.archive == archive.id()) {
            // A sample is sorted too.
            held.ascents = if block > held.block && !self.block.is_sampled { held.ascents + 1 } else { 0 };
            if block.wrapping_sub(held.block) > NEARBY {
                held.phrases.skip_block();
            }
            held.block = block;
            match &held.phrases.layer {
                Some(_) if held.number != number && held.ascents >= PASSING => {
                    archive.forget_layer(held.number)
                }
                // The archive may now keep it expanded.
                Some(layer) if layer.is_hot() && held.ascents < PASSING => {}
                _ if held.number == number => return Ok(()),
                _ => {}
            }
        }
        let phrases = archive.phrasebook(number)?;
        self.dictionary = Some(Held { archive: archive.id(), number, phrases, block, ascents: 0 });
        Ok(())
    }

    /// The phrases of the loaded block.
    pub fn phrases(&self) -> &Phrasebook {
        &self.dictionary.as_ref().expect("a block is loaded").phrases
    }

    fn parts(&mut self) -> (&mut BlockDecoder, &Phrasebook) {
        (&mut self.block, &self.dictionary.as_ref().expect("a block is loaded").phrases)
    }
}

/// One thread's open blocks. It can serve any archive.
#[derive(Default)]
pub struct Reader {
    pub current: Slot,
    /// The block before the current one, if it was decoded whole: a reader in order that turns
    /// aside for a file stored elsewhere comes back to it.
    parked: Option<Box<Slot>>,
    sources: Sources,
}

/// The blocks that copies have come from, the most recently used first.
#[derive(Default)]
struct Sources(
    #[expect(clippy::vec_box, reason = "slots are large, and each copy reorders them")] Vec<Box<Slot>>,
);

/// Runs `job` with this thread's reader.
pub fn with_reader<R>(job: impl FnOnce(&mut Reader) -> R) -> R {
    thread_local! {
        static READER: RefCell<Option<Box<Reader>>> = const { RefCell::new(None) };
    }
    // Taken out, not borrowed: a source may itself read from an archive.
    let mut reader = READER.try_with(RefCell::take).ok().flatten().unwrap_or_default();
    let result = job(&mut reader);
    let _ = READER.try_with(|kept| kept.replace(Some(reader)));
    result
}

impl Reader {
    /// Fills `out` with the text from `offset` on.
    pub fn read(&mut self, archive: &Archive, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            let located = archive.block_at(offset)?;
            let head = located.row.head;
            let piece;
            (piece, out) = out.split_at_mut((head.end() - offset).min(out.len() as u64) as usize);
            self.read_in(archive, &located, offset - head.start, piece)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    /// Says that any blocks which it has just decoded whole are no sign that others will be.
    pub fn skip_blocks(&self) {
        let slots =
            [&self.current].into_iter().chain(self.parked.iter().chain(&self.sources.0).map(Box::as_ref));
        for held in slots.filter_map(|slot| slot.dictionary.as_ref()) {
            held.phrases.skip_block();
        }
    }

    /// Fills `out` with one block's text from `at` on, which must lie inside the block.
    pub fn read_in(&mut self, archive: &Archive, located: &BlockRef, at: u64, out: &mut [u8]) -> Result<()> {
        let in_order = self.turn_to(archive, located, at)?;
        if located.row.head.coding == Coding::Hole {
            out.fill(0);
            return Ok(());
        }
        if in_order || out.len() as u64 >= located.row.head.len / 4 {
            self.current.block.expect_all();
        }
        let place = format_args!("block {}", located.number);
        assemble(self.current.parts(), place, at as usize, out, |block, _, source, piece| {
            self.sources.copy(archive, block, source, piece)
        })
    }

    /// Reads and checks a whole block. A copy that cannot be had is lost, and the first such error
    /// is returned.
    pub fn read_whole(
        &mut self,
        archive: &Archive,
        located: &BlockRef,
        text: &mut BlockText,
    ) -> Result<Option<Error>> {
        self.current.load(archive, located)?;
        let (place, mut failure) = (format_args!("block {}", located.number), None);
        text.assemble(self.current.parts(), place, |block, source, piece| {
            let Err(error) = tolerate(self.sources.copy(archive, block, source, piece))? else {
                return Ok(true);
            };
            failure.get_or_insert(error);
            Ok(false)
        })?;
        Ok(failure.map(|error| error.within(place)))
    }

    /// Where a copy can take the text at `offset` from: its source, that source's block, and how many
    /// bytes follow there. Without a source, none of those bytes can be copied.
    pub fn source_of(&mut self, archive: &Archive, offset: u64) -> Result<(Option<(u64, u64)>, u64)> {
        let located = archive.block_at(offset)?;
        if !can_be_source(&located) {
            return Ok((None, located.row.head.end() - offset));
        }
        self.current.load(archive, &located)?;
        let (origin, run) = self.current.block.outline.origin((offset - located.row.head.start) as usize);
        let source = match origin {
            Origin::Own(_) => (offset, located.number),
            Origin::Copied(source) => (source, archive.block_at(source)?.number),
        };
        Ok((Some(source), run as u64))
    }

    /// Makes a block the current one, and says whether it starts where a whole block ended.
    fn turn_to(&mut self, archive: &Archive, located: &BlockRef, at: u64) -> Result<bool> {
        let wanted = Some((archive.id(), located.number));
        if self.current.holds == wanted {
            return Ok(false);
        }
        let precedes = |slot: &Slot| {
            slot.block.is_wanted_whole() && slot.holds.map(|(id, number)| (id, number + 1)) == wanted
        };
        let follows_current = precedes(&self.current);
        let in_order = at == 0 && (follows_current || self.parked.as_deref().is_some_and(precedes));
        let is_parked = self.parked.as_ref().is_some_and(|parked| parked.holds == wanted);
        if is_parked
            || (self.current.block.is_wanted_whole()
                && !follows_current
                && located.row.head.len <= MAX_SOURCE_LEN as u64)
        {
            std::mem::swap(&mut self.current, self.parked.get_or_insert_default());
        }
        self.current.load(archive, located)?;
        Ok(in_order)
    }
}

fn can_be_source(BlockRef { row, .. }: &BlockRef) -> bool {
    row.head.coding != Coding::Hole
        && row.head.len <= MAX_SOURCE_LEN as u64
        && row.place.len <= MAX_SOURCE_FRAME
}

impl Sources {
    /// Fills `out` for `block` with the text at `source`, which must be own text of one block.
    fn copy(&mut self, archive: &Archive, block: &BlockDecoder, source: u64, out: &mut [u8]) -> Result<()> {
        let located = archive.block_at(source)?;
        let (head, wanted) = (located.row.head, Some((archive.id(), located.number)));
        let misplaced = || Error::damaged("a copy does not come from the own text of one block");
        if !can_be_source(&located) {
            return Err(misplaced());
        }
        let found = self.0.iter().position(|slot| slot.holds == wanted);
        if found.is_none() && self.0.len() < SOURCES {
            self.0.push(Box::default());
        }
        let index = found.unwrap_or(self.0.len() - 1);
        self.0[..=index].rotate_right(1);
        self.0[0].load(archive, &located)?;
        let (origin, dictionary) = self.0[0].parts();
        // A glance at the edge of a copy is no sign that the others will be read.
        if found.is_none() && block.is_wanted_whole() && out.len() >= MIN_COPY_LEN {
            let from_here = block.outline.copies.iter().filter(|copy| head.range().contains(&copy.source));
            if from_here.map(|copy| copy.len + 1024).sum::<usize>() >= origin.outline.own_len / 6 {
                origin.expect_all();
            }
        }
        match origin.outline.origin((source - head.start) as usize) {
            (Origin::Own(own), run) if run >= out.len() => {
                let text = origin.own_text(dictionary, own..own + out.len());
                out.copy_from_slice(text.within(format_args!("block {}", located.number))?);
                Ok(())
            }
            _ => Err(misplaced()),
        }
    }
}
