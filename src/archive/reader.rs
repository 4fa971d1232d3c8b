//! Reads ranges of an archive's text. Once warm, it allocates nothing and takes no lock.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use super::store::{self, Located, Store};
use crate::block::dictionary::Dictionary;
use crate::block::head::{Coding, MAX_SOURCE_FRAME, MAX_SOURCE_LEN, Origin};
use crate::block::opened::Opened;
use crate::error::{Error, Result, Within};
use crate::format::frame::{self, FrameKind};

/// How many blocks that copies came from stay open, as the next copy is often from one of them.
const SOURCES: usize = 4;

/// A place for one open block.
#[derive(Default)]
pub struct Slot {
    /// The archive and the block's number, once it is open.
    holds: Option<(u64, u64)>,
    pub block: Opened,
    /// The archive, the dictionary's number, and the dictionary.
    dictionary: Option<(u64, u32, Arc<Dictionary>)>,
}

impl Slot {
    /// Reads, checks and opens a block, unless it is the one already here.
    pub fn load(&mut self, store: &Store, located: &Located) -> Result<()> {
        if self.holds != Some((store.id, located.number)) {
            self.holds = None;
            self.fetch(store, located).within(format_args!("block {}", located.number))?;
            self.holds = Some((store.id, located.number));
        }
        Ok(())
    }

    fn fetch(&mut self, store: &Store, Located { row, .. }: &Located) -> Result<()> {
        if row.place.len == 0 {
            return Err(Error::damaged("the block is lost"));
        }
        let bytes = self.block.buffer(row.place.len as usize);
        store::read_exact(&*store.source, bytes, row.place.offset)?;
        frame::payload(bytes, row.place.offset, FrameKind::Block)?;
        self.block.open(frame::HEADER_LEN..row.place.len as usize)?;
        if self.block.head != row.head {
            return Err(Error::damaged("the block disagrees with the index"));
        }
        let number = row.head.dictionary;
        // A block that needs no phrases leaves the dictionary for the next one that does.
        let held =
            |held: &(u64, u32, _)| (held.0, held.1) == (store.id, number) || !row.head.coding.uses_phrases();
        if !self.dictionary.as_ref().is_some_and(held) {
            self.dictionary = Some((store.id, number, store.dictionary(number)?));
        }
        Ok(())
    }

    /// The dictionary of the loaded block.
    pub fn dictionary(&self) -> &Arc<Dictionary> {
        &self.dictionary.as_ref().expect("a block is loaded").2
    }

    /// This range of the loaded block's own text.
    pub fn own_text(&mut self, range: Range<usize>) -> Result<&[u8]> {
        self.with(|block, dictionary| block.own_text(dictionary, range))
    }

    fn with<'a, T>(&'a mut self, job: impl FnOnce(&'a mut Opened, &Dictionary) -> Result<T>) -> Result<T> {
        let ((_, number), (.., dictionary)) =
            self.holds.zip(self.dictionary.as_ref()).expect("a block is loaded");
        job(&mut self.block, dictionary).within(format_args!("block {number}"))
    }
}

/// One thread's open blocks. It can serve any archive.
#[derive(Default)]
pub struct Reader {
    pub current: Slot,
    /// The block before the current one, if it was decoded whole: a reader in order that turns
    /// aside for a file stored elsewhere comes back to it.
    parked: Option<Box<Slot>>,
    /// The most recently used first.
    #[expect(clippy::vec_box, reason = "slots are large, and each copy reorders them")]
    sources: Vec<Box<Slot>>,
}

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
    pub fn read(&mut self, store: &Store, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            let located = store.block_at(offset)?;
            let head = located.row.head;
            let piece;
            (piece, out) = out.split_at_mut((head.end() - offset).min(out.len() as u64) as usize);
            self.read_in(store, &located, offset - head.start, piece)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    /// Fills `out` with one block's text from `at` on, which must lie inside the block.
    pub fn read_in(&mut self, store: &Store, located: &Located, at: u64, mut out: &mut [u8]) -> Result<()> {
        let in_order = self.turn_to(store, located, at)?;
        if located.row.head.coding == Coding::Hole {
            out.fill(0);
            return Ok(());
        }
        if in_order || out.len() as u64 >= located.row.head.len / 4 {
            self.current.block.expect_all();
        }
        let mut at = at as usize;
        while !out.is_empty() {
            let (origin, len) = self.current.block.outline.origin(at);
            let piece;
            (piece, out) = out.split_at_mut(len.min(out.len()));
            match origin {
                Origin::Own(own) => {
                    self.current.with(|block, dictionary| block.read_own(dictionary, own, piece))?
                }
                Origin::Copied(source) => piece.copy_from_slice(self.copied(store, source, piece.len())?),
            }
            at += piece.len();
        }
        Ok(())
    }

    /// Makes a block the current one, and says whether it starts where a whole block ended.
    fn turn_to(&mut self, store: &Store, located: &Located, at: u64) -> Result<bool> {
        let wanted = Some((store.id, located.number));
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
        self.current.load(store, located)?;
        Ok(in_order)
    }

    /// The `len` bytes at `source`, which must be own text of one block.
    pub fn copied(&mut self, store: &Store, source: u64, len: usize) -> Result<&[u8]> {
        let located = store.block_at(source)?;
        let (head, wanted) = (located.row.head, Some((store.id, located.number)));
        let misplaced = || Error::damaged("a copy does not come from the own text of one block");
        let too_long = head.len > MAX_SOURCE_LEN as u64 || located.row.place.len > MAX_SOURCE_FRAME;
        if head.coding == Coding::Hole || too_long {
            return Err(misplaced());
        }
        let found = self.sources.iter().position(|slot| slot.holds == wanted);
        if found.is_none() && self.sources.len() < SOURCES {
            self.sources.push(Box::default());
        }
        let index = found.unwrap_or(self.sources.len() - 1);
        self.sources[..=index].rotate_right(1);
        let slot = &mut self.sources[0];
        slot.load(store, &located)?;
        if found.is_none() && self.current.block.is_wanted_whole() {
            let here = self
                .current
                .block
                .outline
                .copies
                .iter()
                .filter(|copy| (head.start..head.end()).contains(&copy.source));
            if here.map(|copy| copy.len + 1024).sum::<usize>() >= slot.block.outline.own_len / 6 {
                slot.block.expect_all();
            }
        }
        match slot.block.outline.origin((source - head.start) as usize) {
            (Origin::Own(own), run) if run >= len => slot.own_text(own..own + len),
            _ => Err(misplaced()),
        }
    }
}
