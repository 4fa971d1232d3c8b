//! The range reader: reads any range of the text, and decodes little else.
//!
//! How it reads depends only on the request. It keeps no history and never guesses what comes next. It does
//! keep its buffers, so it allocates nothing once it is warm, and a second read of the same block does not
//! open that again. To read in order, use a `Cursor`.

use super::archive::Archive;
use super::back_references::{Resolver, Unresolved, can_be_target};
use super::entry::Entry;
use super::index::BlockRef;
use super::open_block::OpenBlock;
use crate::codec::decode::block::is_worth_decoding_whole;
use crate::codec::head::{Coding, MAX_BLOCK_LEN, Origin};
use crate::error::{Error, Result, Within};

impl Archive {
    /// Reads a file from `offset` on, and returns the number of bytes read. That is less than the
    /// buffer's length only at the end of the file.
    ///
    /// This is the fastest way to read at random, and any number of threads can call it at once. To read a
    /// file from start to end, [`Archive::open_file`] is faster, above all from a server.
    pub fn read_at(&self, file: &Entry, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.check_file(file)?;
        let extent = file.node().extent;
        let offset = offset.min(extent.len);
        let len = (extent.len - offset).min(buffer.len() as u64) as usize;
        let read =
            self.with_range_reader(|reader| reader.read(self, extent.start + offset, &mut buffer[..len]));
        read.map(|()| len).map_err(|error| self.name_in_error(file, error))
    }

    /// The text of block `number`, counting from 0. A hole of more than 128 MiB is refused.
    pub fn read_block(&self, number: u64) -> Result<Vec<u8>> {
        let block = self.locate_block(number)?;
        let len = block.row.head.len;
        if len > MAX_BLOCK_LEN as u64 {
            let cause = format_args!("block {number} is a hole of {len} bytes, too large to return");
            return Err(Error::invalid(cause).within(self.name()));
        }
        let mut text = vec![0; len as usize];
        self.with_range_reader(|reader| reader.read_in(self, &block, 0, &mut text)).within(self.name())?;
        Ok(text)
    }

    /// Runs `job` with this thread's range reader.
    pub(crate) fn with_range_reader<R>(&self, job: impl FnOnce(&mut RangeReader) -> R) -> R {
        let pool = &self.idle_readers().range_readers;
        let mut reader = pool.take::<RangeReader>();
        let result = job(&mut reader);
        reader.current.release_dictionary();
        pool.put(reader);
        result
    }
}

/// The buffers for reading ranges of any archive.
#[derive(Default)]
pub struct RangeReader {
    /// The block that was read last.
    pub current: OpenBlock,
    pub(super) resolver: Resolver,
    unresolved: Vec<Unresolved>,
}

impl RangeReader {
    /// Fills `out` with the text from `offset` on.
    pub fn read(&mut self, archive: &Archive, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        let range = offset..offset + out.len() as u64;
        while !out.is_empty() {
            let block = archive.block_at(offset)?;
            let head = block.row.head;
            if offset == range.start && range.end > head.end() && archive.source().is_remote() {
                archive.prefetch_text(std::iter::once(range.clone()));
            }
            let part;
            (part, out) = out.split_at_mut((head.end() - offset).min(out.len() as u64) as usize);
            self.read_in(archive, &block, offset - head.start, part)?;
            offset += part.len() as u64;
        }
        Ok(())
    }

    /// Fills `out` with the text of one block from `at` on. The range must lie inside the block.
    pub fn read_in(&mut self, archive: &Archive, block: &BlockRef, at: u64, out: &mut [u8]) -> Result<()> {
        let mut unresolved = std::mem::take(&mut self.unresolved);
        unresolved.clear();
        self.read_literals(archive, block, at, out, &mut unresolved)?;
        let mut resolved = Ok(());
        if !unresolved.is_empty() {
            unresolved.sort_unstable_by_key(|reference| reference.target);
            resolved = self.resolver.resolve(archive, &unresolved, out, |_, error| Err(error));
            self.resolver.release_dictionary();
        }
        self.unresolved = unresolved;
        resolved
    }

    /// Reads a range of a block as [`RangeReader::read_in`] does, but leaves the parts of `out` that are
    /// back-references unfilled and appends them to `unresolved`.
    pub(super) fn read_literals(
        &mut self,
        archive: &Archive,
        block: &BlockRef,
        start: u64,
        out: &mut [u8],
        unresolved: &mut Vec<Unresolved>,
    ) -> Result<()> {
        self.current.load(archive, block)?;
        if block.row.head.coding == Coding::Hole {
            out.fill(0);
            return Ok(());
        }
        let (decoder, phrases) = self.current.parts();
        let place = format_args!("block {}", block.number);
        // The decoder sees only the runs between the back-references, each of which may be short.
        if !decoder.outline.back_references.is_empty()
            && is_worth_decoding_whole(out.len(), block.row.head.len as usize)
        {
            decoder.decode_whole(phrases).in_part(place)?;
        }
        let mut at = 0;
        while at < out.len() {
            let (origin, run) = decoder.outline.origin(start as usize + at);
            let len = run.min(out.len() - at);
            match origin {
                Origin::Literal(from) => {
                    decoder.read_literal(phrases, from, &mut out[at..at + len]).in_part(place)?
                }
                Origin::BackReference(target) => unresolved.push(Unresolved { target, at, len }),
            }
            at += len;
        }
        Ok(())
    }

    /// Decodes all the literal text of a block, for a caller that is about to read many ranges of it. They
    /// are then copied from that text, until another block is read.
    pub fn decode_whole(&mut self, archive: &Archive, block: &BlockRef) -> Result<()> {
        self.current.load(archive, block)?;
        let (decoder, phrases) = self.current.parts();
        decoder.decode_whole(phrases).in_part(format_args!("block {}", block.number))
    }

    /// Where a new back-reference to the text at `offset` must point: the target and the number of its block,
    /// or `None` if that text cannot be a target. Also returns how many bytes from `offset` on this holds
    /// for.
    pub fn target_of(&mut self, archive: &Archive, offset: u64) -> Result<(Option<(u64, u64)>, u64)> {
        let block = archive.block_at(offset)?;
        if !can_be_target(&block) {
            return Ok((None, block.row.head.end() - offset));
        }
        self.current.load(archive, &block)?;
        let (origin, run) = self.current.block.outline.origin((offset - block.row.head.start) as usize);
        let target = match origin {
            Origin::Literal(_) => (offset, block.number),
            Origin::BackReference(target) => (target, archive.block_at(target)?.number),
        };
        Ok((Some(target), run as u64))
    }
}
