//! An archive's contents: ranges of files, and whole blocks.

use super::archive::Archive;
use super::entry::Entry;
use super::index::BlockRef;
use super::reader::with_reader;
use crate::codec::head::MAX_BLOCK_LEN;
use crate::error::{Error, Result, Within};

impl Archive {
    /// Reads a file from `offset` on, and returns the number of bytes read. That is less than the
    /// buffer's length only at the end of the file.
    pub fn read_at(&self, file: &Entry, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.check_file(file)?;
        let extent = file.node().extent;
        let offset = offset.min(extent.len);
        let len = (extent.len - offset).min(buffer.len() as u64) as usize;
        let read = with_reader(|reader| reader.read(self, extent.start + offset, &mut buffer[..len]));
        read.map(|()| len).map_err(|error| self.blame(file, error))
    }

    /// The number of blocks. In order, they hold the contents of all files, each stored once.
    pub fn block_count(&self) -> u64 {
        self.contents().totals().blocks
    }

    /// The text of block `number`, counting from 0. A hole of more than 128 MiB is refused.
    pub fn read_block(&self, number: u64) -> Result<Vec<u8>> {
        let located = self.locate_block(number)?;
        let len = located.row.head.len;
        if len > MAX_BLOCK_LEN as u64 {
            let cause = format_args!("block {number} is a hole of {len} bytes, too large to return");
            return Err(Error::invalid(cause).within(self.name()));
        }
        let mut text = vec![0; len as usize];
        with_reader(|reader| reader.read_in(self, &located, 0, &mut text)).within(self.name())?;
        Ok(text)
    }

    /// Finds a block by a number that a user gave.
    pub(crate) fn locate_block(&self, number: u64) -> Result<BlockRef> {
        let count = self.block_count();
        if number >= count {
            let cause = format_args!("there is no block {number}: the archive has {count}, numbered from 0");
            return Err(Error::invalid(cause).within(self.name()));
        }
        self.block(number).within(self.name())
    }
}
